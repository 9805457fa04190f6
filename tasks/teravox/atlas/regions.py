"""Where an atlas's regions lie, and how a viewer finds them."""

from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from teravox.atlas.ontology import Ontology, Region
from teravox.frozen import Frozen, Versioned
from teravox.volumes.images import Image, distance_to
from teravox.volumes.planned import Xyz

_INTERIOR_SEARCH_VOXELS = 12**3
"""A region is subsampled to about this many voxels to find a point deep inside it."""


class RegionExtent(Frozen):
    """Micrometres from the atlas's outer corner, which every layer in its space shares."""

    box_um: tuple[Xyz, Xyz]
    point_um: Xyz
    voxels: int


class RegionIndex(Versioned):
    """`regions.json`: the ontology, and the extent of each id that the annotation holds."""

    regions: tuple[Region, ...]
    places: dict[int, RegionExtent]


class FoundRegion(Frozen):
    """A region with all that it contains. Micrometres count from the atlas's outer corner."""

    name: str
    ids: tuple[int, ...]
    """The region's own, then those of its descendants that have voxels."""
    box_um: tuple[Xyz, Xyz]
    point_um: Xyz
    """The centre of one of its voxels."""


def region_ids(annotation: NDArray[np.uint32]) -> NDArray[np.uint32]:
    """List the ids that occur, in order. Sorting only the starts of runs is much faster."""
    starts = (plane[np.diff(plane, axis=1, prepend=~plane[:, :1]) != 0] for plane in annotation)
    return np.unique(np.concatenate([np.unique(ids) for ids in starts]))


def relabel_sequential(annotation: NDArray[np.uint32]) -> tuple[NDArray[np.uint32], NDArray[Any]]:
    """Return the ids, 0 first, and each voxel's index among them."""
    ids = np.union1d(region_ids(annotation), [0]).astype(np.uint32)
    numbers = np.empty(annotation.shape, np.min_scalar_type(len(ids)))
    for plane, out in zip(annotation, numbers, strict=True):
        out[...] = np.searchsorted(ids, plane)
    return ids, numbers


def region_extents(annotation: Image) -> dict[int, RegionExtent]:
    ids, numbers = relabel_sequential(annotation.data)
    voxel_um = annotation.voxel_mm * 1000
    found = {}
    for number, box in enumerate(ndimage.find_objects(numbers), 1):
        mask = numbers[box] == number
        corners = np.array([(span.start, span.stop) for span in box[::-1]]).T
        point = corners[0] + _interior_voxel(mask)[::-1] + 0.5
        found[int(ids[number])] = RegionExtent(
            box_um=(corners * voxel_um).round(6).tolist(),
            point_um=(point * voxel_um).round(6).tolist(),
            voxels=int(np.count_nonzero(mask)),
        )
    return found


def _interior_voxel(mask: NDArray[np.bool_]) -> NDArray[np.intp]:
    """Find the voxel farthest from the surface. A paired region's centroid lies outside it."""
    step = max(1, int(np.cbrt(mask.size / (8 * _INTERIOR_SEARCH_VOXELS))))
    while not (subsampled := mask[::step, ::step, ::step]).any():
        step //= 2
    depth = distance_to(~np.pad(subsampled, 1))
    return (np.array(np.unravel_index(depth.argmax(), depth.shape)) - 1) * step


def find(index: RegionIndex, text: str) -> FoundRegion | None:
    """Look up a region by name, acronym or id; None if it has no voxels."""
    ontology = Ontology(index.regions, "The atlas")
    region = ontology.find(text)
    parts = {id: index.places[id] for id in ontology.descendants(region.id) if id in index.places}
    if not parts:
        return None
    boxes = np.array([part.box_um for part in parts.values()])
    return FoundRegion(
        name=region.name,
        ids=tuple(dict.fromkeys([region.id, *parts])),
        box_um=(boxes[:, 0].min(axis=0).tolist(), boxes[:, 1].max(axis=0).tolist()),
        point_um=max(parts.values(), key=lambda part: part.voxels).point_um,
    )


def with_ancestors(ontology: Ontology, ids: Iterable[int]) -> list[Region]:
    """List the regions and all their ancestors, in the ontology's order."""
    wanted = {member for id in ids if id for member in ontology.lineage(id)}
    return [region for region in ontology.regions if region.id in wanted]


def segment_properties(ontology: Ontology, ids: Iterable[int]) -> dict[str, Any]:
    """Build Neuroglancer's segment properties. It searches by prefix, so names come first.

    A region is tagged with its acronym and those of its ancestors, so that `#HPF` lists the
    hippocampal formation and all in it.
    """
    regions = with_ancestors(ontology, ids)
    labels = [f"{r.name} ({r.acronym})" if r.acronym else r.name for r in regions]
    properties: list[dict[str, Any]] = [{"id": "label", "type": "label", "values": labels}]
    if tagged := [region for region in regions if region.acronym]:
        numbers = {region.id: number for number, region in enumerate(tagged)}
        lineages = (ontology.lineage(region.id) for region in regions)
        values = [sorted(numbers[id] for id in ids if id in numbers) for ids in lineages]
        tags = {"tags": _tags(tagged), "tag_descriptions": [region.name for region in tagged]}
        properties.append({"id": "tags", "type": "tags", **tags, "values": values})
    return {
        "@type": "neuroglancer_segment_properties",
        "inline": {"ids": [str(region.id) for region in regions], "properties": properties},
    }


def _tags(regions: list[Region]) -> list[str]:
    """Make tags, which may hold no space and must differ in more than letter case."""
    seen: Counter[str] = Counter()
    tags = []
    for region in regions:
        tag = region.acronym.replace(" ", "_").lstrip("#")
        tags.append(f"{tag}_{region.id}" if seen[tag.lower()] else tag)
        seen[tag.lower()] += 1
    return tags
