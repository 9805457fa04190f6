"""The warp's kernels: one tile of 64³ voxels, from a lattice of source positions.

The lattice (z, y, x, 3) holds the x, y and z in the source window of every `step`-th voxel, with
one more node on each side, and positions between nodes are cubic in it. A tile is made in bands
that fit the L1 cache. Positions and values are separate loops, so that each becomes vector
instructions.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from teravox.jit import kernel
from teravox.simd.lanes import LANES, prefetch
from teravox.simd.trilinear import trilinear

TILE = 64
_ROWS = 16
_BAND = _ROWS * TILE
_FUSED = {"contract", "nnan", "nsz"}

Array = NDArray[Any]
f32, i32, u32 = np.float32, np.int32, np.uint32


@kernel(inline="always")
def _cubic_terms(offset: int, step: int) -> tuple[Any, Any, Any]:
    """Compute Everett's weights. Unlike Lagrange's, they are exact for whole-voxel shifts."""
    t = f32(offset) / f32(step)
    s = f32(1) - t
    return t, s * (s * s - f32(1)) / f32(6), t * (t * t - f32(1)) / f32(6)


@kernel(inline="always")
def _everett(a: Any, b: Any, c: Any, d: Any, terms: tuple[Any, Any, Any]) -> Any:
    rise = c - b
    return b + terms[0] * rise + terms[1] * (rise - (b - a)) + terms[2] * ((d - c) - rise)


@kernel(fastmath=_FUSED)
def _fill_rows(lattice: Array, step: int) -> tuple[Array, Array]:
    """Interpolate positions (z node, y node, 3, x) along the lattice's rows, with their origin.

    Counted from the tile's middle, they are good to 1e-5 voxels in single precision.
    """
    nodes = lattice.shape[0]
    middle = np.floor(lattice[nodes // 2, nodes // 2, nodes // 2])
    rows, line = np.empty((nodes, nodes, 3, TILE), f32), np.empty(nodes, f32)
    terms = np.empty((3, step), f32)
    for x in range(step):
        terms[0, x], terms[1, x], terms[2, x] = _cubic_terms(x, step)
    for k in range(nodes):
        for j in range(nodes):
            for c in range(3):
                for i in range(nodes):
                    line[i] = lattice[k, j, i, c] - middle[c]
                for i in range(nodes - 3):
                    p, q, r, s = line[i], line[i + 1], line[i + 2], line[i + 3]
                    for x in range(step):
                        weights = terms[0, x], terms[1, x], terms[2, x]
                        rows[k, j, c, u32(i * step + x)] = _everett(p, q, r, s, weights)
    return rows, middle


@kernel(fastmath=_FUSED)
def _positions(rows: Array, step: int, z: int, y: int, plane: Array, at: Array) -> None:
    """Fill `at` (3, band) with the positions of the band that starts at row y of slice z."""
    k, terms = z // step, _cubic_terms(z % step, step)
    for j in range(_ROWS // step + 3):
        node = y // step + j
        for c in range(3):
            p, q = rows[k, node, c], rows[k + 1, node, c]
            r, s = rows[k + 2, node, c], rows[k + 3, node, c]
            for x in range(TILE):
                plane[j, c, x] = _everett(p[x], q[x], r[x], s[x], terms)
    for row in range(_ROWS):
        j, terms = row // step, _cubic_terms(row % step, step)
        for c in range(3):
            p, q, r, s = plane[j, c], plane[j + 1, c], plane[j + 2, c], plane[j + 3, c]
            for x in range(TILE):
                at[c, u32(row * TILE + x)] = _everett(p[x], q[x], r[x], s[x], terms)


@kernel(fastmath=_FUSED)
def _split_positions(
    at: Array, middle: Array, limits: Array, window: Array, taps: int, first: Array
) -> None:
    """Turn positions into the fractions of a voxel, and the flat index of their first taps.

    The index is 0 for a position that is beyond `limits` (low or high, 3), or has a tap outside
    the window, which therefore keeps its first voxel spare.
    """
    nz, ny, nx = window.shape
    before = (taps - 1) // 2
    lows, highs = limits[0] - middle, limits[1] - middle
    x0, y0, z0 = f32(lows[0]), f32(lows[1]), f32(lows[2])
    x1, y1, z1 = f32(highs[0]), f32(highs[1]), f32(highs[2])
    mx, my, mz = i32(middle[0] - before), i32(middle[1] - before), i32(middle[2] - before)
    last_x, last_y, last_z = u32(nx - taps), u32(ny - taps), u32(nz - taps)
    xs, ys, zs = at[0], at[1], at[2]
    for n in range(_BAND):
        x, y, z = xs[n], ys[n], zs[n]
        fx, fy, fz = np.floor(x), np.floor(y), np.floor(z)
        i, j, k = u32(i32(fx) + mx), u32(i32(fy) + my), u32(i32(fz) + mz)
        inside = (x >= x0) & (x < x1) & (y >= y0) & (y < y1) & (z >= z0) & (z < z1)
        inside &= (i <= last_x) & (j <= last_y) & (k <= last_z)
        first[n] = u32(u32(u32(k * u32(ny)) + j) * u32(nx)) + i if inside else u32(0)
        xs[n], ys[n], zs[n] = x - fx, y - fy, z - fz


@kernel(inline="always")
def _scratch() -> tuple[Array, Array, Array]:
    return np.empty((_ROWS + 3, 3, TILE), f32), np.empty((3, _BAND), f32), np.empty(_BAND, u32)


@kernel()
def linear(window: Array, lattice: Array, step: int, limits: Array, out: Array) -> None:
    """Interpolate trilinearly into `out` (64, 64, 64), rounding if it holds integers."""
    rows, middle = _fill_rows(lattice, step)
    plane, at, first = _scratch()
    source, flat, fractions = window.reshape(-1), out.reshape(-1), (at[0], at[1], at[2])
    dy, dz = window.shape[2], window.shape[1] * window.shape[2]
    # What lies four slices on is fetched meanwhile, which halves the time of a turned tile.
    stride = (lattice[2, 1, 1] - lattice[1, 1, 1]) * (4 / step)
    ahead = round(stride[0]) + round(stride[1]) * dy + round(stride[2]) * dz
    for y in range(0, TILE, _ROWS):
        for z in range(TILE):
            _positions(rows, step, z, y, plane, at)
            _split_positions(at, middle, limits, window, 2, first)
            band = flat[(z * TILE + y) * TILE :]
            for n in range(0, _BAND, LANES):
                trilinear(source, (0, dy, dz, dz + dy), first, fractions, band, n)
                for lane in range(0, LANES, 2):
                    prefetch(source, first[u32(n + lane)] + ahead, 2)


@kernel()
def nearest(window: Array, lattice: Array, step: int, limits: Array, out: Array) -> None:
    """Copy the nearest voxel's value."""
    rows, middle = _fill_rows(lattice + 0.5, step)
    plane, at, first = _scratch()
    source, flat, shifted = window.reshape(-1), out.reshape(-1), limits + 0.5
    for y in range(0, TILE, _ROWS):
        for z in range(TILE):
            _positions(rows, step, z, y, plane, at)
            _split_positions(at, middle, shifted, window, 1, first)
            band = flat[(z * TILE + y) * TILE :]
            for n in range(_BAND):
                band[n] = source[first[n]]
            for n in range(_BAND):
                if not first[n]:
                    band[n] = 0


