"""The layout of a work volume: the pieces that tasks write, and its binned levels."""

import math
from typing import Any, Literal

import numpy as np

from teravox.frozen import Frozen, Versioned
from teravox.volumes.planned import Shape, VoxelGrid
from teravox.volumes.pyramid import binned_shape

_CHUNK = (16, 128, 128)
_LARGEST_SHARD = (1024, 4096, 4096)
_OVERVIEW_VOXELS = 2**21


class WorkLayout(Frozen):
    format_version: Literal[1, 2] = 2
    grid: VoxelGrid
    dtype: str
    piece: Shape
    """What one task writes. Each side is a power of two, or the whole extent."""
    labels: bool = False
    codecs: tuple[dict[str, Any], ...] | None = None
    """Those of a chunk, as in each level's `zarr.json`. Version 1 has neither this nor `name`."""
    name: str | None = None
    """What tells its chunks from those of another volume."""

    def levels(self) -> list[Shape]:
        """List the binning factors of each stored level.

        No level bins across pieces, so the levels of a volume that is written in slabs of 8 have
        slices of at most 8, and readers bin those further.
        """
        limits = [
            piece & -piece if piece < extent else 1 << (extent - 1).bit_length()
            for piece, extent in zip(self.piece, self.grid.shape, strict=True)
        ]
        levels, size_um = [(1, 1, 1)], min(self.grid.voxel_size_um)
        while math.prod(binned_shape(self.grid.shape, levels[-1])) > _OVERVIEW_VOXELS:
            if list(levels[-1]) == limits:
                break
            size_um *= 2
            z, y, x = map(min, factors_for(self.grid, 1.4 * size_um), limits)  # the nearest
            if (z, y, x) != levels[-1]:
                levels.append((z, y, x))
        return list(levels)

    def shard_and_chunk(self, factors: Shape) -> tuple[Shape, Shape]:
        shard, chunk = [], []
        for axis, factor in enumerate(factors):
            extent, side = self.grid.shape[axis], -(-self.piece[axis] // factor)
            if self.piece[axis] < extent:
                shard.append(math.gcd(side, _LARGEST_SHARD[axis]))
                chunk.append(min(shard[-1], _CHUNK[axis]))
            else:
                chunk.append(min(-(-extent // factor), _CHUNK[axis]))
                chunks = -(-extent // (factor * chunk[-1]))
                shard.append(chunk[-1] * min(chunks, _LARGEST_SHARD[axis] // _CHUNK[axis]))
        return tuple(shard), tuple(chunk)

    def overview_factors(self) -> Shape:
        return factors_within(self.grid, min(self.grid.voxel_size_um), _OVERVIEW_VOXELS)

    def writing_bytes(self) -> int:
        """Estimate the memory for writing a piece, without the piece itself."""
        voxels = math.prod(map(min, self.piece, self.grid.shape))
        reductions = [math.prod(level) for level in self.levels()[1:3]]
        return sum(voxels // by for by in reductions) * np.dtype(self.dtype).itemsize


class VolumeMetadata(Versioned):
    """What is known of a volume once it is complete."""

    grid: VoxelGrid
    dtype: str
    window: tuple[float, float]
    """The grey values to show as black and white."""
    value_range: tuple[float, float] | None = None
    """What grey 0 and grey 65535 stand for, where a grey value is not the quantity itself."""

    def result(self) -> dict[str, Any]:
        return {
            "range": list(self.value_range or (0, 65535)),
            "size": list(self.grid.size),
            "voxel_size_um": list(self.grid.voxel_size_um),
            "dtype": self.dtype,
            "window": list(self.window),
        }


def factors_for(grid: VoxelGrid, voxel_size_um: float) -> Shape:
    """Return the largest binning, in powers of two, that gives voxels no coarser than asked."""
    ratios = (voxel_size_um / size for size in grid.voxel_size_um[::-1])
    return tuple(2 ** max(0, math.floor(math.log2(ratio) + 1e-6)) for ratio in ratios)


def factors_within(grid: VoxelGrid, voxel_size_um: float, max_voxels: int) -> Shape:
    """Return `factors_for`, raised until at most `max_voxels` are left."""
    while math.prod(binned_shape(grid.shape, factors_for(grid, voxel_size_um))) > max_voxels > 0:
        voxel_size_um *= 2**0.25
    return factors_for(grid, voxel_size_um)
