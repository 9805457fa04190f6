// What the pointer does on the section, for each tool.

import { toast } from "/static/js/dom.js";
import { onDrag, pointerOn, toFractions, toPixels } from "./canvas.js";
import { toAtlas } from "./plane.js";
import { length, subtract } from "./vectors.js";

const GRAB_PX = 10;

/** Each takes the pixel where a drag begins, and gives the function from a pixel to the changes. */
const TOOLS = {
  move({ plane }, frame, start) {
    const from = toFractions(frame, start);
    return (pixel) => ({ anchoring: plane.moved(...subtract(toFractions(frame, pixel), from)).anchoring });
  },

  scale({ plane }, frame, start) {
    const from = subtract(toFractions(frame, start), [0.5, 0.5]);
    // What was grabbed follows the pointer; near the middle that would be far too fast.
    const arms = from.map((at) => (at < 0 ? -1 : 1) * Math.max(Math.abs(at), 0.2));
    return (pixel) => {
      const moved = subtract(toFractions(frame, pixel), toFractions(frame, start));
      return { anchoring: plane.stretched(...moved.map((by, axis) => Math.max(0.1, 1 + by / arms[axis]))).anchoring };
    };
  },

  rotate({ plane }, frame, start) {
    const angle = (pixel) => Math.atan2(...subtract(pixel, toPixels(frame, [0.5, 0.5])).reverse());
    return (pixel) => ({ anchoring: plane.turned(angle(pixel) - angle(start)).anchoring });
  },

  bend(workspace, frame, start) {
    const { pose, section, warp } = workspace;
    if (!section.size) return toast("Markers count in pixels, and this section's size is not known.");
    const inPixels = (fractions) => fractions.map((at, axis) => Math.min(1, Math.max(0, at)) * section.size[axis]);
    const grabbed = markerAt(workspace, frame, start);
    const flat = grabbed?.slice(0, 2) ?? inPixels(warp.flatten(toFractions(frame, start)));
    const others = pose.markers.filter((marker) => String(marker) !== String(grabbed));
    const placed = (pixel) => ({ markers: [...others, [...flat, ...inPixels(toFractions(frame, pixel))]] });
    if (!grabbed) workspace.drag(placed(start));
    return placed;
  },
};

function markerAt({ pose, section }, frame, pixel) {
  const shown = (marker) => toPixels(frame, [marker[2] / section.size[0], marker[3] / section.size[1]]);
  return pose.markers.findLast((marker) => length(subtract(shown(marker), pixel)) < GRAB_PX);
}

/** `hover(voxel)` and `inspect(voxel)` are told where the pointer is in the atlas. */
export function addGestures(workspace, stage, { tool, hover, inspect }) {
  const voxelAt = (pixel) => toAtlas(workspace.pose.anchoring, workspace.warp.flatten(toFractions(stage.frame, pixel)));

  function begin(canvas, start, event) {
    if (event.shiftKey || event.button === 1) {
      let last = start;
      return (pixel) => (stage.pan(subtract(pixel, last)), (last = pixel));
    }
    if (tool() === "inspect") {
      inspect(voxelAt(start));
      stage.spot = toFractions(stage.frame, start);
      return stage.redraw();
    }
    const changes = canvas === stage.canvas && TOOLS[tool()](workspace, stage.frame, start);
    return changes ? (pixel) => workspace.drag(changes(pixel)) : undefined;
  }

  for (const canvas of [stage.canvas, stage.beside]) {
    onDrag(canvas, (start, event) => begin(canvas, start, event), () => workspace.settle());
    canvas.addEventListener("pointermove", (event) => hover(voxelAt(pointerOn(canvas, event))));
    canvas.addEventListener("pointerleave", () => hover(null));
    canvas.addEventListener("wheel", (event) => {
      event.preventDefault();
      stage.zoomAt(pointerOn(canvas, event), event.deltaY < 0 ? 1.2 : 1 / 1.2);
    });
  }
  stage.canvas.addEventListener("dblclick", (event) => {
    const doomed = tool() === "bend" && markerAt(workspace, stage.frame, pointerOn(stage.canvas, event));
    if (doomed) workspace.change({ markers: workspace.pose.markers.filter((one) => String(one) !== String(doomed)) });
  });
}
