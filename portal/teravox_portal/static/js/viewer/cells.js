// Cell density and size as overlays, and the granulometry as a bar chart.

import { counted, h } from "../dom.js";
import { readUrlState, writeUrlState } from "./url-state.js";
import { extentOf } from "./coordinates.js";

const number = (value) => value.toLocaleString("en");
const ends = (...texts) => h("div", { class: "ends" }, texts.map((text) => h("span", {}, text)));

export function showCells(map, slide) {
  const { cells } = slide;
  const [choice, legend, opacity] = ["overlay", "legend", "opacity"].map((id) => document.getElementById(id));
  const extent = extentOf(slide.width_px, slide.height_px);
  const layer = new ol.layer.Image({ extent, opacity: opacity.valueAsNumber, zIndex: 1 });
  const imageExtent = extentOf(cells.columns * cells.bin_px, cells.rows * cells.bin_px);

  function show() {
    const overlay = cells.overlays.find(({ file }) => file === choice.value);
    legend.hidden = opacity.hidden = !overlay;
    writeUrlState({ overlay: overlay?.file ?? null });
    layer.setVisible(Boolean(overlay));
    if (!overlay) return;
    const url = `${slide.cells_folder}/${overlay.file}`;
    layer.setSource(new ol.source.ImageStatic({ url, imageExtent, interpolate: false }));
    legend.replaceChildren(
      h("div", { class: "ramp", style: `background: linear-gradient(to right, ${overlay.colours})` }),
      ends(number(overlay.low), overlay.unit, number(overlay.high)),
    );
  }

  map.addLayer(layer);
  choice.addEventListener("change", show);
  opacity.addEventListener("input", () => layer.setOpacity(opacity.valueAsNumber));
  const asked = readUrlState().get("overlay");
  choice.value = cells.overlays.some(({ file }) => file === asked) ? asked : "";
  show();
  document.getElementById("sizes").append(...sizeChart(cells.sizes));
}

function sizeChart(sizes) {
  const most = Math.max(1, ...sizes.map(([, count]) => count));
  const bar = ([from, count]) =>
    h("div", { style: `height: ${(100 * count) / most}%`, title: `From ${from} µm: ${counted(count, "cell")}` });
  const last = 2 * sizes.at(-1)[0] - sizes.at(-2)[0];
  return [
    h("div", { class: "bars", role: "img", "aria-label": "Cells by diameter" }, sizes.map(bar)),
    ends(number(sizes[0][0]), "diameter, µm", number(last)),
  ];
}
