"""Regions and labels from the published files alone, which `teravox clean` leaves."""

import numpy as np
from numpy.typing import NDArray
from pydantic import ValidationError

from teravox import storage
from teravox.arrays import Float64
from teravox.atlas import regions
from teravox.atlas.regions import FoundRegion, RegionIndex
from teravox.boxes import Box
from teravox.errors import InputError

INDEX = "annotation/regions.json"
_BLOCK = 128


def read_region_index(public_url: str) -> RegionIndex:
    try:
        return RegionIndex.model_validate_json(storage.read(f"{public_url}/{INDEX}"))
    except (FileNotFoundError, PermissionError):
        raise InputError(
            f"{public_url} has no {INDEX}, so it knows no regions. Run the job with an [atlas] "
            "that has an annotation."
        ) from None
    except ValidationError:
        raise InputError(
            f"{public_url}/{INDEX} is damaged, or from a later Teravox. Use the one that wrote it."
        ) from None


def find_region(public_url: str, text: str) -> FoundRegion:
    """Look up an atlas region in a finished job.

    Args:
        public_url: The path or URL of the job's `public/`.
        text: The region's name, acronym or id.

    Returns:
        Its name, its id and those of its descendants, its bounding box and a point inside it.
        Positions are x, y and z in µm from the atlas's outer corner.

    Raises:
        InputError: If the text names no region or several, or the region has no voxels.
    """
    found = regions.find(read_region_index(public_url), text)
    if found is None:
        raise InputError(
            f"The region {text!r} has no voxels in this atlas's annotation. Name the region that "
            "contains it, or use a finer annotation."
        )
    return found


def ids_at(public_url: str, points_um: Float64) -> NDArray[np.uint32]:
    """Read the region ids at points (n, xyz) from the outer corner; 0 outside the atlas."""
    from teravox.publishing.files import open_precomputed

    annotation = open_precomputed(f"{public_url}/annotation")
    grid = annotation.grids[0]
    indices = np.floor(points_um / grid.voxel_size_um + 1e-9)[:, ::-1]
    inside = np.flatnonzero(((indices >= 0) & (indices < grid.shape)).all(axis=1))
    voxels = indices[inside].astype(int)
    blocks, block_of = np.unique(voxels // _BLOCK, axis=0, return_inverse=True)
    ids = np.zeros(len(indices), np.uint32)
    for number in range(len(blocks)):
        here = block_of.ravel() == number
        low, high = voxels[here].min(axis=0), voxels[here].max(axis=0) + 1
        ids[inside[here]] = annotation.read(Box.of(high - low, low))[tuple((voxels[here] - low).T)]
    return ids
