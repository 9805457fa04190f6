"""Frames into a band of the projection, with linear ramps across every overlap."""

from collections.abc import Sequence

import numpy as np

from teravox.arrays import Float32, Float64
from teravox.tomography.alignment.poses import Patch
from teravox.tomography.arrays import as_slice
from teravox.tomography.preprocessing.normalise import fill_line
from teravox.tomography.stitching.footprints import Footprint
from teravox.tomography.stitching.resampling import FrameResampler, Weights

_TALLEST_RAMP_PX = 256


class Blender:
    """Joins the pieces of one distance."""

    def __init__(
        self, band: Patch, footprints: Sequence[Footprint], first_rows: Sequence[int]
    ) -> None:
        """Each piece's images begin at its entry of `first_rows` in the frame."""
        self._band, self._footprints = band, footprints
        self._resamplers = [
            FrameResampler(footprint.pose, footprint.patch, first_row)
            for footprint, first_row in zip(footprints, first_rows, strict=True)
        ]
        self._weights: list[Weights] = []
        self._rows_with_holes: list[int] = []
        self._side_weights: tuple[float, float] | None = None

    def start(self, band: Float32, side_weights: tuple[float, float] = (1, 1)) -> None:
        """Empty the band. `side_weights` weighs the view against its opposite."""
        if side_weights != self._side_weights:
            self._weigh(side_weights)
        band.fill(0)

    def add(self, index: int, transmission: Float32, gain: float, band: Float32) -> None:
        footprint = self._footprints[index]
        rows = band[as_slice(footprint.patch.v, self._band.v.start)]
        self._resamplers[index].add(
            transmission, self._weights[index], gain, rows, footprint.column
        )

    def finish(self, band: Float32) -> None:
        """Close the holes of a mosaic that is not a full rectangle."""
        for row in self._rows_with_holes:
            if band[row].any():
                fill_line(band[row])
            else:
                band[row] = 1

    def _weigh(self, side_weights: tuple[float, float]) -> None:
        """Most rows of a band are weighted alike, and share one row of weights."""
        boxes = [footprint.pose.bounds(inner=True) for footprint in self._footprints]
        spans = [as_slice(footprint.patch.v, self._band.v.start) for footprint in self._footprints]
        down = np.zeros((len(self._band.v), len(self._footprints)), np.float32)
        across = np.zeros((len(self._footprints), self._band.columns), np.float32)
        for i, footprint in enumerate(self._footprints):
            v, u = footprint.patch.positions()
            down[spans[i], i] = np.minimum(_ramp(v[:, 0], boxes[i][0]), _TALLEST_RAMP_PX)
            across[i, footprint.columns] = (
                _ramp(u[0], boxes[i][1]) * side_weights[footprint.pose.side < 0]
            )
        distinct, kinds = np.unique(down, axis=0, return_inverse=True)
        total = np.zeros((len(distinct), self._band.columns), np.float32)
        for i, footprint in enumerate(self._footprints):
            total[:, footprint.columns] += np.outer(distinct[:, i], across[i, footprint.columns])
        self._weights = []
        for i, footprint in enumerate(self._footprints):
            own, rows = np.unique(kinds.ravel()[spans[i]], return_inverse=True)
            shares = np.outer(distinct[own, i], across[i, footprint.columns])
            shares /= total[own, footprint.columns]
            self._weights.append((shares, rows))
        self._rows_with_holes = np.flatnonzero((total.min(axis=1) == 0)[kinds.ravel()]).tolist()
        self._side_weights = side_weights


def _ramp(positions: Float64, ends: Float64) -> Float32:
    """The distance from the nearer end, less the pixel in which interpolation has to guess."""
    inside_px = np.minimum(positions - ends[0], ends[1] - positions)
    beyond = 0.01 / (1 + (3 * np.minimum(inside_px, 0)) ** 4)
    return np.asarray(np.maximum(inside_px - 1, 0) + beyond, np.float32)
