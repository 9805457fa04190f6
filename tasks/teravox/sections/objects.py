"""Points and segmented objects in atlas space, and how many of them each region holds."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import ndimage

from teravox.arrays import Float64
from teravox.sections.atlas import Atlas, Labels, Palette
from teravox.sections.geometry import to_atlas, vectors
from teravox.sections.maps import section_map
from teravox.sections.nonlinear import image_to_plane
from teravox.sections.series import SerialSection
from teravox.sections.targets import Points, TargetAtlas

RegionTotals = Float64
"""For each region of the palette: points, objects, and the mm² of the region, of its part on
sections that have a mask, and of the objects in it."""

_BAND_ROWS = 256


def atlas_voxels(section: SerialSection, fractions: ArrayLike) -> Points:
    """Map positions on a section's image to atlas voxels, with its markers applied."""
    return to_atlas(section.known_anchoring, image_to_plane(section, fractions))


def frame_area_mm2(section: SerialSection, target: TargetAtlas) -> float:
    _, u, v = vectors(section.known_anchoring) * target.voxel_size_um / 1000
    return float(np.linalg.norm(np.cross(u, v)))


def find_objects(mask: NDArray[np.bool_]) -> tuple[Points, Float64]:
    """Measure the centroid (x, y) and pixel count of each 8-connected component."""
    labels, count = ndimage.label(mask, np.ones((3, 3)))
    sums = np.zeros((3, count + 1))
    for top in range(0, len(mask), _BAND_ROWS):
        rows, columns = np.nonzero(mask[top : top + _BAND_ROWS])
        rows += top
        for total, weights in zip(sums, (columns, rows, None), strict=True):
            total += np.bincount(labels[rows, columns], weights, count + 1)
    return (sums[:2, 1:] / sums[2, 1:]).T, sums[2, 1:]


def areas_mm2(section: SerialSection, atlas: Atlas, mask: NDArray[np.bool_] | None) -> Points:
    """Measure each region's area on a section (first row), and that of its objects (second)."""
    assert atlas.labels is not None
    size = None if mask is None else (mask.shape[1], mask.shape[0])
    regions = section_map(atlas.labels, atlas.target, section, size)
    count = len(atlas.palette)
    pixels = np.zeros((2, count))
    for top in range(0, len(regions), _BAND_ROWS):
        band = regions[top : top + _BAND_ROWS]
        pixels[0] += np.bincount(band.ravel(), minlength=count)
        if mask is not None:
            pixels[1] += np.bincount(band[mask[top : top + _BAND_ROWS]], minlength=count)
    return pixels * (frame_area_mm2(section, atlas.target) / regions.size)


def measure(
    section: SerialSection, atlas: Atlas, fractions: Points, mask: NDArray[np.bool_] | None
) -> dict[str, Float64]:
    """Locate the `points` at `fractions` and the `objects` of the mask, and `tally` both.

    Columns are x and y on the image, x, y and z in the atlas, the region's row in the palette,
    and for objects the area in µm².
    """

    def locate(positions: Points, size: tuple[int, int]) -> Points:
        voxels = atlas_voxels(section, positions)
        return np.column_stack([positions * size, voxels, atlas.regions_at(voxels)])

    points, objects = locate(fractions, section.size or (1, 1)), np.zeros((0, 7))
    if mask is not None:
        (height, width), (centroids, pixels) = mask.shape, find_objects(mask)
        areas_um2 = pixels * frame_area_mm2(section, atlas.target) * 1e6 / mask.size
        objects = np.column_stack([locate(centroids / (width, height), (width, height)), areas_um2])
    regions = (one[:, 5].astype(int) for one in (points, objects))
    counts = [np.bincount(rows, minlength=len(atlas.palette)) for rows in regions]
    area, covered = areas_mm2(section, atlas, mask)
    tally = np.column_stack([*counts, area, area * (mask is not None), covered])
    return {"points": points, "objects": objects, "tally": tally}


def with_subregions(tally: RegionTotals, palette: Palette) -> RegionTotals:
    """Add to each region's totals those of its descendants."""
    rows = {region.id: row for row, region in enumerate(palette)}
    totals = tally.copy()
    for row in np.flatnonzero(tally.any(axis=1)).tolist():
        parent = palette[row].parent
        while parent and parent in rows:
            totals[rows[parent]] += tally[row]
            parent = palette[rows[parent]].parent
    return totals


_MEASURES = ("points", "objects", "area_mm2", "object_area_mm2", "load")
REGION_COLUMNS = ("id", "name", "acronym", *_MEASURES)


def region_rows(tally: RegionTotals, palette: Palette) -> Iterator[tuple[str | float, ...]]:
    """Yield `REGION_COLUMNS` of the regions that were cut. Load is the share objects cover."""
    for row in np.flatnonzero(tally.any(axis=1)).tolist():
        region, (points, objects, area, masked, covered) = palette[row], tally[row]
        sizes = (float(f"{size:.6g}") for size in (area, covered))
        load = float(f"{covered / masked:.6g}") if masked else ""
        yield region.id, region.name, region.acronym, int(points), int(objects), *sizes, load


def meshview(voxels: Points, regions: Labels, palette: Palette) -> list[dict[str, Any]]:
    """Group points into MeshView's point clouds, one for each region."""
    clouds = []
    for index, row in enumerate(np.unique(regions)):
        inside, region = voxels[regions == row], palette[row]
        cloud = {"idx": index, "count": len(inside), "name": region.name}
        colour = dict(zip("rgb", region.rgb, strict=True))
        clouds.append(cloud | colour | {"triplets": inside.round(3).ravel().tolist()})
    return clouds
