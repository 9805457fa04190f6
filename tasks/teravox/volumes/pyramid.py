"""Binning a volume by two: the mean for images, the mode for labels."""

import itertools
from operator import mul
from typing import Any

import numpy as np
from numpy.typing import NDArray

from teravox.boxes import Box
from teravox.jit import kernel
from teravox.volumes.planned import Shape

Voxels = NDArray[Any]


def binned_shape(shape: Shape, factors: Shape) -> Shape:
    return tuple(-(-count // factor) for count, factor in zip(shape, factors, strict=True))


def binned_box(box: Box, factors: Shape) -> Box:
    """Return the binned voxels that a box touches."""
    start = tuple(first // factor for first, factor in zip(box.start, factors, strict=True))
    return Box(start, binned_shape(box.stop, factors))


def unbinned_box(box: Box, factors: Shape) -> Box:
    return Box(tuple(map(mul, box.start, factors)), tuple(map(mul, box.stop, factors)))


def split_box(box: Box, block: Shape) -> list[Box]:
    """Split a box along a grid of blocks that starts at the origin, last axis fastest."""
    blocks = binned_box(box, block)
    corners = itertools.product(*map(range, blocks.start, blocks.stop))
    return [unbinned_box(Box.of((1, 1, 1), corner), block) & box for corner in corners]


def halve(voxels: Voxels, axes: Shape = (2, 2, 2), labels: bool = False) -> Voxels:
    """Bin the axes marked 2. An odd last voxel is binned alone, and integers round to nearest."""
    voxels = np.ascontiguousarray(voxels).view()
    voxels.flags.writeable = False  # so that one compiled kernel serves every array
    out = np.empty(binned_shape(voxels.shape, axes), voxels.dtype)
    if labels:
        _mode(voxels, axes, out)
    elif voxels.dtype.kind in "iu" and voxels.itemsize <= 2:
        _integer_mean(voxels, axes, out)
    else:
        _float_mean(voxels, axes, voxels.dtype.kind != "f", out)
    return out


def bin_by(voxels: Voxels, factors: Shape, labels: bool = False) -> Voxels:
    """Bin by powers of two, through repeated halving."""
    while max(factors) > 1:
        axes = tuple(min(factor, 2) for factor in factors)
        voxels, factors = halve(voxels, axes, labels), binned_shape(factors, axes)
    return voxels


@kernel(inline="always")
def _rows(voxels: Voxels, axes: Shape, z: int, y: int) -> tuple[Voxels, Voxels, Voxels, Voxels]:
    """Return the four source rows of a binned row, repeating some where there are fewer."""
    z0, y0 = z * axes[0], y * axes[1]
    z1, y1 = min(z0 + axes[0], voxels.shape[0]) - 1, min(y0 + axes[1], voxels.shape[1]) - 1
    return voxels[z0, y0], voxels[z0, y1], voxels[z1, y0], voxels[z1, y1]


@kernel()
def _integer_mean(voxels: Voxels, axes: Shape, out: Voxels) -> None:
    width = voxels.shape[2]
    sums = np.empty(width + 1, np.int32)
    for z in range(out.shape[0]):
        for y in range(out.shape[1]):
            a, b, c, d = _rows(voxels, axes, z, y)
            for x in range(width):
                sums[x] = np.int32(a[x]) + np.int32(b[x]) + np.int32(c[x]) + np.int32(d[x])
            sums[width] = sums[width - 1]
            row = out[z, y]
            # Ties go to the even value, or each level would be 1/16 brighter than the last.
            if axes[2] == 2:
                for x in range(len(row)):
                    total = np.int32(sums[2 * x] + sums[2 * x + 1])
                    row[x] = np.int32(total + 3 + ((total >> 3) & 1)) >> 3
            else:
                for x in range(width):
                    row[x] = np.int32(sums[x] + 1 + ((sums[x] >> 2) & 1)) >> 2


@kernel()
def _float_mean(voxels: Voxels, axes: Shape, rounded: bool, out: Voxels) -> None:
    width = voxels.shape[2]
    sums = np.empty(width + 1, np.float64)
    for z in range(out.shape[0]):
        for y in range(out.shape[1]):
            a, b, c, d = _rows(voxels, axes, z, y)
            for x in range(width):
                sums[x] = np.float64(a[x]) + np.float64(b[x]) + np.float64(c[x]) + np.float64(d[x])
            sums[width] = sums[width - 1]
            for x in range(out.shape[2]):
                mean = (sums[axes[2] * x] + sums[axes[2] * (x + 1) - 1]) / 8
                out[z, y, x] = np.rint(mean) if rounded else mean


@kernel()
def _mode(voxels: Voxels, axes: Shape, out: Voxels) -> None:
    """Take the most frequent label. The first wins a tie, but the background loses every tie."""
    seen = np.empty(8, voxels.dtype)
    for z in range(out.shape[0]):
        for y in range(out.shape[1]):
            a, b, c, d = _rows(voxels, axes, z, y)
            for x in range(out.shape[2]):
                left, right = x * axes[2], min((x + 1) * axes[2], len(a)) - 1
                seen[0], seen[1], seen[2], seen[3] = a[left], a[right], b[left], b[right]
                seen[4], seen[5], seen[6], seen[7] = c[left], c[right], d[left], d[right]
                best = 0
                for i in range(8):
                    votes = 1 if seen[i] else 0
                    for j in range(8):
                        votes += 2 * (seen[j] == seen[i])
                    if votes > best:
                        best, out[z, y, x] = votes, seen[i]
                    if best > 8:
                        break
