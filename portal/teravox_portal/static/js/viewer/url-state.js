// The view in the address: #x=…&y=…&z=<slide pixels to one of the screen>, and what is shown.

import { flipped } from "./coordinates.js";

export const readUrlState = () => new URLSearchParams(location.hash.slice(1));

/** Set keys of the address, or with null remove them. It adds no step to the history. */
export function writeUrlState(changes) {
  const place = readUrlState();
  for (const [key, value] of Object.entries(changes)) {
    if (value === null) place.delete(key);
    else place.set(key, value);
  }
  history.replaceState(null, "", `#${place}`);
}

export function followUrlState(map, slide) {
  const view = map.getView();
  const wholeResolution = view.getResolution();

  function go() {
    const [x, y, z] = ["x", "y", "z"].map((key) => Number.parseFloat(readUrlState().get(key)));
    if (Number.isFinite(x) && Number.isFinite(y)) view.setCenter(flipped([x, y]));
    if (z > 0) view.setResolution(z);
  }

  /** A neighbour opens at the same share of its width and height. */
  function aim(link) {
    const place = readUrlState();
    if (view.getResolution() < 0.99 * wholeResolution) {
      const [x, y] = flipped(view.getCenter());
      place.set("x", Math.round((x * link.dataset.width) / slide.width_px));
      place.set("y", Math.round((y * link.dataset.height) / slide.height_px));
    } else {
      for (const key of ["x", "y", "z"]) place.delete(key);
    }
    place.delete("label");
    link.hash = place;
  }

  go();
  addEventListener("hashchange", go);
  map.on("moveend", () => {
    const [x, y] = flipped(view.getCenter()).map(Math.round);
    writeUrlState({ x, y, z: Number(view.getResolution().toPrecision(4)) });
  });
  for (const link of document.querySelectorAll("#previous[href], #next[href]")) {
    for (const event of ["click", "pointerdown"]) link.addEventListener(event, () => aim(link));
  }
}
