"""Frames into a band of the projection, with linear ramps across every overlap."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from teravox.arrays import Float32, Float64, as_slice
from teravox.tomography.alignment.poses import FramePose, Patch
from teravox.tomography.preprocessing.normalise import fill_line
from teravox.tomography.stitching.footprints import Footprint, footprint
from teravox.tomography.stitching.resampling import FrameResampler, Weights

_TALLEST_RAMP_PX = 256
_DARKEST = np.float32(1e-5)


class Exposure(NamedTuple):
    """A tile's part in one projection."""

    tile: int
    pose: FramePose
    """Where it lies, to within a pixel."""
    share: float
    """Its weight against the others, where they overlap."""


Frame = tuple[Float32, FramePose, float]
"""Transmissions, their exact pose, and the factor with which they add to their exposure."""


class Blender:
    """Blends the exposures of one distance. It keeps its plans for as long as their poses stay."""

    def __init__(self, band: Patch, rows: Mapping[int, range]) -> None:
        """Prepare for images that begin at each tile's entry of `rows` in the frame."""
        self._band, self._rows = band, rows
        self._exposures: Sequence[Exposure] = ()
        self._parts: list[Footprint] = []
        self._resamplers: dict[int, tuple[FramePose, FrameResampler]] = {}
        self._weights: list[Weights] = []
        self._rows_with_holes = list(range(len(band.v)))

    def blend(
        self, exposures: Sequence[Exposure], frames: Iterable[Iterable[Frame]], band: Float32
    ) -> None:
        """Fill the band from the frames of each exposure, all of which must reach it."""
        if exposures != self._exposures:
            self._weigh(exposures)
        band.fill(0)
        is_summed = False
        for i, own in enumerate(frames):
            part = self._parts[i]
            rows = band[as_slice(part.patch.v, self._band.v.start)]
            for image, pose, factor in own:
                is_summed |= factor < 0
                if i not in self._resamplers or self._resamplers[i][0] != pose:
                    first_row = self._rows[part.tile].start
                    self._resamplers[i] = pose, FrameResampler(pose, part.patch, first_row)
                self._resamplers[i][1].add(image, self._weights[i], factor, rows, part.column)
        if is_summed:  # Interpolation in angle overshoots, and a logarithm follows.
            np.maximum(band, _DARKEST, out=band, where=band != 0)
        for row in self._rows_with_holes:  # of a mosaic that is not a full rectangle
            if band[row].any():
                fill_line(band[row])
            else:
                band[row] = 1

    def _weigh(self, exposures: Sequence[Exposure]) -> None:
        """Compute the blending weights.

        Most rows of a band are alike, and share one row of them.
        """
        parts = (footprint(each.tile, each.pose, self._band) for each in exposures)
        self._exposures, self._parts, self._resamplers = exposures, [*filter(None, parts)], {}
        boxes = [part.pose.bounds(inner=True) for part in self._parts]
        spans = [as_slice(part.patch.v, self._band.v.start) for part in self._parts]
        down = np.zeros((len(self._band.v), len(self._parts)), np.float32)
        across = np.zeros((len(self._parts), self._band.columns), np.float32)
        for i, part in enumerate(self._parts):
            v, u = part.patch.positions()
            down[spans[i], i] = np.minimum(_ramp(v[:, 0], boxes[i][0]), _TALLEST_RAMP_PX)
            across[i, part.columns] = _ramp(u[0], boxes[i][1]) * exposures[i].share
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


def _ramp(positions: Float64, ends: Float64) -> Float32:
    """Measure the distance from the nearer end, less the pixel in which interpolation is poor."""
    inside_px = np.minimum(positions - ends[0], ends[1] - positions)
    beyond = 0.01 / (1 + (3 * np.minimum(inside_px, 0)) ** 4)
    return np.asarray(np.maximum(inside_px - 1, 0) + beyond, np.float32)
