"""How the voxels of a warped volume map to the fixed grid and to the source."""

import itertools
import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from teravox.arrays import Float64
from teravox.volumes import VoxelGrid
from teravox.volumes.planned import Shape
from teravox.volumes.pyramid import binned_shape
from teravox.warping.sampling import TILE
from teravox.warping.transforms import Affine, BSpline, Step, Sum, Transform, voxel_indices


def voxels_to_mm(of: VoxelGrid, factors: Shape = (1, 1, 1), on: VoxelGrid | None = None) -> Affine:
    """Map a grid's binned voxels to the millimetres of a grid with the same outer corner."""
    size_mm = np.multiply(of.voxel_size_um, factors[::-1]) / 1000
    return Affine(np.diag(size_mm), (size_mm - np.divide((on or of).voxel_size_um, 1000)) / 2)


def sample_points(grid: VoxelGrid, count: int = 7) -> Float64:
    """Spread voxel positions (n, 3) evenly through a grid."""
    return ((voxel_indices((count,) * 3) + 0.5) / count * grid.size - 0.5).reshape(-1, 3)


def extrapolated(transform: Transform, fixed: VoxelGrid) -> Transform:
    """Remove the drop to zero at the end of a B-spline, if that lies outside the fixed grid.

    Finer voxels reach up to half a fixed one further out, and would show it as a tear.
    """
    smooth = with_edge_extension(transform)
    faces = np.array([*itertools.product(np.linspace(0, 1, 9), repeat=3)])
    points = voxels_to_mm(fixed)(faces * np.subtract(fixed.size, 1))
    return smooth if np.array_equal(smooth(points), transform(points)) else transform


def with_edge_extension(transform: Transform) -> Transform:
    """Let every B-spline go on smoothly beyond its knots."""

    def smooth(step: Step) -> Step:
        if isinstance(step, Sum):
            return Sum(with_edge_extension(step.first), with_edge_extension(step.second))
        return replace(step, outside="edge") if isinstance(step, BSpline) else step

    return Transform(tuple(map(smooth, transform.steps)))


def tiles_near(
    mask: NDArray[Any], fixed: VoxelGrid, warped: VoxelGrid, margin_um: float
) -> NDArray[np.bool_]:
    """Mark the tiles within a margin, along every axis, of a mask over the fixed grid."""
    near = mask.astype(bool, copy=False)
    for axis, tiles in enumerate(binned_shape(warped.shape, (TILE,) * 3)):
        planes = np.moveaxis(near, axis, 0)
        plane_um = fixed.shape[axis] * fixed.voxel_size_um[2 - axis] / len(planes)
        tile_um = TILE * warped.voxel_size_um[2 - axis]
        starts = [math.floor((i * tile_um - margin_um) / plane_um) for i in range(tiles)]
        stops = [math.ceil(((i + 1) * tile_um + margin_um) / plane_um) for i in range(tiles)]
        spans = zip(starts, stops, strict=True)
        near = np.stack([planes[max(a, 0) : b].any(axis=0) for a, b in spans], axis)
    return near


def corners(grid: VoxelGrid) -> Float64:
    return voxel_indices((2, 2, 2)).reshape(-1, 3) * grid.size - 0.5
