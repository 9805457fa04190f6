// The map with its navigator and scale bar.

import { toast } from "../dom.js";
import { extentOf, flipped, lengthText } from "./coordinates.js";
import { tileLayer } from "./tiles.js";

const NAVIGATOR_PX = 190;
const SCALE_PX = 140;
const MOST_ENLARGED = 8;

export function openStage(slide) {
  const extent = extentOf(slide.width_px, slide.height_px);
  const projection = new ol.proj.Projection({ code: "slide", units: "pixels", extent });
  const tiles = tileLayer(slide, projection);
  const view = new ol.View({
    projection,
    extent,
    constrainOnlyCenter: true,
    enableRotation: false,
    minResolution: 1 / MOST_ENLARGED,
    maxResolution: Math.max(1, slide.width_px / 200, slide.height_px / 200),
  });
  const interactions = ol.interaction.defaults.defaults({ onFocusOnly: false });
  const map = new ol.Map({ target: "map", view, layers: [tiles], controls: [], interactions });
  const showWhole = (duration) => view.fit(extent, { padding: [16, 16, 16, 16], duration });
  const zoom = (steps) => view.animate({ zoom: view.getZoom() + steps, duration: 200 });

  document.getElementById("zoom-in").addEventListener("click", () => zoom(1));
  document.getElementById("zoom-out").addEventListener("click", () => zoom(-1));
  document.getElementById("whole").addEventListener("click", () => showWhole(300));
  tiles.getSource().once("tileloaderror", () => toast("Some tiles of this slide cannot be read."));
  map.on("loadstart", () => map.getTargetElement().setAttribute("aria-busy", true));
  map.on("loadend", () => map.getTargetElement().setAttribute("aria-busy", false));
  addNavigator(map, slide);
  addScaleBar(map, slide);
  showWhole(0);
  return map;
}

function addNavigator(map, slide) {
  const navigator = document.getElementById("navigator");
  const [picture, frame] = navigator.children;
  const scale = NAVIGATOR_PX / Math.max(slide.width_px, slide.height_px);
  picture.width = Math.max(1, slide.width_px * scale);
  picture.height = Math.max(1, slide.height_px * scale);
  map.on("postrender", ({ frameState }) => {
    const [left, bottom, right, top] = frameState.extent.map((edge) => edge * scale);
    frame.style.cssText = `left: ${left}px; top: ${-top}px; width: ${right - left}px; height: ${top - bottom}px`;
  });
  const follow = ({ offsetX, offsetY }) => map.getView().setCenter(flipped([offsetX / scale, offsetY / scale]));
  picture.addEventListener("pointerdown", (event) => {
    picture.setPointerCapture(event.pointerId);
    follow(event);
  });
  picture.addEventListener("pointermove", (event) => event.buttons && follow(event));
}

function addScaleBar(map, slide) {
  const [bar, caption] = document.getElementById("scale").children;
  const unit = slide.pixel_size_um ?? 1;
  map.on("postrender", ({ frameState }) => {
    const { resolution } = frameState.viewState;
    const most = SCALE_PX * resolution * unit;
    const decade = 10 ** Math.floor(Math.log10(most));
    const pixels = ([5, 2, 1].find((step) => step * decade <= most) * decade) / unit;
    bar.style.width = `${pixels / resolution}px`;
    caption.textContent = lengthText(pixels, slide);
  });
}
