"""The projector's kernels, each with its exact transpose (after Lacroute and Levoy 1994).

The volume is cut into planes across the axis that lies nearest the beam. Seen from the source,
each plane is a shifted and scaled copy of the middle one, so summing them onto a base image
there needs only runs of neighbouring voxels, which vectorise. One warp then takes the base image
to the detector.

Vectors here are (plane, row, column). Unsigned indices spare numba its test for negative ones.
"""

import numpy as np
from numpy.typing import NDArray

from teravox.arrays import Float32, Float64
from teravox.jit import kernel

Indices = NDArray[np.uint64]

ONE = np.uint64(1)


@kernel()
def _base_range(scale: float, shift: float, size: int, base_size: int) -> tuple[int, int]:
    """Bound the base rows or columns that `size` voxels project onto."""
    return max(0, int((-1 - shift) / scale)), min(base_size, int((size - shift) / scale) + 2)


@kernel()
def _runs(scale: float, shift: float, size: int, runs: Indices, fractions: Float32) -> int:
    """Locate each base column in a row of `size` voxels with a zero added at both ends.

    Fills `runs` with (first column, its left voxel, length) for each stretch in which the voxel
    advances with the column, and counts them.
    """
    if scale == 1:  # a parallel beam: one run, which the margin of the base image has room for
        whole = np.floor(shift)
        fractions[:] = shift - whole
        runs[0, 0], runs[0, 1], runs[0, 2] = -1 - whole, 0, size + 1
        return 1
    count, expected = 0, -1
    for column in range(*_base_range(scale, shift, size, len(fractions))):
        position = column * scale + shift + 1
        if 0 <= position < size + 1:
            left = int(position)
            fractions[column] = position - left
            if left != expected:
                runs[count, 0], runs[count, 1], runs[count, 2] = column, left, 0
                count += 1
            runs[count - 1, 2] += ONE
            expected = left + 1
    return count


@kernel(inline="always")
def _two_rows(position: float, rows: int) -> tuple[int, int, np.float32, np.float32]:
    """Find the rows on both sides of a position, and their weights: zero beyond the plane."""
    upper = int(position + 1) - 1
    fraction = position - upper
    above = np.float32(1 - fraction if upper >= 0 else 0)
    below = np.float32(fraction if upper + 1 < rows else 0)
    return max(upper, 0), min(upper + 1, rows - 1), above, below


@kernel(fastmath={"contract"})
def shear(planes: Float32, maps: Float64, bases: Float32, transposed: bool) -> None:
    """Add each plane to its base image, or, if `transposed`, the other way round.

    A single plane serves all base images. A map is a scale, a row shift and a column shift.
    """
    rows, columns = planes.shape[1:]
    line = np.zeros(columns + 2, np.float32)
    runs, fractions = np.empty((bases.shape[2], 3), np.uint64), np.empty(bases.shape[2], np.float32)
    for n in range(len(bases)):
        scale, own = maps[n, 0], n % len(planes)
        count = _runs(scale, maps[n, 2], columns, runs, fractions)
        for row in range(*_base_range(scale, maps[n, 1], rows, bases.shape[1])):
            position = row * scale + maps[n, 1]
            if not -1 < position < rows:
                continue
            upper, lower, above, below = _two_rows(position, rows)
            if not transposed:
                for i in range(np.uint64(columns)):
                    line[i + ONE] = above * planes[own, upper, i] + below * planes[own, lower, i]
                for run in range(count):
                    column, left = runs[run, 0], runs[run, 1]
                    for i in range(runs[run, 2]):
                        near, far = line[left + i], line[left + i + ONE]
                        bases[n, row, column + i] += near + fractions[column + i] * (far - near)
                continue
            line[:] = 0
            for run in range(count):
                column, left, last = runs[run, 0], runs[run, 1], runs[run, 2] - ONE
                line[left] += (np.float32(1) - fractions[column]) * bases[n, row, column]
                for i in range(last):
                    c = column + i
                    near, far = bases[n, row, c], bases[n, row, c + ONE]
                    line[left + i + ONE] += fractions[c] * near + far - fractions[c + ONE] * far
                line[left + last + ONE] += fractions[column + last] * bases[n, row, column + last]
            for i in range(np.uint64(columns)):
                planes[own, upper, i] += above * line[i + ONE]
            for i in range(np.uint64(columns)):
                planes[own, lower, i] += below * line[i + ONE]


@kernel(fastmath=True)
def _taps(rays: Float64, row: int, corners: NDArray[np.int32], taps: Float32) -> None:
    """Compute for a row of pixels the corner and weights of 4 × 4 base pixels (Keys's cubic).

    `rays` takes (row, column, 1) to a ray's direction (first three lines) and to its place in the
    base image times the direction's first part (last two). The weights hold the path's length.
    """
    start, step = rays[:, 0] * row + rays[:, 2], rays[:, 1].copy()
    for column in range(taps.shape[2]):
        along = start[0] + step[0] * column
        down, right = start[1] + step[1] * column, start[2] + step[2] * column
        taps[2, 0, column] = np.sqrt(1 + (down * down + right * right) / (along * along))
    for axis in range(2):
        for column in range(taps.shape[2]):
            place = (start[3 + axis] + step[3 + axis] * column) / (start[0] + step[0] * column)
            whole = np.floor(place)
            corners[axis, column] = np.int32(whole) - 1
            taps[2, 1, column] = place - whole
        for column in range(taps.shape[2]):
            t = taps[2, 1, column]
            half = np.float32(0.5) * (taps[2, 0, column] if axis else np.float32(1))
            rest = np.float32(1) - t
            taps[axis, 0, column] = -half * t * rest * rest
            taps[axis, 1, column] = half * (np.float32(2) + t * t * (np.float32(3) * t - 5))
            taps[axis, 2, column] = half * (2 + rest * rest * (np.float32(3) * rest - 5))
            taps[axis, 3, column] = -half * t * t * rest


@kernel(fastmath={"contract"})
def warp(base: Float32, rays: Float64, image: Float32, transposed: bool) -> None:
    """Add the base image to the detector's, or, if `transposed`, the other way round."""
    corners = np.empty((2, image.shape[1]), np.int32)
    taps = np.empty((3, 4, image.shape[1]), np.float32)
    for row in range(len(image)):
        _taps(rays, row, corners, taps)
        for column in range(image.shape[1]):
            top, left = corners[0, column], corners[1, column]
            if not (0 <= top < base.shape[0] - 3 and 0 <= left < base.shape[1] - 3):
                continue
            value = image[row, column]
            for j in range(4):
                down, weight, line = np.uint64(top + j), taps[0, j, column], np.float32(0)
                for i in range(4):
                    if transposed:
                        base[down, np.uint64(left + i)] += value * weight * taps[1, i, column]
                    else:
                        line += taps[1, i, column] * base[down, np.uint64(left + i)]
                if not transposed:
                    value += weight * line
            if not transposed:
                image[row, column] = value
