"""Cone-beam reconstruction on a circular orbit (Feldkamp, Davis and Kress 1984).

Lengths are in voxels, which are the detector's pixels scaled to the axis. A point (x, y) from the
axis lies x·cos θ + y·sin θ across the beam and y·cos θ − x·sin θ along it, and is magnified by
source / (source + along). Slice z is level with detector row z at the axis.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft, ndimage

from teravox.arrays import Float32, Float64
from teravox.jit import kernel
from teravox.parallel import in_threads
from teravox.simd.lanes import LANES, load_real, positive_part, store
from teravox.tomography.reconstruction import filtering as views
from teravox.tomography.reconstruction.gridding import FieldOfView

LAYER = LANES
"""Slices are made in layers of this many, counted from slice 0, one to a lane."""

_TILE = 16
_LANE_NUMBERS = np.arange(LANES, dtype=np.float32)
_SHORT_SCAN_TAPER_RAD = math.radians(10)


@dataclass(frozen=True)
class Orbit:
    columns: int
    centre_px: float
    middle_row_px: float
    """Where the ray square to the axis lands."""
    source_px: float
    """From the source to the axis; negative if the beam runs the other way."""
    angles_rad: Float64
    """Rising, and less than a turn apart."""

    @property
    def width(self) -> int:
        """Of a slice. A full turn about an offset axis sees more than the detector's width."""
        offset_px = abs(self.centre_px - (self.columns - 1) / 2)
        is_offset = offset_px > self.columns / 10 and views.is_full_turn(self.angles_rad)
        return self.columns + (2 * round(offset_px) if is_offset else 0)

    @property
    def radius_px(self) -> float:
        return self.width / 2 + 1

    def rows_seen(self, slices: range) -> range:
        """Find the rows that rays through these slices reach. Some may lie off the detector."""
        nearness = self.radius_px / abs(self.source_px)
        ends = [
            self.middle_row_px + (z - self.middle_row_px) / (1 + sign * nearness)
            for z in (slices.start, slices.stop - 1)
            for sign in (-1, 1)
        ]
        # The kernel loads whole vectors, from every row that any lane needs.
        spare = math.ceil(LANES * nearness / (1 - nearness)) + 2
        return range(math.floor(min(ends)) - spare, math.ceil(max(ends)) + spare + 1)


def with_source_side(orbit: Orbit, sinogram: Float32) -> Orbit:
    """Put the orbit's source on the side under which opposite rays agree best.

    Files do not say which way the stage turned. A parallel beam then gives a mirror image, and so
    does a cone if its source changes sides; left where it is, it gives a blur.
    """
    assumed, other = (np.nansum(each**2) for each in opposite_misfits(orbit, sinogram))
    return replace(orbit, source_px=-orbit.source_px) if other < 0.95 * assumed else orbit


