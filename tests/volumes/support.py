"""Small volumes, and the stages that take them from a file to `public/`."""

import numpy as np
from scipy.ndimage import gaussian_filter

from teravox.boxes import Grid
from teravox.stage import Draft
from teravox.volumes import VoxelGrid
from teravox.volumes.files import create_volume, finalise_volume
from teravox.volumes.planned import PlannedVolume
from tests.support.jobs import run_stages


def noise(shape, dtype="uint16", seed=0):
    """Values over the whole range of the type, so that nothing lossy passes."""
    rng = np.random.default_rng(seed)
    if np.dtype(dtype).kind == "f":
        return rng.normal(0, 100, shape).astype(dtype)
    limits = np.iinfo(dtype)
    return rng.integers(limits.min, limits.max, shape, dtype, endpoint=True)


def texture(shape, seed=0, sigma=1.5):
    """16-bit blobs with slopes of up to some thousand grey levels a voxel."""
    smooth = gaussian_filter(np.random.default_rng(seed).standard_normal(shape, np.float32), sigma)
    return (30000 + 3000 * smooth / smooth.std()).astype(np.uint16)


def block_means(voxels, factors=(2, 2, 2)):
    """The plain twin of the pyramid: exact means of the voxels that each block has."""
    means = voxels.astype(float)
    for axis, factor in enumerate(factors):
        starts = np.arange(0, voxels.shape[axis], factor)
        counts = np.diff(starts, append=voxels.shape[axis])
        means = np.add.reduceat(means, starts, axis) / counts.reshape((-1,) + (1,) * (2 - axis))
    return means


def stored(folder, voxels, voxel_size_um=(10, 10, 10), piece=None, labels=False):
    """An array as the work volume of an earlier stage."""
    grid = VoxelGrid(shape=voxels.shape, voxel_size_um=voxel_size_um)
    piece = piece or (16, *voxels.shape[1:])
    volume = create_volume(str(folder), grid, voxels.dtype, piece, labels)
    for box in Grid(voxels.shape, piece):
        volume.write(box, voxels[box.slices])
    finalise_volume(volume.url)
    return PlannedVolume(**dict(grid), url=volume.url, dtype=voxels.dtype.name)


def draft_in(folder, memory_bytes=2 * 10**9):
    return Draft(f"{folder}/out", memory_bytes)


def run(draft):
    return run_stages(draft.stages)
