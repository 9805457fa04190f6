"""Virtual sections of a published volume, which read only the chunks near their plane."""

from itertools import product

import numpy as np
from scipy import ndimage

from teravox.arrays import Float32
from teravox.boxes import Box
from teravox.parallel import in_threads
from teravox.publishing.files import open_precomputed
from teravox.sections.geometry import pixel_centres, to_atlas, vectors
from teravox.sections.records import along_axes_um
from teravox.sections.series import Anchoring
from teravox.sections.targets import TargetAtlas

_TILE_PX = 128


def virtual_section(
    url: str, orientation: str, target: TargetAtlas, anchoring: Anchoring, longest_px: int = 900
) -> Float32:
    """Resample the plane of an anchoring from the pyramid level nearest to its pixel size."""
    volume = open_precomputed(url)
    edges_um = np.linalg.norm(vectors(anchoring)[1:] * target.voxel_size_um, axis=1)
    pixel_um = edges_um.max() / longest_px
    width, height = np.maximum(1, np.round(edges_um / pixel_um)).astype(int)
    misfits = [abs(np.log(min(grid.voxel_size_um) / pixel_um)) for grid in volume.grids]
    level = int(np.argmin(misfits))
    grid = volume.grids[level]
    points = to_atlas(anchoring, pixel_centres(width, height))
    points_um = along_axes_um(points, target, orientation)
    voxels = (points_um / grid.voxel_size_um - 0.5)[..., ::-1]
    image = np.zeros((height, width), dtype=np.float32)

    def fill(corner: tuple[int, int]) -> None:
        tile = tuple(slice(start, start + _TILE_PX) for start in corner)
        within = (voxels[tile] >= -0.5) & (voxels[tile] <= np.array(grid.shape) - 0.5)
        if (inside := within.all(axis=-1)).any():
            wanted = voxels[tile][inside]
            start = np.maximum(np.floor(wanted.min(axis=0)), 0).astype(int)
            stop = np.minimum(np.floor(wanted.max(axis=0)) + 2, grid.shape).astype(int)
            near = volume.read(Box(tuple(start.tolist()), tuple(stop.tolist())), level)
            image[tile][inside] = ndimage.map_coordinates(
                near, (wanted - start).T, np.float32, order=1, mode="nearest"
            )

    corners = product(range(0, height, _TILE_PX), range(0, width, _TILE_PX))
    list(in_threads(fill, corners, threads=4))
    return image
