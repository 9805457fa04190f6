// Three standard planes through the section's middle, with the lines where the series cuts them.

import { circle, fitted, freshContext, oncePerFrame, onDrag, toFractions, toPixels } from "./canvas.js";
import { Picture } from "./overlay.js";
import { PLANES, toAtlas } from "./plane.js";
import { add, dot, scale, subtract } from "./vectors.js";

const CORNERS = [[0, 0], [1, 0], [1, 1], [0, 1]];
const COLOURS = { verified: "#34d399", automatic: "#60a5fa", propagated: "#98a2b3" };
const MOST_LINES = 24;

class Locator {
  picture = new Picture();

  constructor(canvas, workspace, atlas) {
    Object.assign(this, { canvas, workspace, atlas }, PLANES[canvas.dataset.plane]);
    const { size, voxel_size_um: voxelSize } = atlas.target;
    [this.u, this.v] = [this.right, this.down].map((edge) => edge.map((sign, axis) => sign * size[axis]));
    this.aspect = Math.abs(dot(this.u, voxelSize) / dot(this.v, voxelSize));
    this.corner = subtract(scale(size, 0.5), scale(add(this.u, this.v), 0.5));
  }

  get frame() {
    return fitted(this.canvas, this.aspect, 3);
  }

  get centre() {
    return toAtlas(this.workspace.pose.anchoring, [0.5, 0.5]);
  }

  get anchoring() {
    return [...this.corner.with(this.axis, this.centre[this.axis]), ...this.u, ...this.v];
  }

  voxelAt(pixel) {
    return toAtlas(this.anchoring, toFractions(this.frame, pixel));
  }

  #pixelOf(voxel) {
    return toPixels(this.frame, [this.u, this.v].map((edge) => dot(subtract(voxel, this.corner), edge) / dot(edge, edge)));
  }

  /** Where a section's frame passes through this view's plane. */
  #crossing(anchoring, depth) {
    const corners = CORNERS.map((corner) => toAtlas(anchoring, corner));
    return corners.flatMap((from, index) => {
      const to = corners[(index + 1) % 4];
      const share = (depth - from[this.axis]) / (to[this.axis] - from[this.axis]);
      return share >= 0 && share <= 1 ? [add(from, scale(subtract(to, from), share))] : [];
    });
  }

  #line(context, voxels, strokeStyle, lineWidth) {
    Object.assign(context, { strokeStyle, lineWidth }).beginPath();
    for (const voxel of voxels) context.lineTo(...this.#pixelOf(voxel));
    context.closePath();
    context.stroke();
  }

  draw() {
    const { atlas, workspace, centre } = this;
    const volume = atlas.templates[0] ?? atlas.labels;
    const context = freshContext(this.canvas);
    const depth = Math.floor(centre[this.axis]);
    if (depth !== this.depth) this.picture.shade(atlas.cut(volume, this.anchoring), atlas.shades(volume));
    this.depth = depth;
    context.drawImage(this.picture.canvas, ...this.frame);
    const { sections, plane } = workspace.series;
    if (plane === this.canvas.dataset.plane) {
      this.#line(context, CORNERS.map((corner) => toAtlas(workspace.pose.anchoring, corner)), "#ffb020", 1.5);
    } else {
      const others = sections.filter((one) => one.id !== workspace.id && (sections.length <= MOST_LINES || one.status === "verified"));
      for (const one of others) this.#line(context, this.#crossing(one.anchoring, centre[this.axis]), COLOURS[one.status], 0.5);
      this.#line(context, this.#crossing(workspace.pose.anchoring, centre[this.axis]), "#ffb020", 2);
    }
    circle(context, this.#pixelOf(centre), 3, "#ffb020");
  }
}

/** A drag moves the section; with the Inspect tool, a click picks a point of the atlas. */
export function addLocators(workspace, atlas, { tool, inspect }) {
  for (const canvas of document.querySelectorAll(".locators canvas")) {
    const locator = new Locator(canvas, workspace, atlas);
    const redraw = oncePerFrame(() => locator.draw());
    workspace.addEventListener("pose", redraw);
    new ResizeObserver(redraw).observe(canvas);
    const begin = (start) => {
      const from = locator.voxelAt(start);
      if (tool() === "inspect") return void inspect(from);
      const { anchoring } = workspace.pose;
      return (pixel) => {
        const o = add(anchoring.slice(0, 3), subtract(locator.voxelAt(pixel), from));
        workspace.drag({ anchoring: [...o, ...anchoring.slice(3)] });
      };
    };
    onDrag(canvas, begin, () => workspace.settle());
  }
}
