// The context menu: a label's place in the hierarchy, its links and the other slides that show it.

import { api, user } from "../api.js";
import { counted, h, toast } from "../dom.js";
import { swatch } from "../term-style.js";
import { openPopup } from "./popup.js";
import { flipped } from "./coordinates.js";

const NEIGHBOURS = 3;

const part = (title, ...content) => h("div", { class: "stack" }, h("h3", {}, title), content);
const termLink = (term) => h("span", {}, h("a", { href: `/terms/${term.id}` }, term.name));
const outLink = ({ title, url }) => h("a", { href: url, target: "_blank", rel: "noopener noreferrer" }, title);

function otherSlides(term, { total, spots }) {
  if (!total) return part("Other slides", h("p", { class: "muted" }, "No other slide shows it."));
  const card = (spot) =>
    h("a", { href: spot.page, title: `${spot.slide}, ${spot.dataset}` }, h("img", { src: spot.thumbnail, alt: "" }), spot.slide);
  return part(
    counted(total, "other slide"),
    h("div", { class: "others" }, spots.map(card)),
    total > spots.length && h("a", { href: `/terms/${term.id}` }, "Show all"),
  );
}

async function aboutLabel(label, slide) {
  const address = `/api/terms/${label.term.id}`;
  const [term, others] = await Promise.all([
    api("GET", address),
    api("GET", `${address}/slides?beside=${slide.id}&limit=${NEIGHBOURS}`),
  ]);
  return [
    part("Hierarchy", h("nav", { class: "crumbs" }, [...term.ancestors, term].map(termLink))),
    part("Related", h("div", { class: "links" }, [...term.links, ...term.look_ups].map(outLink))),
    otherSlides(term, others),
  ];
}

/** Where the spot lies in an atlas and its volumes, if the slide is anchored. */
async function aboutSpot(slide, [x, y]) {
  const { spotEntries } = await import("/anchoring/static/slide-hook.js");
  const entries = await spotEntries({ slideId: slide.id, x, y, width: slide.width_px, height: slide.height_px });
  const links = entries.map(({ title, href }) => h("a", { href }, title));
  return links.length ? [part("This spot", ...links)] : [];
}

export class Menu {
  #close = null;

  constructor(map, slide, labels, editor) {
    Object.assign(this, { map, slide, labels, editor });
  }

  close() {
    this.#close?.();
    this.#close = null;
    this.labels.mark(null);
  }

  /** For a label, or without one for the bare spot. */
  open(coordinate, label) {
    this.close();
    const spot = flipped(coordinate);
    const [onLabel, onSpot] = [0, 1].map(() => h("div", { style: "display: contents" }));
    const head = label ? heading(label) : h("h2", {}, `Pixel ${spot.map(Math.round).join(", ")}`);
    const content = h("div", { class: "stack" }, head, onLabel, onSpot, user && this.#actions(coordinate, label));
    this.#close = openPopup("menu", this.map.getPixelFromCoordinate(coordinate), content);
    this.labels.mark(label);
    const fill = (holder, parts) => parts.then((found) => holder.append(...found), (error) => toast(error.message));
    if (label) fill(onLabel, aboutLabel(label, this.slide));
    fill(onSpot, aboutSpot(this.slide, spot));
  }

  #actions(coordinate, label) {
    const button = (title, act, kind) => h("button", { class: kind, onclick: () => (this.close(), act()) }, title);
    return h(
      "div",
      { class: "row" },
      label && button("Edit", () => this.editor.edit(label, coordinate)),
      button("Add a label here", () => this.editor.add(new ol.geom.Point(coordinate))),
      label && button("Delete", () => this.editor.remove(label), "danger push"),
    );
  }
}

function heading({ term, note }) {
  const title = h("h2", {}, swatch(term), ` ${term.name} `, term.acronym && h("span", { class: "chip" }, term.acronym));
  return [title, note && h("p", { class: "prose" }, note)];
}
