"""How the voxels of a warped volume lie on the fixed grid and on the source."""

import itertools
import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from teravox.volumes import VoxelGrid
from teravox.volumes.planned import Shape
from teravox.volumes.pyramid import binned_shape
from teravox.warping.sampling import TILE
from teravox.warping.transforms import Affine, BSpline, Floats, Step, Sum, Transform, voxel_indices


def voxels_to_mm(of: VoxelGrid, factors: Shape = (1, 1, 1), on: VoxelGrid | None = None) -> Affine:
    """From a grid's binned voxels to the millimetres of a grid with the same outer corner."""
    size_mm = np.multiply(of.voxel_size_um, factors[::-1]) / 1000
    return Affine(np.diag(size_mm), (size_mm - np.divide((on or of).voxel_size_um, 1000)) / 2)


def probes(grid: VoxelGrid, count: int = 7) -> Floats:
    """Voxel positions (n, 3) spread evenly through a grid."""
    return ((voxel_indices((count,) * 3) + 0.5) / count * grid.size - 0.5).reshape(-1, 3)


def continued(transform: Transform, fixed: VoxelGrid) -> Transform:
    """Without the drop to zero at the end of a B-spline, if that lies outside the fixed grid.

    Finer voxels reach up to half a fixed one further out, and would show it as a tear.
    """
    smooth = _smooth(transform)
    faces = np.array([*itertools.product(np.linspace(0, 1, 9), repeat=3)])
    points = voxels_to_mm(fixed)(faces * np.subtract(fixed.size, 1))
    return smooth if np.array_equal(smooth(points), transform(points)) else transform


def _smooth(transform: Transform) -> Transform:
    def smooth(step: Step) -> Step:
        if isinstance(step, Sum):
            return Sum(_smooth(step.first), _smooth(step.second))
        return replace(step, outside="edge") if isinstance(step, BSpline) else step

    return Transform(tuple(map(smooth, transform.steps)))


def tiles_near(
    mask: NDArray[Any], fixed: VoxelGrid, warped: VoxelGrid, margin_um: float
) -> NDArray[np.bool_]:
    """The tiles within a margin, along every axis, of a mask over the fixed grid's extent."""
    near = mask.astype(bool, copy=False)
    for axis, tiles in enumerate(binned_shape(warped.shape, (TILE,) * 3)):
        planes = np.moveaxis(near, axis, 0)
        plane_um = fixed.shape[axis] * fixed.voxel_size_um[2 - axis] / len(planes)
        tile_um = TILE * warped.voxel_size_um[2 - axis]
        spans = [
            (
                math.floor((i * tile_um - margin_um) / plane_um),
                math.ceil(((i + 1) * tile_um + margin_um) / plane_um),
            )
            for i in range(tiles)
        ]
        near = np.stack([planes[max(a, 0) : b].any(axis=0) for a, b in spans], axis)
    return near


def corners(grid: VoxelGrid) -> Floats:
    return voxel_indices((2, 2, 2)).reshape(-1, 3) * grid.size - 0.5
