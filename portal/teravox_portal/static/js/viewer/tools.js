// The toolbar's drawing tools, of which one at a time is on.

import { shapeStyle } from "./styles.js";
import { lengthText } from "./coordinates.js";

const RULER_COLOUR = "#35e0c2";
const HINTS = {
  ruler: "Click the two ends of what you want to measure.",
  Point: "Click where the label belongs.",
  LineString: "Click along the line. A double click ends it.",
  Polygon: "Click around the area. A double click closes it.",
};

export class Tools {
  #buttons = [...document.querySelectorAll("[data-tool]")];
  #hint = document.getElementById("hint");
  #measured = new ol.source.Vector({ wrapX: false });
  #draw = null;
  active = null;

  /** `onDrawn(shape)` is called when the shape for a new label is finished. */
  constructor(map, slide, onDrawn) {
    Object.assign(this, { map, slide, onDrawn });
    map.addLayer(new ol.layer.Vector({ source: this.#measured, style: this.#rulerStyle, zIndex: 4 }));
    for (const button of this.#buttons) {
      const { tool } = button.dataset;
      button.addEventListener("click", () => this.choose(this.active === tool ? null : tool));
    }
  }

  #rulerStyle = (feature) => {
    const length = feature.getGeometry().getLength?.();
    return shapeStyle(RULER_COLOUR, length ? lengthText(length, this.slide) : "");
  };

  choose(tool) {
    this.active = tool;
    this.#measured.clear();
    if (this.#draw) this.map.removeInteraction(this.#draw);
    this.#draw = tool && (tool === "ruler" ? this.#ruler() : this.#pen(tool));
    if (this.#draw) this.map.addInteraction(this.#draw);
    for (const button of this.#buttons) button.setAttribute("aria-pressed", button.dataset.tool === tool);
    this.map.getTargetElement().classList.toggle("drawing", Boolean(tool));
    this.#hint.hidden = !tool;
    this.#hint.textContent = HINTS[tool] ?? "";
  }

  #ruler() {
    const options = { type: "LineString", maxPoints: 2, stopClick: true };
    const draw = new ol.interaction.Draw({ ...options, source: this.#measured, style: this.#rulerStyle });
    draw.on("drawend", ({ feature }) => {
      this.#hint.textContent = `Length: ${lengthText(feature.getGeometry().getLength(), this.slide)}`;
    });
    return draw;
  }

  #pen(type) {
    const draw = new ol.interaction.Draw({ type, stopClick: true, style: shapeStyle("#ff5d8f", "") });
    draw.on("drawend", ({ feature }) => {
      // Later, so that the click that ended the shape is still the tool's, and does not zoom.
      setTimeout(() => {
        this.choose(null);
        this.onDrawn(feature.getGeometry());
      });
    });
    return draw;
  }
}
