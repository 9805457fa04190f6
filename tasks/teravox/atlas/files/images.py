"""The template and the annotation as images in millimetres."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from teravox.arrays import Float64
from teravox.atlas.files.atlases import read_annotation, read_template
from teravox.atlas.planned import PlannedAtlas
from teravox.volumes import VoxelGrid
from teravox.volumes.images import Image
from teravox.volumes.orientation import reoriented


def corners_mm(grid: VoxelGrid) -> Float64:
    voxel_mm = np.array(grid.voxel_size_um) / 1000
    return np.array([-voxel_mm / 2, (np.array(grid.size) - 0.5) * voxel_mm])


def corner_aligned(grid: VoxelGrid, data: NDArray[Any], voxel_size_um: Any) -> Image:
    """Wrap voxels of any size as an image that shares a grid's outer corner and millimetres."""
    voxel_mm = np.array(voxel_size_um) / 1000
    return Image(data, voxel_mm, corners_mm(grid)[0] + voxel_mm / 2)


def annotation_image(atlas: PlannedAtlas, space: VoxelGrid | None = None) -> Image:
    """Read the annotation on the axes of the template, whatever the order of its own file."""
    ids, own, main = read_annotation(atlas), atlas.annotation, atlas.grid
    assert own is not None
    if own.orientation and main.orientation and own.orientation != main.orientation:
        ids = np.ascontiguousarray(reoriented(ids, own.orientation, main.orientation))
    return corner_aligned(space or main, ids, atlas.annotation_grid.voxel_size_um)


def template_image(atlas: PlannedAtlas, voxel_mm: float, space: VoxelGrid | None = None) -> Image:
    """Read the template, binned to voxels no coarser than `voxel_mm`."""
    template = corner_aligned(space or atlas.grid, read_template(atlas), atlas.grid.voxel_size_um)
    return template.binned(voxel_mm)