def opposite_misfits(orbit: Orbit, sinogram: Float32) -> Float32:
    """Subtract opposite rays, with the source on the orbit's side and on the other.

    The result is (side, view, column) for some of the views, and NaN where a ray has no opposite.
    """
    offsets_px = np.arange(orbit.columns) - orbit.centre_px
    angles = orbit.angles_rad - orbit.angles_rad[0]
    every = max(1, len(angles) // 400)
    fan_rad = np.arctan(offsets_px / orbit.source_px)
    opposite = [(angles[::every, None] + np.pi + s * 2 * fan_rad) % (2 * np.pi) for s in (-1, 1)]
    mirrored = np.broadcast_to(orbit.centre_px - offsets_px, opposite[0].shape)
    seen = (np.maximum(*opposite) <= angles[-1]) & (mirrored >= 0) & (mirrored <= orbit.columns - 1)
    misfits = np.full((2, *seen.shape), np.nan, np.float32)
    if seen.sum() < orbit.columns:
        return misfits
    for misfit, angle in zip(misfits, opposite, strict=True):
        places = [np.interp(angle[seen], angles, np.arange(len(angles))), mirrored[seen]]
        again = ndimage.map_coordinates(sinogram, places, order=1)
        misfit[seen] = again - sinogram[::every][seen]
    return misfits


class Fdk:
    """Sums views into a block of slices. What the block is changes no voxel of it."""

    def __init__(self, orbit: Orbit, block: tuple[range, range, range], window: str) -> None:
        z, y, x = block
        self._orbit, self._z = orbit, z
        self._first = z.start - z.start % LAYER
        layers = -(-(z.stop - self._first) // LAYER)
        self.rows = orbit.rows_seen(range(self._first, self._first + layers * LAYER))
        self._y, self._x = (np.array(along) - (orbit.width - 1) / 2 for along in (y, x))
        self._sums = np.zeros((len(y), len(x), layers * LAYER), np.float32)
        self._line = FieldOfView.whole(orbit.columns, orbit.centre_px)
        self._ramp = views.ramp(self._line.length, window).astype(np.float32)
        reach_px = orbit.radius_px / math.sqrt(1 - (orbit.radius_px / orbit.source_px) ** 2)
        self._kept = np.flatnonzero(np.abs(self._line.offsets_px) < reach_px + 2)
        heights_px = np.array(self.rows)[:, None] - orbit.middle_row_px
        slant = np.hypot(heights_px, self._line.offsets_px) / orbit.source_px
        self._cosines = ((1 + slant**2) ** -0.5).astype(np.float32)

    def add(self, lines: Float32, first_row: int, first_view: int) -> None:
        """Add some views (row, view, column). Of `rows`, those not given repeat the nearest."""
        orbit, count = self._orbit, lines.shape[1]
        picks = np.clip(np.array(self.rows) - first_row, 0, len(lines) - 1)
        weights = ray_weights(orbit, self._line.offsets_px, slice(first_view, first_view + count))
        filtered = np.empty((count, len(self._kept), len(picks)), np.float32)

        def filter_view(view: int) -> None:
            padded = np.empty_like(self._cosines)
            views.pad_lines(lines[picks, view], self._line.left, weights[view], padded)
            spectrum = fft.rfft(padded * self._cosines) * self._ramp
            filtered[view] = fft.irfft(spectrum)[:, self._kept[0] : self._kept[-1] + 1].T

        angles = orbit.angles_rad[first_view : first_view + count]
        turns = np.stack([np.cos(angles), np.sin(angles)], axis=1)
        axis_column = -float(self._line.offsets_px[self._kept[0]])
        place = (float(orbit.source_px), axis_column, float(orbit.middle_row_px), orbit.radius_px)

        def project_band(start: int) -> None:
            band, firsts = slice(start, start + _TILE), (self._first, self.rows.start)
            _back_project(filtered, turns, place, firsts, self._y[band], self._x, self._sums[band])

        list(in_threads(filter_view, range(count)))
        list(in_threads(project_band, range(0, len(self._y), _TILE)))

    @property
    def slices(self) -> Float32:
        """(z, y, x) per voxel length; 0 outside the cylinder that the slices hold."""
        return self._sums.transpose(2, 0, 1)[self._z.start - self._first :][: len(self._z)]


def ray_weights(orbit: Orbit, offsets_px: Float64, chosen: slice) -> Float32:
    """Weight each (view, column) by the view's arc and the ray's redundancy."""
    angles = orbit.angles_rad - orbit.angles_rad[0]
    if views.is_full_turn(angles):
        shares = views.overlap_weights(offsets_px, orbit.columns, orbit.centre_px)
        return np.outer(views.view_weights(angles, 2 * np.pi)[chosen], shares).astype(np.float32)
    arcs = np.gradient(angles)
    span_rad = max(arcs.sum(), np.pi)
    angles = (angles + arcs[0] / 2)[chosen, None]

    def taper(angle: Float64) -> Float64:  # It falls smoothly to the ends of the scan (Noo 2002).
        inside = np.minimum(angle % (2 * np.pi), span_rad - angle % (2 * np.pi))
        return np.asarray(np.sin(np.pi / 2 * np.clip(inside / _SHORT_SCAN_TAPER_RAD, 0, 1)) ** 2)

    opposite = angles + np.pi - 2 * np.arctan(offsets_px / orbit.source_px)
    shares = taper(angles) / (taper(angles) + taper(opposite))
    return np.asarray(arcs[chosen, None] * shares, np.float32)


@kernel(_nrt=False)
def _back_project(
    filtered: Float32,
    turns: Float64,
    place: tuple[float, float, float, float],
    firsts: tuple[int, int],
    ys: Float64,
    xs: Float64,
    sums: Float32,
) -> None:
    """Add views (view, column, row) to sums (y, x, z), by bilinear interpolation."""
    source, axis_column, middle_row, radius = place
    first_slice, first_row = firsts
    _, columns, rows = filtered.shape
    depth, lanes = sums.shape[2], load_real(_LANE_NUMBERS, 0)
    for tile in range(0, len(xs), _TILE):
        for view in range(len(filtered)):
            cos, sin = turns[view, 0], turns[view, 1]
            for j in range(len(ys)):
                for i in range(tile, min(tile + _TILE, len(xs))):
                    x, y = xs[i], ys[j]
                    if x * x + y * y > radius * radius:
                        continue
                    zoom = source / (source + y * cos - x * sin)
                    column = min(max(axis_column + zoom * (x * cos + y * sin), 0), columns - 1.001)
                    left = (view * columns + int(column)) * rows - first_row
                    far = (column - int(column)) * zoom * zoom
                    near, drift = zoom * zoom - far, (zoom - 1) * (LANES - 1)
                    for layer in range(0, depth, LANES):
                        # A lane's row is its own number past `row`, give or take the drift, so
                        # a few shifted loads under triangular weights stand in for a gather.
                        row = middle_row + zoom * (first_slice + layer - middle_row)
                        at = (j * len(xs) + i) * depth + layer
                        total = load_real(sums, at)
                        lowest = int(np.floor(row + min(drift, 0)))
                        for r in range(lowest, int(np.floor(row + max(drift, 0))) + 2):
                            apart = lanes * (zoom - 1) + (row - r)
                            weight = positive_part(apart - positive_part(apart) * 2 + 1)
                            value = load_real(filtered, left + r) * near
                            value = value + load_real(filtered, left + rows + r) * far
                            total = total + value * weight
                        store(sums, at, total)
