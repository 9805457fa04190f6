// The section under the atlas, and the virtual section beside it. Both share one zoom.

import { circle, fitted, freshContext, oncePerFrame, toPixels } from "./canvas.js";
import { Overlay } from "./overlay.js";

const MOST_ZOOM = 30;

export class Stage {
  canvas = document.getElementById("section");
  beside = document.getElementById("virtual");
  /** { modality, opacity, outlines } */
  display;
  image = null;
  virtual = null;
  /** In fractions of the image. */
  spot = null;
  #backdrops = new Map();
  #zoom = 1;
  #shift = [0, 0];

  constructor(workspace, atlas) {
    this.workspace = workspace;
    this.overlay = new Overlay(atlas);
    this.redraw = oncePerFrame(() => this.draw());
    workspace.addEventListener("pose", this.redraw);
    workspace.addEventListener("section", () => this.#loadImage());
    new ResizeObserver(this.redraw).observe(this.canvas);
  }

  async #loadImage() {
    const { section } = this.workspace;
    const notice = document.getElementById("notice");
    this.image = this.spot = null;
    notice.textContent = section.image ? "" : "This section has no image.";
    if (!section.image) return;
    const image = Object.assign(new Image(), { src: section.image });
    const decoded = await image.decode().then(() => true, () => false);
    if (section.id !== this.workspace.section.id) return;
    if (decoded) this.image = image;
    else notice.textContent = "The image could not be loaded.";
    this.redraw();
  }

  /** Where the image lies on either canvas. */
  get frame() {
    const { section, plane } = this.workspace;
    const own = this.image && [this.image.width, this.image.height];
    const [wide, high] = own ?? section.size ?? [plane.parameters.width, plane.parameters.height];
    const [left, top, width, height] = fitted(this.canvas, wide / high, 12);
    const zoom = this.#zoom;
    return [left * zoom + this.#shift[0], top * zoom + this.#shift[1], width * zoom, height * zoom];
  }

  zoomAt(pixel, factor) {
    const zoom = Math.min(MOST_ZOOM, Math.max(1, this.#zoom * factor));
    this.#shift = zoom === 1 ? [0, 0] : pixel.map((at, axis) => at - ((at - this.#shift[axis]) * zoom) / this.#zoom);
    this.#zoom = zoom;
    this.redraw();
  }

  pan(by) {
    this.#shift = this.#shift.map((at, axis) => at + by[axis]);
    this.redraw();
  }

  draw() {
    const { pose, warp } = this.workspace;
    const { frame } = this;
    this.overlay.update(pose, warp, this.display.modality, Math.round(frame[2]));
    const context = this.#layers(this.canvas, this.image, this.image ? this.display.opacity : 1);
    for (const marker of pose.markers) {
      const [from, to] = [marker.slice(0, 2), marker.slice(2)].map((at) => toPixels(frame, at.map((n, axis) => n / warp.size[axis])));
      Object.assign(context, { lineWidth: 1.5, strokeStyle: "#22d3ee" }).beginPath();
      context.moveTo(...from);
      context.lineTo(...to);
      context.stroke();
      circle(context, to, 5, "#22d3ee");
    }
    if (this.beside.clientWidth) this.#layers(this.beside, this.virtual, 0);
  }

  /** Scaling a picture well is the dearest part of a redraw, so it is kept while the atlas moves. */
  #backdrop(canvas, picture) {
    const view = String([canvas.width, canvas.height, this.frame]);
    const kept = this.#backdrops.get(canvas);
    if (kept?.view === view && kept.picture === picture) return kept.scaled;
    const scaled = new OffscreenCanvas(canvas.width || 1, canvas.height || 1);
    const context = Object.assign(scaled.getContext("2d"), { imageSmoothingQuality: "medium" });
    context.scale(devicePixelRatio, devicePixelRatio);
    context.fillRect(...this.frame);
    if (picture) context.drawImage(picture, ...this.frame);
    this.#backdrops.set(canvas, { view, picture, scaled });
    return scaled;
  }

  #layers(canvas, picture, opacity) {
    const context = freshContext(canvas);
    const { frame } = this;
    context.imageSmoothingEnabled = false;
    context.drawImage(this.#backdrop(canvas, picture), 0, 0, canvas.width / devicePixelRatio, canvas.height / devicePixelRatio);
    context.imageSmoothingEnabled = this.display.modality !== this.overlay.atlas.labels;
    context.globalAlpha = opacity;
    if (opacity) context.drawImage(this.overlay.fill, ...frame);
    Object.assign(context, { globalAlpha: 1, imageSmoothingEnabled: true });
    if (this.display.outlines && this.overlay.lines) context.drawImage(this.overlay.lines, ...frame);
    if (this.spot) circle(context, toPixels(frame, this.spot), 8, "#ff4d8d");
    return context;
  }
}
