// Adding and editing a label in place: its shape is dragged on the map, its words typed beside it.

import { api } from "../api.js";
import { h, onSubmit, toast } from "../dom.js";
import { suggestTerms } from "../suggest.js";
import { shapeStyle } from "./styles.js";
import { openPopup } from "./popup.js";
import { toGeoJson, toShape } from "./coordinates.js";

export class Editor {
  #source = new ol.source.Vector({ wrapX: false });
  #close = null;

  constructor(map, slide, labels) {
    Object.assign(this, { map, slide, labels });
    const style = shapeStyle("#ff5d8f", "", { strong: true });
    const layer = new ol.layer.Vector({ source: this.#source, style, zIndex: 3 });
    map.addLayer(layer);
    map.addInteraction(new ol.interaction.Translate({ layers: [layer] }));
    map.addInteraction(new ol.interaction.Modify({ source: this.#source }));
    addEventListener("beforeunload", (event) => this.isOpen && event.preventDefault());
  }

  get isOpen() {
    return this.#close !== null;
  }

  close() {
    this.#close?.();
    this.#close = null;
    this.#source.clear();
    this.labels.cover(null);
  }

  add(shape) {
    this.#open(shape, null, ol.extent.getTopRight(shape.getExtent()));
  }

  edit(label, coordinate) {
    this.#open(toShape(label.geometry), label, coordinate);
  }

  async remove(label) {
    if (!confirm(`Delete this label of ${label.term.name}?`)) return;
    await api("DELETE", `/api/labels/${label.id}?version=${label.version}`).catch((e) => toast(e.message));
    await this.labels.load();
  }

  #open(shape, label, coordinate) {
    this.close();
    this.labels.cover(label);
    this.#source.addFeature(new ol.Feature(shape));
    const form = labelForm(label, () => this.close());
    const draft = { label, term: label?.term };
    suggestTerms(form.term, ({ term }) => {
      draft.term = term;
      form.term.value = term.name;
    });
    onSubmit(form, ({ term, note }) => {
      const body = { term: term === draft.term?.name ? draft.term.id : term, note, geometry: toGeoJson(shape) };
      return this.#save(draft, body);
    });
    this.#close = openPopup("editor", this.map.getPixelFromCoordinate(coordinate), form);
    form.term.focus();
  }

  async #save(draft, body) {
    const { label } = draft;
    try {
      if (label) await api("PUT", `/api/labels/${label.id}`, { ...body, version: label.version });
      else await api("POST", `/api/slides/${this.slide.id}/labels`, body);
    } catch (error) {
      if (!label || ![404, 409].includes(error.status)) throw error;
      throw new Error(await this.#showTheirs(draft));
    }
    await this.labels.load();
    this.close();
    this.labels.setVisible(true);
  }

  /** After a conflict both versions are on the map, and saving once more is a choice. */
  async #showTheirs(draft) {
    await this.labels.load();
    const theirs = (draft.label = this.labels.byId(draft.label.id));
    this.labels.cover(null);
    if (!theirs) return "Someone else has deleted this label. Save again to add yours anew.";
    const note = theirs.note ? `, with the note “${theirs.note}”` : "";
    return `Someone else has changed this label. It now reads “${theirs.term.name}”${note}. Save again to replace theirs, or cancel to keep it.`;
  }
}

function labelForm(label, cancel) {
  const term = h("input", { name: "term", value: label?.term.name, required: true, maxlength: 300, autocomplete: "off" });
  return h(
    "form",
    { class: "stack" },
    h("h2", {}, label ? "Edit the label" : "New label"),
    h("label", {}, "Term, or a new name", h("span", { class: "anchor" }, term)),
    h("label", {}, "Note", h("textarea", { name: "note", rows: 2 }, label?.note)),
    h("p", { class: "problem", role: "alert", hidden: true }),
    h(
      "div",
      { class: "row" },
      h("button", { class: "primary" }, "Save"),
      h("button", { type: "button", onclick: cancel }, "Cancel"),
      h("span", { class: "muted small push" }, "Drag to move it"),
    ),
  );
}
