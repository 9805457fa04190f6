// A section's plane: what the controls read off an anchoring, and what they do to it.

import { add, cross, dot, length, rotate, scale, subtract, unit } from "./vectors.js";

/** Where an upright image's right and down point, and the cutting axis. The atlas is RAS. */
export const PLANES = {
  coronal: { right: [1, 0, 0], down: [0, 0, -1], axis: 1 },
  sagittal: { right: [0, -1, 0], down: [0, 0, -1], axis: 0 },
  horizontal: { right: [1, 0, 0], down: [0, -1, 0], axis: 2 },
};

const DEGREES = 180 / Math.PI;
const STEEPEST_DEG = 80;

export const vectorsOf = (anchoring) => [0, 3, 6].map((start) => anchoring.slice(start, start + 3));

/** The atlas voxel at fractions of the section's width and height. */
export function toAtlas(anchoring, [x, y]) {
  const [o, u, v] = vectorsOf(anchoring);
  return add(o, add(scale(u, x), scale(v, y)));
}

/** Immutable, and in millimetres, since voxels need not be cubes. */
export class Plane {
  constructor(series, centre, u, v) {
    Object.assign(this, { series, centre, u, v }, PLANES[series.plane]);
  }

  static of(series, anchoring) {
    const millimetres = (a) => a.map((value, axis) => (value * series.target.voxel_size_um[axis]) / 1000);
    const [, u, v] = vectorsOf(anchoring);
    return new Plane(series, ...[toAtlas(anchoring, [0.5, 0.5]), u, v].map(millimetres));
  }

  get anchoring() {
    const o = subtract(this.centre, scale(add(this.u, this.v), 0.5));
    const sizes = this.series.target.voxel_size_um;
    return [...o, ...this.u, ...this.v].map((value, index) => (value * 1000) / sizes[index % 3]);
  }

  #with({ centre = this.centre, u = this.u, v = this.v }) {
    return new Plane(this.series, centre, u, v);
  }

  get #facing() {
    return unit(cross(this.u, this.v));
  }

  /** The normal that points up the cutting axis. */
  get #normal() {
    return scale(this.#facing, this.#facing[this.axis] < 0 ? -1 : 1);
  }

  get parameters() {
    const normal = this.#normal;
    const tilt = (edge) => Math.atan2(-dot(edge, normal), normal[this.axis]) * DEGREES;
    const level = cross(this.down, this.#facing);
    return {
      position: this.centre[this.axis],
      across: tilt(this.right),
      down: tilt(this.down),
      turn: Math.atan2(dot(cross(this.u, level), this.#facing), dot(this.u, level)) * DEGREES,
      width: length(this.u),
      height: length(this.v),
    };
  }

  /** The plane for which one of the parameters has this value. */
  having(reading, value) {
    const now = this.parameters;
    if (reading === "position") return this.#with({ centre: this.centre.with(this.axis, value) });
    if (reading === "width") return this.stretched(now.width / value, 1);
    if (reading === "height") return this.stretched(1, now.height / value);
    if (reading === "turn") return this.turned((value - now.turn) / DEGREES);
    const tilted = this.#tilted({ ...now, [reading]: value });
    return tilted.having("turn", now.turn);
  }

  #tilted({ across, down }) {
    const slope = (degrees) => Math.tan(Math.max(-STEEPEST_DEG, Math.min(STEEPEST_DEG, degrees)) / DEGREES);
    const climb = add(scale(this.right, slope(across)), scale(this.down, slope(down)));
    const wanted = unit(subtract([0, 0, 0].with(this.axis, 1), climb));
    const hinge = cross(this.#normal, wanted);
    if (length(hinge) < 1e-12) return this;
    return this.#rotated(unit(hinge), Math.atan2(length(hinge), dot(this.#normal, wanted)));
  }

  #rotated(axis, radians) {
    return this.#with({ u: rotate(this.u, axis, radians), v: rotate(this.v, axis, radians) });
  }

  // The image stays on the screen, so each of these does the opposite to the plane.

  /** Move the atlas by fractions of the image. */
  moved(x, y) {
    return this.#with({ centre: subtract(this.centre, add(scale(this.u, x), scale(this.v, y))) });
  }

  stretched(across, down) {
    return this.#with({ u: scale(this.u, 1 / across), v: scale(this.v, 1 / down) });
  }

  /** Turn the atlas clockwise. */
  turned(radians) {
    return this.#rotated(this.#facing, -radians);
  }
}
