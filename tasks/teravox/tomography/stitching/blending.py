"""Frames into a band of the projection, with linear ramps across every overlap."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from teravox.arrays import Float32, Float64, as_slice
from teravox.tomography.alignment.poses import Patch
from teravox.tomography.preprocessing.normalise import fill_line
from teravox.tomography.stitching.footprints import Footprint
from teravox.tomography.stitching.resampling import FrameResampler, Weights

_TALLEST_RAMP_PX = 256


class Blender:
    """Blends the footprints of one distance."""

    def __init__(self, band: Patch, parts: Sequence[Footprint], rows: Mapping[int, range]) -> None:
        """Prepare for images that begin at each footprint's entry of `rows` in the frame."""
        self._band, self._parts = band, parts
        self._resamplers = [FrameResampler(p.pose, p.patch, rows[p.tile].start) for p in parts]
        self._weights: list[Weights] = []
        self._rows_with_holes: list[int] = []
        self._side_weights: tuple[float, float] | None = None

    def blend(
        self, images: Iterable[Float32], gains: Float64, side_weights: Float64, band: Float32
    ) -> None:
        """Fill the band from one transmission for each footprint.

        `gains` is (tile, side), and `side_weights` weighs the view against its opposite.
        """
        if (pair := (float(side_weights[0]), float(side_weights[1]))) != self._side_weights:
            self._weigh(pair)
        band.fill(0)
        for i, image in enumerate(images):
            part = self._parts[i]
            rows = band[as_slice(part.patch.v, self._band.v.start)]
            gain = gains[part.tile, int(part.pose.side < 0)]
            self._resamplers[i].add(image, self._weights[i], gain, rows, part.column)
        for row in self._rows_with_holes:  # of a mosaic that is not a full rectangle
            if band[row].any():
                fill_line(band[row])
            else:
                band[row] = 1

    def _weigh(self, side_weights: tuple[float, float]) -> None:
        """Compute the blending weights.

        Most rows of a band are alike, and share one row of them.
        """
        boxes = [part.pose.bounds(inner=True) for part in self._parts]
        spans = [as_slice(part.patch.v, self._band.v.start) for part in self._parts]
        down = np.zeros((len(self._band.v), len(self._parts)), np.float32)
        across = np.zeros((len(self._parts), self._band.columns), np.float32)
        for i, part in enumerate(self._parts):
            v, u = part.patch.positions()
            down[spans[i], i] = np.minimum(_ramp(v[:, 0], boxes[i][0]), _TALLEST_RAMP_PX)
            across[i, part.columns] = _ramp(u[0], boxes[i][1]) * side_weights[part.pose.side < 0]
        distinct, kinds = np.unique(down, axis=0, return_inverse=True)
        total = np.zeros((len(distinct), self._band.columns), np.float32)
        for i, part in enumerate(self._parts):
            total[:, part.columns] += np.outer(distinct[:, i], across[i, part.columns])
        self._weights = []
        for i, part in enumerate(self._parts):
            own, rows = np.unique(kinds.ravel()[spans[i]], return_inverse=True)
            shares = np.outer(distinct[own, i], across[i, part.columns])
            shares /= total[own, part.columns]
            self._weights.append((shares, rows))
        self._rows_with_holes = np.flatnonzero((total.min(axis=1) == 0)[kinds.ravel()]).tolist()
        self._side_weights = side_weights


def _ramp(positions: Float64, ends: Float64) -> Float32:
    """Measure the distance from the nearer end, less the pixel in which interpolation is poor."""
    inside_px = np.minimum(positions - ends[0], ends[1] - positions)
    beyond = 0.01 / (1 + (3 * np.minimum(inside_px, 0)) ** 4)
    return np.asarray(np.maximum(inside_px - 1, 0) + beyond, np.float32)
