"""The atlas and the sample as images, and the pair of them that a fit needs."""

import numpy as np

from teravox.arrays import Float64
from teravox.atlas.files.atlases import annotation_name
from teravox.atlas.files.images import annotation_image, corner_aligned, corners_mm, template_image
from teravox.atlas.planned import PlannedAtlas
from teravox.boxes import Box
from teravox.errors import InputError
from teravox.registration.tissue import brain_of_template
from teravox.volumes import VoxelGrid
from teravox.volumes.files import open_volume, read_volume
from teravox.volumes.images import Image
from teravox.volumes.layout import factors_for
from teravox.volumes.pyramid import binned_shape


def template_and_brain(atlas: PlannedAtlas, voxel_mm: float) -> tuple[Image, Image]:
    template = template_image(atlas, voxel_mm)
    if atlas.annotation:
        annotation = annotation_image(atlas)
        share = annotation.with_data(annotation.data > 0).binned(voxel_mm)
        brain = share.with_data(share.data >= 0.5)
    # An annotation of a few regions is no mask of the brain.
    small = brain_of_template(template.binned(np.ptp(template.corners_mm, axis=0).max() / 128))
    if not atlas.annotation or brain.volume_mm3 < 0.6 * small.volume_mm3:
        brain = brain_of_template(template)
    if np.count_nonzero(brain.data) < 1000 or np.ptp(template.data) == 0:
        raise InputError(
            f"{atlas.grid.url or annotation_name(atlas)}: the atlas shows no brain, so its mask "
            "is empty. Give a template that shows the whole brain, 20 voxels wide or more."
        )
    return template, brain


def sample_image(
    url: str, voxel_mm: float, max_voxels: int, box_mm: Float64 | None = None
) -> Image:
    """Read a box of a work volume at the level nearest `voxel_mm` that fits `max_voxels`."""
    volume = open_volume(url)
    low, high = corners_mm(volume.grid)
    wanted_um = 1000 * voxel_mm * np.sqrt(2)
    while True:
        factors = factors_for(volume.grid, wanted_um)
        size_mm = np.multiply(volume.grid.voxel_size_um, factors[::-1]) / 1000
        size = np.array(binned_shape(volume.grid.shape, factors)[::-1])
        ends = (np.array([low, high] if box_mm is None else box_mm) - low) / size_mm
        start = np.clip(np.floor(ends[0]), 0, size - 1).astype(int)
        stop = np.clip(np.ceil(ends[1]), start + 1, size).astype(int)
        if np.prod(stop - start, dtype=float) <= max_voxels:
            break
        wanted_um *= 1.25
    data = volume.read(Box.of((stop - start)[::-1], start[::-1]), factors)
    return Image(data, size_mm, low + (start + 0.5) * size_mm)


def mask_image(url: str, sample: VoxelGrid) -> Image:
    mask = read_volume(url)[0] != 0
    voxel_size_um = np.divide(sample.extent_um, mask.shape[::-1])
    return corner_aligned(sample, mask, voxel_size_um)
