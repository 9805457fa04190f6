"""Volumetric strain: the sample's local volume relative to the atlas's."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from teravox.arrays import Float32, Float64, Mask
from teravox.atlas.ontology import Ontology, Region
from teravox.atlas.regions import relabel_sequential, with_ancestors
from teravox.volumes.images import Image
from teravox.warping.transforms import Transform

_SAMPLES_PER_REGION = 20_000

TissueSampler = Callable[[Float64], tuple[Float64, Mask]]
"""The sample's value at points of its own, and whether it has tissue there."""


@dataclass(frozen=True)
class RegionMeasure:
    region: Region
    atlas_mm3: float
    sample_mm3: float
    covered: float
    """The share of the region in which the sample has tissue."""
    mean: float | None
    """Of that tissue."""

    @property
    def strain(self) -> float:
        return self.sample_mm3 / self.atlas_mm3 - 1


def volume_ratios(transform: Transform, grid: Image) -> Image:
    """Compute the Jacobian determinant, which is one plus the strain. At a fold it is ≤ 0."""
    ratios = grid.filled(lambda points: _determinants(transform.jacobian(points)))
    # A mirrored sample is turned inside out everywhere, and that is no fold.
    return ratios.with_data(ratios.data * np.float32(-1 if np.median(ratios.data) < 0 else 1))


def _determinants(matrices: Float64) -> Float32:
    rows = matrices.swapaxes(0, 1)
    return np.asarray(np.einsum("ni,ni->n", rows[0], np.cross(rows[1], rows[2])), np.float32)


def measure_regions(
    annotation: Image,
    ontology: Ontology,
    transform: Transform,
    ratios: Image,
    sampler: TissueSampler,
) -> list[RegionMeasure]:
    """Measure every region that has voxels, together with its descendants."""
    ids, sums = _sums(annotation, transform, ratios, sampler)
    totals = {region.id: np.zeros(5) for region in with_ancestors(ontology, ids)}
    for id, row in zip(ids, sums, strict=True):
        for member in ontology.lineage(id):
            totals[member] += row
    measures = []
    for id, total in totals.items():
        atlas, sample, covered, tissue, amount = total.tolist()
        mean = amount / tissue if tissue > 0 else None
        measures.append(RegionMeasure(ontology.by_id[id], atlas, sample, covered / atlas, mean))
    return measures


def _sums(
    annotation: Image, transform: Transform, ratios: Image, sampler: TissueSampler
) -> tuple[list[int], Float64]:
    """Integrate over each id, sampling large regions at random.

    The columns are its volume in the atlas and in the sample, both again for tissue only, and the
    integral of the sample's value over that tissue.
    """
    ids, numbers = relabel_sequential(annotation.data)
    counts = sum(np.bincount(plane.ravel(), minlength=len(ids)) for plane in numbers)
    probabilities = np.minimum(1, _SAMPLES_PER_REGION / np.maximum(counts, 1)) * (ids > 0)
    rng = np.random.default_rng(0)
    sums = np.zeros((5, len(ids)))
    for z, plane in enumerate(numbers):
        y, x = np.nonzero(rng.random(plane.shape, np.float32) < probabilities[plane])
        indices = np.column_stack([x, y, np.full_like(x, z)])
        points = annotation.origin_mm + indices * annotation.voxel_mm
        ratio = ratios.at(points).astype(float)
        values, tissue = sampler(transform(points))
        columns = (np.ones(len(x)), ratio, tissue, ratio * tissue, ratio * tissue * values)
        sums += [np.bincount(plane[y, x], column, len(ids)) for column in columns]
    scale_mm3 = np.prod(annotation.voxel_mm) * counts / np.maximum(sums[0], 1)
    return ids[1:].tolist(), (sums * scale_mm3).T[1:]