@kernel(inline="always")
def _spline_weights(t: Any) -> tuple[Any, Any, Any, Any]:
    s, sixth = f32(1) - t, f32(1 / 6)
    near = f32(2 / 3) - t * t * (f32(1) - t / f32(2))
    far = f32(2 / 3) - s * s * (f32(1) - s / f32(2))
    return s * s * s * sixth, near, far, t * t * t * sixth


@kernel(fastmath=True)
def cubic(window: Array, lattice: Array, step: int, limits: Array, out: Array) -> None:
    """Evaluate the cubic B-spline whose coefficients the window holds. Both arrays are floats."""
    rows, middle = _fill_rows(lattice, step)
    plane, at, first = _scratch()
    source, flat = window.reshape(-1), out.reshape(-1)
    dy, dz = window.shape[2], window.shape[1] * window.shape[2]
    for y in range(0, TILE, _ROWS):
        for z in range(TILE):
            _positions(rows, step, z, y, plane, at)
            _split_positions(at, middle, limits, window, 4, first)
            band = flat[(z * TILE + y) * TILE :]
            for n in range(_BAND):
                wx, wy = _spline_weights(at[0, n]), _spline_weights(at[1, n])
                wz = _spline_weights(at[2, n])
                a = b = c = d = f32(0)
                for k in range(4):
                    for j in range(4):
                        start, weight = first[n] + k * dz + j * dy, wz[k] * wy[j]
                        a += weight * source[np.uint64(start)]
                        b += weight * source[np.uint64(start + 1)]
                        c += weight * source[np.uint64(start + 2)]
                        d += weight * source[np.uint64(start + 3)]
                band[n] = a * wx[0] + b * wx[1] + c * wx[2] + d * wx[3] if first[n] else 0


_POLE = 3**0.5 - 2


@kernel(fastmath=True)
def prefilter(voxels: Array) -> None:
    """Turn values into cubic B-spline coefficients in place, with constant extension."""
    nz, ny, nx = voxels.shape
    for y in range(ny):
        _prefilter_rows(voxels.reshape(-1)[y * nx :], nz, ny * nx, nx)
    turned = np.empty((nx, ny), voxels.dtype)
    for z in range(nz):
        plane = voxels[z]
        _prefilter_rows(plane.reshape(-1), ny, nx, nx)
        for y in range(ny):
            for x in range(nx):
                turned[x, y] = plane[y, x]
        _prefilter_rows(turned.reshape(-1), nx, ny, ny)
        for y in range(ny):
            for x in range(nx):
                plane[y, x] = turned[x, y]


@kernel(fastmath=True)
def _prefilter_rows(flat: Array, count: int, stride: int, width: int) -> None:
    """Filter across `count` rows, forwards and then backwards, all columns at once."""
    pole, gain = flat.dtype.type(_POLE), flat.dtype.type(1 - _POLE)
    for sweep in range(2):
        for n in range(1, count):
            this, last = (count - 1 - n, count - n) if sweep else (n, n - 1)
            row, before = flat[this * stride :], flat[last * stride :]
            for x in range(width):
                row[x] = gain * row[x] + pole * before[x]
