"""Kernels that evaluate a vector-valued B-spline, and its gradient, at scattered points."""

import numpy as np

from teravox.arrays import Float64
from teravox.jit import kernel


@kernel(fastmath=True, inline="always")
def _basis(at: float, order: int, weights: Float64, slopes: Float64) -> int:
    """Fill in the weights of the `order + 1` knots around `at`, and return the first knot."""
    start = at - (order - 1) / 2
    first = int(np.floor(start))
    t = start - first
    s = 1 - t
    if order == 3:
        weights[0], weights[3] = s * s * s / 6, t * t * t / 6
        weights[1], weights[2] = 2 / 3 - t * t * (1 - t / 2), 2 / 3 - s * s * (1 - s / 2)
        slopes[0], slopes[3] = -s * s / 2, t * t / 2
        slopes[1], slopes[2] = t * (1.5 * t - 2), s * (2 - 1.5 * s)
    elif order == 2:
        weights[0], weights[1], weights[2] = s * s / 2, 0.5 + s * t, t * t / 2
        slopes[0], slopes[1], slopes[2] = -s, s - t, t
    else:
        weights[0], weights[1] = s, t
        slopes[0], slopes[1] = -1.0, 1.0
    return first


@kernel(fastmath=True)
def evaluate(
    coefficients: Float64, order: int, at: Float64, values: Float64, slopes: Float64
) -> None:
    """Evaluate the spline (z, y, x, 3) at knot coordinates (n, xyz), repeating the outer knots.

    `slopes` (n, component, axis) receives the gradient, unless it is empty.
    """
    nz, ny, nx, _ = coefficients.shape
    weights, derivatives = np.zeros((3, 4)), np.zeros((3, 4))
    wx, wy, wz = weights[0], weights[1], weights[2]
    dx, dy, dz = derivatives[0], derivatives[1], derivatives[2]
    for n in range(len(at)):
        x0 = _basis(at[n, 0], order, wx, dx)
        y0 = _basis(at[n, 1], order, wy, dy)
        z0 = _basis(at[n, 2], order, wz, dz)
        u = v = w = 0.0
        for k in range(order + 1):
            z = np.uint64(min(max(z0 + k, 0), nz - 1))
            for j in range(order + 1):
                y = np.uint64(min(max(y0 + j, 0), ny - 1))
                for i in range(order + 1):
                    x = np.uint64(min(max(x0 + i, 0), nx - 1))
                    weight = wz[k] * wy[j] * wx[i]
                    u += weight * coefficients[z, y, x, 0]
                    v += weight * coefficients[z, y, x, 1]
                    w += weight * coefficients[z, y, x, 2]
                    if len(slopes):
                        for c in range(3):
                            slopes[n, c, 0] += wz[k] * wy[j] * dx[i] * coefficients[z, y, x, c]
                            slopes[n, c, 1] += wz[k] * dy[j] * wx[i] * coefficients[z, y, x, c]
                            slopes[n, c, 2] += dz[k] * wy[j] * wx[i] * coefficients[z, y, x, c]
        values[n, 0], values[n, 1], values[n, 2] = u, v, w
