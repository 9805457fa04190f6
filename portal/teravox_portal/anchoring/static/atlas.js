// The atlas in the browser's memory, so that a new plane costs no request.

import { api } from "/static/js/api.js";
import { vectorsOf } from "./plane.js";
import { length, scale } from "./vectors.js";

const ARRAYS = { uint8: Uint8Array, uint16: Uint16Array };
const OPAQUE = 0xff000000;

async function fetchVolume(address, { size, dtype }) {
  const response = await fetch(address);
  if (!response.ok) throw new Error(`The atlas could not be loaded (${response.status}).`);
  const voxels = new ARRAYS[dtype](size[0] * size[1] * size[2]);
  const bytes = new Uint8Array(voxels.buffer);
  const reader = response.body.pipeThrough(new DecompressionStream("gzip")).getReader();
  for (let filled = 0, part; !(part = await reader.read()).done; filled += part.value.length) {
    bytes.set(part.value, filled);
  }
  return { voxels, size };
}

export class Atlas {
  #volumes = new Map();

  /** With the regions, if it has any, and its first template. */
  static async load(seriesId) {
    const address = `/api/series/${seriesId}/atlas`;
    const atlas = Object.assign(new Atlas(), await api("GET", address), { address });
    atlas.colours = Uint32Array.from(atlas.palette, ({ colour: [r, g, b] }, row) => (row ? OPAQUE | (b << 16) | (g << 8) | r : 0));
    atlas.greyLevels = Uint32Array.from({ length: 256 }, (_, value) => OPAQUE | (value * 0x010101));
    await Promise.all([atlas.labels, atlas.templates[0]].filter(Boolean).map((one) => atlas.fetch(one)));
    return atlas;
  }

  async fetch(stored) {
    if (!this.#volumes.has(stored)) this.#volumes.set(stored, await fetchVolume(`${this.address}/${stored.file}`, stored));
  }

  /** What turns a volume's values into pixels of a canvas. */
  shades(stored) {
    return stored === this.labels ? this.colours : this.greyLevels;
  }

  /** The oblique slice of a volume by QuickNII's rule, exactly as the exported maps have it. */
  cut(stored, anchoring) {
    const { voxels, size: [wide, deep, high] } = this.#volumes.get(stored);
    const [[ox, oy, oz], [ux, uy, uz], [vx, vy, vz]] = vectorsOf(anchoring);
    const [finerX, finerY, finerZ] = stored.size.map((count, axis) => count / this.target.size[axis]);
    const [width, height] = vectorsOf(anchoring).slice(1).map((edge) => Math.floor(length(edge)) + 1);
    const pixels = new voxels.constructor(width * height);
    const along = (o, u) => Float64Array.from({ length: width }, (_, column) => o + (u * column) / width);
    const [topX, topY, topZ] = [along(ox, ux), along(oy, uy), along(oz, uz)];
    for (let row = 0; row < height; row++) {
      const [downX, downY, downZ] = [(vx * row) / height, (vy * row) / height, (vz * row) / height];
      for (let column = 0; column < width; column++) {
        const x = ((topX[column] + downX) * finerX) | 0;
        const y = ((topY[column] + downY) * finerY) | 0;
        const z = ((topZ[column] + downZ) * finerZ) | 0;
        if (x >= 0 && x < wide && y >= 0 && y < deep && z >= 0 && z < high) {
          pixels[row * width + column] = voxels[(z * deep + y) * wide + x];
        }
      }
    }
    return { pixels, width, height };
  }

  /** The row of the palette at a voxel, or undefined outside the brain. */
  regionAt(voxel) {
    const row = this.labels && this.cut(this.labels, [...voxel, 0, 0, 0, 0, 0, 0]).pixels[0];
    return row ? this.palette[row] : undefined;
  }

  /** A voxel in the atlas's own physical space, as text. */
  physical([x, y, z]) {
    const { space, voxel_size_um: sizes } = this.target;
    if (space === "ccfv3") return `CCFv3 ${[13175 - 25 * y, 7975 - 25 * z, 25 * x].map(Math.round).join(", ")} µm`;
    const voxels = space === "waxholm" ? [x - 244, y - 623, z - 248] : [x, y, z];
    const millimetres = scale(voxels, 0.001).map((value, axis) => (value * sizes[axis]).toFixed(3));
    return `${space === "waxholm" ? "Waxholm" : "RAS"} ${millimetres.join(", ")} mm`;
  }
}
