// Vectors as plain arrays.

export const add = (a, b) => a.map((value, axis) => value + b[axis]);
export const subtract = (a, b) => a.map((value, axis) => value - b[axis]);
export const scale = (a, factor) => a.map((value) => value * factor);
export const dot = (a, b) => a.reduce((sum, value, axis) => sum + value * b[axis], 0);
export const length = (a) => Math.hypot(...a);
export const unit = (a) => scale(a, 1 / length(a));
export const cross = ([a, b, c], [x, y, z]) => [b * z - c * y, c * x - a * z, a * y - b * x];

/** Turn about a unit axis, by Rodrigues' formula. */
export function rotate(a, axis, radians) {
  const along = scale(axis, dot(axis, a));
  const turned = add(scale(subtract(a, along), Math.cos(radians)), scale(cross(axis, a), Math.sin(radians)));
  return add(along, turned);
}
