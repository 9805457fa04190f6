// The sliders and numbers of the section's plane.

import { PLANES } from "./plane.js";

export function addPlaneControls(workspace) {
  const { target, plane } = workspace.series;
  const extents = target.size.map((count, axis) => (count * target.voxel_size_um[axis]) / 1000);
  const longest = Math.max(...extents);
  const lengths = { position: [0, extents[PLANES[plane].axis]], width: [longest / 20, 2 * longest], height: [longest / 20, 2 * longest] };

  for (const row of document.querySelectorAll("[data-reading]")) {
    const { reading } = row.dataset;
    const [slider, number] = row.querySelectorAll("input");
    const digits = reading in lengths ? (longest < 5 ? 3 : 2) : 1;
    if (reading in lengths) [slider.min, slider.max] = lengths[reading];
    number.step = 10 ** -digits;
    const changes = (input) => ({ anchoring: workspace.plane.having(reading, input.valueAsNumber).anchoring });
    slider.addEventListener("input", () => workspace.drag(changes(slider)));
    slider.addEventListener("change", () => workspace.settle());
    number.addEventListener("change", () => workspace.change(changes(number)));
    workspace.addEventListener("pose", () => {
      const value = workspace.plane.parameters[reading];
      slider.value = value;
      number.value = Number(value.toFixed(digits)).toFixed(digits);
    });
  }

  const flatten = document.getElementById("flatten");
  flatten.addEventListener("click", () => workspace.change({ markers: [] }));
  workspace.addEventListener("pose", () => (flatten.disabled = !workspace.pose.markers.length));
  document.getElementById("mirror").addEventListener("click", () => {
    workspace.change({ anchoring: workspace.plane.stretched(-1, 1).anchoring });
  });
}
