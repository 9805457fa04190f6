// VisuAlign's markers, [ox, oy, nx, ny]: triangles on the image, mapped to the flat atlas plane.

const FIXED_CORNERS = [[-0.1, -0.1], [1.1, -0.1], [-0.1, 1.1], [1.1, 1.1]];
const EDGE = 1e-9;

const area = (a, b, c) => (b[2] - a[2]) * (c[3] - a[3]) - (b[3] - a[3]) * (c[2] - a[2]);

function inCircumcircle(triangle, point) {
  const [a, b, c] = triangle.map((corner) => [0, 0, corner[2] - point[2], corner[3] - point[3]]);
  const squared = (p) => p[2] ** 2 + p[3] ** 2;
  const zero = [0, 0, 0, 0];
  const lifted = squared(a) * area(zero, b, c) + squared(b) * area(zero, c, a) + squared(c) * area(zero, a, b);
  return lifted * area(a, b, c) > 0;
}

/** Delaunay's triangles by the method of Bowyer and Watson, starting from the fixed frame. */
function triangulate(markers, [width, height]) {
  const [a, b, c, d] = FIXED_CORNERS.map(([x, y]) => [x * width, y * height, x * width, y * height]);
  let triangles = [[a, b, c], [b, c, d]];
  for (const marker of markers) {
    const broken = new Set(triangles.filter((triangle) => inCircumcircle(triangle, marker)));
    const edges = [...broken].flatMap(([p, q, r]) => [[p, q], [q, r], [r, p]]);
    const rim = edges.filter(([p, q]) => edges.filter((e) => e.includes(p) && e.includes(q)).length === 1);
    const fan = rim.map((edge) => [...edge, marker]).filter((triangle) => area(...triangle) !== 0);
    triangles = triangles.filter((triangle) => !broken.has(triangle)).concat(fan);
  }
  return triangles;
}

/** A triangle's two weights, and the place on the flat plane, as linear functions of x and y. */
function linear([a, b, c]) {
  const whole = area(a, b, c);
  const weight = (p, q) => [(p[3] - q[3]) / whole, (q[2] - p[2]) / whole, (p[2] * q[3] - q[2] * p[3]) / whole];
  const first = weight(b, c);
  const second = weight(c, a);
  const flat = (k) => first.map((w, n) => w * (a[k] - c[k]) + second[n] * (b[k] - c[k]) + (n === 2 ? c[k] : 0));
  return { first, second, flatX: flat(0), flatY: flat(1), xs: [a[2], b[2], c[2]], ys: [a[3], b[3], c[3]] };
}

const at = (terms, x, y) => terms[0] * x + terms[1] * y + terms[2];

function holds({ first, second }, x, y) {
  const one = at(first, x, y);
  const other = at(second, x, y);
  return one > -EDGE && other > -EDGE && one + other < 1 + EDGE;
}

export class NonlinearWarp {
  /** `size` is in the pixels that the markers count in. */
  constructor(markers, size) {
    this.size = size;
    this.triangles = markers.length ? triangulate(markers, size).map(linear) : [];
  }

  /** From fractions of the image to fractions of the flat plane. */
  flatten(fractions) {
    if (!this.triangles.length) return fractions;
    const [x, y] = fractions.map((value, axis) => value * this.size[axis]);
    const triangle = this.triangles.find((one) => holds(one, x, y));
    return triangle ? [at(triangle.flatX, x, y) / this.size[0], at(triangle.flatY, x, y) / this.size[1]] : fractions;
  }

  /** A flat picture, one array element a pixel, as it lies over the image. */
  bend({ pixels, width, height }) {
    if (!this.triangles.length) return { pixels, width, height };
    const bent = new pixels.constructor(pixels.length);
    const stepX = this.size[0] / width;
    const stepY = this.size[1] / height;
    for (const triangle of this.triangles) {
      const [left, right] = covered(triangle.xs, stepX, width);
      const [top, bottom] = covered(triangle.ys, stepY, height);
      for (let row = top; row <= bottom; row++) {
        for (let column = left; column <= right; column++) {
          const x = column * stepX;
          const y = row * stepY;
          if (!holds(triangle, x, y)) continue;
          const fromX = Math.trunc(at(triangle.flatX, x, y) / stepX + EDGE);
          const fromY = Math.trunc(at(triangle.flatY, x, y) / stepY + EDGE);
          if (fromX >= 0 && fromX < width && fromY >= 0 && fromY < height) {
            bent[row * width + column] = pixels[fromY * width + fromX];
          }
        }
      }
    }
    return { pixels: bent, width, height };
  }
}

function covered(ends, step, count) {
  return [Math.max(0, Math.floor(Math.min(...ends) / step)), Math.min(count - 1, Math.ceil(Math.max(...ends) / step))];
}
