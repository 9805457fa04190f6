// The atlas as it lies over a section: a picture of one modality, and the regions' outlines.

const LARGEST_OUTLINE_PX = 2400;
const OUTLINE = 0xff0078ff; // orange, as alpha, blue, green, red

/** A canvas whose pixels are written as 32-bit numbers. */
export class Picture {
  canvas = document.createElement("canvas");
  #data;

  paint(width, height, fill) {
    if (this.#data?.width !== width || this.#data.height !== height) {
      Object.assign(this.canvas, { width, height });
      this.#data = new ImageData(width, height);
    }
    fill(new Uint32Array(this.#data.data.buffer));
    this.canvas.getContext("2d").putImageData(this.#data, 0, 0);
    return this.canvas;
  }

  shade({ pixels, width, height }, shades) {
    return this.paint(width, height, (out) => {
      for (let index = 0; index < out.length; index++) out[index] = shades[pixels[index]];
    });
  }

  /** Thin lines between unlike pixels, for a picture that will be about `shownPx` wide. */
  outline({ pixels, width, height }, shownPx) {
    const zoom = Math.max(1, Math.floor(Math.min(shownPx / width + 0.3, LARGEST_OUTLINE_PX / Math.max(width, height))));
    const stride = width * zoom;
    return this.paint(stride, height * zoom, (out) => {
      out.fill(0);
      for (let row = 1; row < height; row++) {
        for (let column = 1; column < width; column++) {
          const index = row * width + column;
          const corner = (row * stride + column) * zoom;
          if (pixels[index] !== pixels[index - width]) out.fill(OUTLINE, corner, corner + zoom);
          if (pixels[index] === pixels[index - 1]) continue;
          for (let step = 0; step < zoom; step++) out[corner + step * stride] = OUTLINE;
        }
      }
    });
  }
}

export class Overlay {
  #fill = new Picture();
  #lines = new Picture();
  #drawn = "";

  constructor(atlas) {
    this.atlas = atlas;
  }

  /** Cut the atlas anew, unless nothing that it shows has changed. */
  update(pose, warp, modality, shownPx) {
    const wanted = JSON.stringify([pose, warp.size, modality.file, shownPx]);
    if (wanted === this.#drawn) return;
    this.#drawn = wanted;
    const { atlas } = this;
    const cut = (volume) => warp.bend(atlas.cut(volume, pose.anchoring));
    const regions = atlas.labels && cut(atlas.labels);
    this.fill = this.#fill.shade(modality === atlas.labels ? regions : cut(modality), atlas.shades(modality));
    this.lines = regions && this.#lines.outline(regions, shownPx);
  }
}
