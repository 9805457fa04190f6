// How labels and measurements are drawn.

import { colourOf } from "../term-style.js";

const { Circle, Fill, Stroke, Style, Text } = ol.style;
const DARK = "#10141b";
const MOST_LETTERS = 32;

function caption(text, colour, offsetY) {
  return new Text({
    text,
    offsetY,
    font: "600 13px system-ui, sans-serif",
    overflow: true,
    padding: [2, 4, 1, 5],
    fill: new Fill({ color: "#fff" }),
    backgroundFill: new Fill({ color: `${DARK}d0` }),
    backgroundStroke: new Stroke({ color: colour, width: 1 }),
  });
}

/** A dark line under the coloured one keeps it visible on bright and on dark slides. */
export function shapeStyle(colour, text, { strong = false, onPoint = true } = {}) {
  const width = strong ? 3 : 2;
  const edge = new Stroke({ color: strong ? "#fff" : DARK, width: strong ? 2.5 : 1.5 });
  return [
    new Style({ stroke: new Stroke({ color: `${DARK}a0`, width: width + 2 }) }),
    new Style({
      stroke: new Stroke({ color: colour, width }),
      fill: new Fill({ color: colour + (strong ? "33" : "14") }),
      image: new Circle({ radius: strong ? 7 : 4.5, fill: new Fill({ color: colour }), stroke: edge, declutterMode: "none" }),
    }),
    new Style({ text: text ? caption(text, colour, onPoint ? -18 : 0) : undefined }),
  ];
}

export function labelStyle(label, strong) {
  const name = (label.term.acronym || label.term.name).replace(/\s+/g, " ");
  const text = name.length > MOST_LETTERS ? `${name.slice(0, MOST_LETTERS)}…` : name;
  return shapeStyle(colourOf(label.term), text, { strong, onPoint: !label.geometry.type.endsWith("Polygon") });
}
