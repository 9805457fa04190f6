// The slide's labels: their layer on the map and their list beside it.

import { api } from "../api.js";
import { h } from "../dom.js";
import { nameOf, swatch } from "../term-style.js";
import { labelStyle } from "./styles.js";
import { readUrlState, writeUrlState } from "./url-state.js";
import { toShape } from "./coordinates.js";

const CLOSE_UP = 4; // A point is shown with this many times the zoom of the whole slide.

export class Labels {
  #source = new ol.source.Vector({ wrapX: false });
  #hiddenTerms = new Set();
  #toggle = document.getElementById("show-labels");
  #marked = null;
  #covered = null;

  /** `onChosen(label)` is called when one is picked from the list. */
  constructor(map, slide, onChosen) {
    Object.assign(this, { map, slide, onChosen });
    const style = (feature) => this.#style(feature.get("label"));
    this.layer = new ol.layer.Vector({ source: this.#source, style, declutter: true, zIndex: 2 });
    map.addLayer(this.layer);
    this.#toggle.addEventListener("change", () => this.setVisible(this.#toggle.checked));
    this.setVisible(readUrlState().get("labels") !== "off");
  }

  #style(label) {
    if (label.id === this.#covered || this.#hiddenTerms.has(label.term.id)) return undefined;
    return labelStyle(label, label.id === this.#marked);
  }

  async load() {
    const labels = await api("GET", `/api/slides/${this.slide.id}/labels`);
    this.#source.clear();
    this.#source.addFeatures(labels.map(featureOf));
    this.#list(labels);
  }

  setVisible(visible) {
    this.#toggle.checked = visible;
    this.layer.setVisible(visible);
    writeUrlState({ labels: visible ? null : "off" });
  }

  byId(id) {
    return this.#source.getFeatureById(id)?.get("label");
  }

  /** The smallest label under a pixel, so that one inside an area can be reached. */
  at(pixel) {
    const options = { layerFilter: (layer) => layer === this.layer, hitTolerance: 5 };
    const area = (feature) => ol.extent.getArea(feature.getGeometry().getExtent());
    return this.map.getFeaturesAtPixel(pixel, options).sort((a, b) => area(a) - area(b))[0]?.get("label");
  }

  mark(label) {
    this.#marked = label?.id;
    this.layer.changed();
  }

  /** Leave one out while the editor draws its own copy. */
  cover(label) {
    this.#covered = label?.id;
    this.layer.changed();
  }

  goTo(label) {
    const view = this.map.getView();
    const whole = view.getResolutionForExtent(view.getProjection().getExtent());
    const minResolution = Math.min(view.getResolution(), Math.max(1, whole / CLOSE_UP));
    this.setVisible(true);
    view.fit(toShape(label.geometry), { minResolution, padding: [90, 90, 90, 90] });
    this.map.renderSync();
  }

  #list(labels) {
    const groups = new Map();
    for (const label of labels) groups.set(label.term.id, [...(groups.get(label.term.id) ?? []), label]);
    const sorted = [...groups.values()].sort((a, b) => a[0].term.name.localeCompare(b[0].term.name));
    const items = sorted.map((group) => this.#item(group));
    const none = h("li", { class: "muted" }, "None on this slide.");
    document.getElementById("label-list").replaceChildren(...(items.length ? items : [none]));
  }

  /** One line for a term. Each click goes on to its next label. */
  #item(group) {
    const { term } = group[0];
    let clicks = 0;
    const onchange = ({ target }) => {
      this.#hiddenTerms[target.checked ? "delete" : "add"](term.id);
      this.layer.changed();
    };
    const checked = !this.#hiddenTerms.has(term.id);
    return h(
      "li",
      {},
      h("input", { type: "checkbox", checked, onchange, "aria-label": `Show ${term.name}` }),
      h(
        "button",
        { title: term.name, onclick: () => this.onChosen(group[clicks++ % group.length]) },
        swatch(term),
        nameOf(term),
        group.length > 1 && h("span", { class: "muted push" }, group.length),
      ),
    );
  }
}

function featureOf(label) {
  const feature = new ol.Feature({ geometry: toShape(label.geometry), label });
  feature.setId(label.id);
  return feature;
}
