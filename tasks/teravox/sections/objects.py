"""Points and segmented objects in atlas space, and how many of them each region holds."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import ndimage

from teravox.sections.atlas import Atlas, Labels, Region
from teravox.sections.bending import flattened
from teravox.sections.geometry import to_atlas, vectors
from teravox.sections.maps import cut, laid_over
from teravox.sections.series import Section
from teravox.sections.targets import Points, Target

Tally = NDArray[np.float64]
"""For each region of the palette: points, objects, and the mm² of the region, of its part on
sections that have a mask, and of the objects in it."""

_BAND_ROWS = 256


def located(section: Section, fractions: ArrayLike) -> Points:
    """Atlas voxels of places on a section's image, with its markers applied."""
    assert section.anchoring is not None
    return to_atlas(section.anchoring, flattened(section, fractions))


def frame_area_mm2(section: Section, target: Target) -> float:
    assert section.anchoring is not None
    _, u, v = vectors(section.anchoring) * target.voxel_size_um / 1000
    return float(np.linalg.norm(np.cross(u, v)))


def find_objects(mask: NDArray[np.bool_]) -> tuple[Points, NDArray[np.float64]]:
    """The centroid (x, y) and size of each group of pixels that touch, if only at a corner."""
    labels, count = ndimage.label(mask, np.ones((3, 3)))
    sums = np.zeros((3, count + 1))
    for top in range(0, len(mask), _BAND_ROWS):
        rows, columns = np.nonzero(mask[top : top + _BAND_ROWS])
        rows += top
        for total, weights in zip(sums, (columns, rows, None), strict=True):
            total += np.bincount(labels[rows, columns], weights, count + 1)
    return (sums[:2, 1:] / sums[2, 1:]).T, sums[2, 1:]


def areas_mm2(section: Section, atlas: Atlas, mask: NDArray[np.bool_] | None) -> Points:
    """Of each region on a section (first row), and of the objects within it (second row)."""
    assert atlas.labels is not None
    assert section.anchoring is not None
    size = None if mask is None else (mask.shape[1], mask.shape[0])
    regions = laid_over(cut(atlas.labels, atlas.target, section.anchoring), section, size)
    pixels = np.zeros((2, len(atlas.palette)))
    for top in range(0, len(regions), _BAND_ROWS):
        band = regions[top : top + _BAND_ROWS]
        pixels[0] += np.bincount(band.ravel(), minlength=len(atlas.palette))
        if mask is not None:
            pixels[1] += np.bincount(
                band[mask[top : top + _BAND_ROWS]], minlength=len(atlas.palette)
            )
    return pixels * (frame_area_mm2(section, atlas.target) / regions.size)


def measure(
    section: Section, atlas: Atlas, fractions: Points, mask: NDArray[np.bool_] | None
) -> dict[str, NDArray[np.float64]]:
    """The `points` at `fractions`, the `objects` of the mask, and the `tally` of both.

    Columns are x and y on the image, x, y and z in the atlas, the region's row in the palette,
    and for objects the area in µm².
    """

    def placed(places: Points, size: tuple[int, int]) -> Points:
        voxels = located(section, places)
        return np.column_stack([places * size, voxels, atlas.regions_at(voxels)])

    points, objects = placed(fractions, section.size or (1, 1)), np.zeros((0, 7))
    if mask is not None:
        (height, width), (centroids, pixels) = mask.shape, find_objects(mask)
        areas_um2 = pixels * frame_area_mm2(section, atlas.target) * 1e6 / mask.size
        objects = np.column_stack([placed(centroids / (width, height), (width, height)), areas_um2])
    counts = [
        np.bincount(one[:, 5].astype(int), minlength=len(atlas.palette))
        for one in (points, objects)
    ]
    area, covered = areas_mm2(section, atlas, mask)
    tally = np.column_stack([*counts, area, area * (mask is not None), covered])
    return {"points": points, "objects": objects, "tally": tally}


def with_subregions(tally: Tally, palette: Sequence[Region]) -> Tally:
    """Each region's own figures, and those of all below it in the hierarchy."""
    rows = {region.id: row for row, region in enumerate(palette)}
    totals = tally.copy()
    for row in np.flatnonzero(tally.any(axis=1)).tolist():
        parent = palette[row].parent
        while parent and parent in rows:
            totals[rows[parent]] += tally[row]
            parent = palette[rows[parent]].parent
    return totals


REGION_COLUMNS = (
    "id",
    "name",
    "acronym",
    "points",
    "objects",
    "area_mm2",
    "object_area_mm2",
    "load",
)


def region_rows(tally: Tally, palette: Sequence[Region]) -> Iterator[tuple[str | float, ...]]:
    """`REGION_COLUMNS` of the regions that were cut. Load is the share that objects cover."""
    for row in np.flatnonzero(tally.any(axis=1)).tolist():
        region, (points, objects, area, masked, covered) = palette[row], tally[row]
        sizes = (float(f"{size:.6g}") for size in (area, covered))
        load = float(f"{covered / masked:.6g}") if masked else ""
        yield region.id, region.name, region.acronym, int(points), int(objects), *sizes, load


def meshview(voxels: Points, regions: Labels, palette: Sequence[Region]) -> list[dict[str, Any]]:
    """MeshView's point clouds, one for each region."""
    clouds = []
    for index, row in enumerate(np.unique(regions)):
        inside, region = voxels[regions == row], palette[row]
        cloud = {"idx": index, "count": len(inside), "name": region.name}
        colour = dict(zip("rgb", region.colour, strict=True))
        clouds.append(cloud | colour | {"triplets": inside.round(3).ravel().tolist()})
    return clouds
