"""Three planes through the atlas, for the report."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from teravox.arrays import Float64
from teravox.atlas.ontology import Ontology
from teravox.figures import grey
from teravox.registration.strain import RegionMeasure
from teravox.volumes.images import Image, Mapping
from teravox.volumes.orientation import axes_of

Pixels = NDArray[np.uint8]
Labels = Callable[[Float64], NDArray[Any]]
"""The outlined region at each point of a plane."""

STRAIN_RANGE = 0.75
_LONGEST_PX = 440
_OUTLINE = np.array([255, 176, 0], np.uint8)
_OUTLINED_SHARE = 0.03
"""Smaller regions are drawn as part of the one that contains them."""


def planes_mm(corners_mm: Float64, orientation: str | None) -> list[Float64]:
    """Return the points (row, column, xyz) of a coronal, a horizontal and a sagittal plane."""
    right, anterior, superior = axes_of(orientation or "RIA")
    extent, middle = np.ptp(corners_mm, axis=0), corners_mm.mean(axis=0)

    def line(direction: Float64) -> Float64:
        count = max(2, round(_LONGEST_PX * (np.abs(direction) @ extent) / extent.max()))
        return np.outer((np.arange(count) + 0.5) / count - 0.5, direction * extent)

    # The midline itself would show little but a fissure.
    views = ((-superior, right, 0 * right), (-anterior, right, 0.05 * superior),
             (-superior, -anterior, 0.12 * right))  # fmt: skip
    return [
        middle + off * extent + line(down)[:, None] + line(across) for down, across, off in views
    ]


def outline_labels(annotation: Image, measures: list[RegionMeasure], ontology: Ontology) -> Labels:
    volumes = {measure.region.id: measure.atlas_mm3 for measure in measures}
    min_mm3 = _OUTLINED_SHARE * max(volumes.values(), default=0)
    shown = {id for id, volume_mm3 in volumes.items() if volume_mm3 >= min_mm3}
    groups = {id: next((m for m in ontology.lineage(id) if m in shown), id) for id in volumes}

    def labels(plane_mm: Float64) -> NDArray[Any]:
        ids, inverse = np.unique(annotation.nearest(plane_mm), return_inverse=True)
        return np.array([groups.get(id, 0) for id in ids.tolist()])[inverse]

    return labels


def outlined(planes: list[Float64], image: Image, mapping: Mapping, labels: Labels) -> Pixels:
    """Draw region outlines over an image, with one grey window set by what lies inside them."""
    points, regions = [mapping(plane) for plane in planes], [labels(plane) for plane in planes]
    values, shown = [image.at(at) for at in points], [image.contains(at) for at in points]
    inside = np.concatenate(
        [v[s & (r > 0)] for v, s, r in zip(values, shown, regions, strict=True)]
    )
    low, high = np.quantile(inside, (0.01, 0.995)) if len(inside) else (0, 1)
    window = (float(low - 0.15 * (high - low)), float(high))
    panels = []
    for value, seen, region in zip(values, shown, regions, strict=True):
        edge = np.zeros(value.shape, bool)
        edge[1:] |= region[1:] != region[:-1]
        edge[:, 1:] |= region[:, 1:] != region[:, :-1]
        panels.append(np.where(edge[..., None], _OUTLINE, (grey(value, window) * seen)[..., None]))
    return _side_by_side(panels)


def strain_map(planes: list[Float64], ratios: Image, labels: Labels) -> Pixels:
    """Draw strain: blue for shrinkage, red for swelling, and yellow at a fold."""
    panels = []
    for plane in planes:
        strain = ratios.at(plane)[..., None] - 1
        end = np.where(strain < 0, (33, 102, 172), (178, 24, 43))
        colours = 247 + np.minimum(np.abs(strain) / STRAIN_RANGE, 1) * (end - 247)
        panels.append(
            np.where(strain <= -1, (255, 220, 0), colours) * (labels(plane) > 0)[..., None]
        )
    return _side_by_side(panels)


def _side_by_side(panels: list[NDArray[Any]]) -> Pixels:
    height = max(len(panel) for panel in panels)
    tops = [(height - len(panel)) // 2 for panel in panels]
    padded = [
        np.pad(panel, ((top, height - top - len(panel)), (2, 2), (0, 0)))
        for panel, top in zip(panels, tops, strict=True)
    ]
    return np.hstack(padded).astype(np.uint8)
