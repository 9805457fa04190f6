"""Resampling a block of output voxels, tile by tile, from the part of the source that it needs."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from teravox.arrays import Float64
from teravox.boxes import Box
from teravox.errors import InputError
from teravox.volumes.planned import Shape
from teravox.volumes.pyramid import Voxels, binned_shape
from teravox.warping import sampling
from teravox.warping.lattice import Lattice, exact_lattice, sample_lattice
from teravox.warping.sampling import TILE
from teravox.warping.transforms import Transform

Interpolation = Literal["linear", "cubic", "nearest"]
SourceReader = Callable[[Voxels, Box, NDArray[np.int64]], None]
"""Reads source voxels into an array that covers a box: at least those within any of the bounds (n,
start or stop, zyx).
"""

# In the spline's prefilter, an edge's effect decays by 0.268 a voxel: to 1e-5 over nine.
HALO = {"nearest": 1, "linear": 1, "cubic": 11}


@dataclass(frozen=True)
class VolumeResampler:
    to_source: Transform
    """From output voxels to those of the binned source, both as x, y, z."""
    extent: tuple[float, ...]
    """The source's shape in binned voxels, of which the last may be a fraction."""
    dtype: np.dtype[Any]
    interpolation: Interpolation
    fill: SourceReader
    window_bytes: int
    """The most that is loaded at once."""

    @property
    def whole(self) -> Box:
        return Box.of([math.ceil(length) for length in self.extent])

    def bounds(self, lattice: Lattice) -> tuple[NDArray[np.int64], NDArray[np.bool_]]:
        """Return each tile's source bounds with their halo, and whether it overlaps the source."""
        lowest, highest = lattice.lowest[..., ::-1], lattice.highest[..., ::-1]
        touches = ((highest >= -0.5) & (lowest < np.subtract(self.extent, 0.5))).all(axis=-1)
        halo = HALO[self.interpolation]
        bounds = np.floor(np.stack([lowest - halo, highest + halo + 2], axis=-2))
        bounds = bounds.clip(-halo, np.add(self.whole.stop, halo))
        return bounds.astype(np.int64), np.asarray(touches)

    def load(
        self, bounds: NDArray[np.int64], memory: Voxels | None = None
    ) -> "SourceWindow | None":
        """Load the window around some tiles' bounds; None if it is too large."""
        start, stop = bounds[:, 0].min(axis=0), bounds[:, 1].max(axis=0)
        box = Box(tuple((start - (0, 0, 1)).tolist()), tuple(stop.tolist()))  # a spare first voxel
        if box.size * voxel_bytes(self.dtype, self.interpolation) > self.window_bytes:
            return None
        size = box.size * self.dtype.itemsize
        memory = np.empty(size, np.uint8) if memory is None else memory[:size]
        voxels, stored = memory.view(self.dtype).reshape(box.shape), box & self.whole
        if self.interpolation == "cubic":
            bounds = np.array([[stored.start, stored.stop]])
        self.fill(voxels[stored.within(box)], stored, bounds.clip(stored.start, stored.stop))
        _mirror(voxels, box, self.whole)
        return SourceWindow(_coefficients(voxels) if self.interpolation == "cubic" else voxels, box)

    def sample(self, window: "SourceWindow", nodes: Float64, step: int) -> Voxels:
        corner = np.array(window.box.start[::-1], float)
        # As in ITK, a volume ends half a voxel beyond its outer centres.
        limits = np.array([(0, 0, 0), self.extent[::-1]]) - 0.5 - corner
        out = np.empty((TILE,) * 3, window.voxels.dtype)
        getattr(sampling, self.interpolation)(window.voxels, nodes - corner, step, limits, out)
        if out.dtype != self.dtype and self.dtype.kind != "f":
            out = np.rint(out).clip(np.iinfo(self.dtype).min, np.iinfo(self.dtype).max)
        return out.astype(self.dtype, copy=False)


@dataclass(frozen=True)
class SourceWindow:
    voxels: Voxels
    box: Box


class OutputBlock:
    """Output voxels whose source has been loaded. Tiles may be taken by several threads."""

    def __init__(
        self,
        resampler: VolumeResampler,
        box: Box,
        wanted: NDArray[np.bool_] | None,
        memory: Voxels | None,
    ) -> None:
        """Load the source of the `wanted` tiles into `memory`, which holds `window_bytes`."""
        self._resampler, self._box = resampler, box
        tiles = binned_shape(box.shape, (TILE,) * 3)
        self._lattice = sample_lattice(resampler.to_source, box.start, tiles)
        self._bounds, touches = resampler.bounds(self._lattice)
        self._wanted = np.ones(tiles, bool) if wanted is None else wanted
        self._touches = touches & self._wanted
        needed = self._bounds[self._touches]
        self._window = resampler.load(needed, memory) if len(needed) else None

    def tile(self, box: Box) -> Voxels | None:
        """Resample a tile; None if it is not wanted, or lies outside the source."""
        index = tuple((a - b) // TILE for a, b in zip(box.start, self._box.start, strict=True))
        if not self._wanted[index]:
            return None
        lattice, at = self._lattice, index
        bounds, touches, window = self._bounds[index], self._touches[index], self._window
        if not lattice.is_exact[index]:
            lattice, at = exact_lattice(self._resampler.to_source, box.start), (0, 0, 0)
            loaded, (bounds, touches) = bounds, (of[at] for of in self._resampler.bounds(lattice))
            is_loaded = (bounds[0] >= loaded[0]).all() and (bounds[1] <= loaded[1]).all()
            window = window if is_loaded and self._touches[index] else None
        if not touches:
            return None
        window = window or self._resampler.load(bounds[None])
        if window is None:
            raise InputError(
                f"The transform spreads the 64³ voxels at {box.start[::-1]} over "
                f"{tuple(np.diff(bounds, axis=0)[0, ::-1].tolist())} of the source, more than a "
                "worker holds. Check the transform and its unit, or give more --memory."
            )
        tile = self._resampler.sample(window, lattice.of_tile(at), lattice.step)
        return tile[Box.of(box.shape).slices]


def voxel_bytes(dtype: np.dtype[Any], interpolation: Interpolation) -> int:
    """Return the memory per voxel of a source window."""
    spline_bytes = np.result_type(dtype, np.float32).itemsize
    return dtype.itemsize + spline_bytes * (interpolation == "cubic")


def _mirror(voxels: Voxels, box: Box, whole: Box) -> None:
    """Fill what lies beyond the source with its mirror image, as elastix's interpolator does."""
    stored = box & whole
    for axis, count in enumerate(whole.stop):
        planes, period = np.moveaxis(voxels, axis, 0), max(1, 2 * count - 2)
        for i in (*range(box.start[axis], 0), *range(count, box.stop[axis])):
            image = np.clip(min(i % period, -i % period), stored.start[axis], stored.stop[axis] - 1)
            planes[i - box.start[axis]] = planes[image - box.start[axis]]


def _coefficients(voxels: Voxels) -> Voxels:
    coefficients = voxels.astype(np.result_type(voxels.dtype, np.float32))
    sampling.prefilter(coefficients)
    return coefficients


def source_factors(jacobians: Float64) -> Shape:
    """Choose the source's binning (z, y, x) from Jacobians (n, source axis, output axis).

    Up to twice as coarse an output is left to the interpolation, as in transformix. Beyond that,
    binning leaves steps of one to two voxels, over which linear interpolation blurs the rest.
    """
    strides = np.median(np.linalg.norm(jacobians, axis=-1), axis=0)[::-1]
    return tuple(2 ** int(math.log2(1.1 * stride)) if stride > 2.2 else 1 for stride in strides)
