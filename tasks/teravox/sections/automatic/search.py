"""Anchor a series automatically, from its images, their order, spacing and shared tilt."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from teravox.arrays import Float64
from teravox.errors import InputError
from teravox.sections.atlas import Atlas
from teravox.sections.automatic.coarse_search import Constraints, SegmentedSection, coarse_search
from teravox.sections.automatic.ordering import Candidates
from teravox.sections.automatic.reference import ReferenceVolume, build_reference
from teravox.sections.automatic.refinement import SeriesRefiner
from teravox.sections.automatic.tissue import find_tissue
from teravox.sections.geometry import CUTTING_AXIS, normal, vectors
from teravox.sections.propagation import propagate
from teravox.sections.records import Cutting
from teravox.sections.series import Guess, SectionSeries

_ORIENTATIONS = ([[1, 0], [0, 1]], [[1, 0], [0, -1]], [[0, 1], [1, 0]], [[0, -1], [1, 0]])
"""Upright, upside down and on either side. Across rises to the right or downwards in each."""
_NEAR_VOXELS = 4.0


def anchor_series(
    series: SectionSeries,
    images: Mapping[int, NDArray[np.generic]],
    atlas: Atlas,
    cutting: Cutting,
    modality: str = "template",
) -> SectionSeries:
    """Estimate every section that the user has not anchored.

    `images` are grey or RGB, about `tissue.WORKING_PX` large, and keyed by section number. A
    section whose image is absent or blank is propagated from the others.
    """
    reference = build_reference(atlas, modality, cutting)
    sections = [
        SegmentedSection(
            one.number, tissue, tissue.radius_px * (one.size or (1,))[0] / tissue.mask.shape[1]
        )
        for one in series.sections
        if not one.anchor and one.number in images and (tissue := find_tissue(images[one.number]))
    ]
    guesses: dict[int, Guess] = {}
    if sections:
        guesses = _guesses(reference, sections, _constraints(series, reference, cutting))
    elif not any(section.anchor for section in series.sections):
        raise InputError(
            f"{series.sections[0].filename} and the other images show no tissue. Each must show "
            "one section, with some background around it."
        )
    placed = series.with_sections(
        one.replace(guess=guesses.get(one.number)) for one in series.sections
    )
    return propagate(placed, atlas.target, cutting.plane, cutting.flip)


def _guesses(
    reference: ReferenceVolume, sections: list[SegmentedSection], constraints: Constraints
) -> dict[int, Guess]:
    start = coarse_search(reference, sections, constraints)
    refined = SeriesRefiner(reference, sections, constraints, start)
    refined.run()
    found = zip(sections, refined.poses, refined.scores, start.profiles, strict=True)
    return {
        section.number: Guess(
            anchoring=reference.anchoring(pose, section.tissue),
            method="automatic",
            confidence=_confidence(score, pose[6], profile),
        )
        for section, pose, score, profile in found
    }


def _confidence(score: float, depth: float, profile: Candidates) -> float:
    """Multiply the fit's correlation by the root of the image's own probability of the depth."""
    chances = np.exp((profile.fitness - profile.fitness.max()) / 2)
    near = chances[np.abs(profile.depths - depth) <= _NEAR_VOXELS].sum() / chances.sum()
    return round(float(np.sqrt(np.clip(score * near, 0, 1))), 3)


def _constraints(
    series: SectionSeries, reference: ReferenceVolume, cutting: Cutting
) -> Constraints:
    axis = CUTTING_AXIS[cutting.plane]
    anchors = {
        one.number: one.anchor
        for one in series.sections
        if one.anchor and abs(normal(one.anchor)[axis]) > 0.3
    }
    if cutting.spacing_um:
        sizes = np.array([cutting.spacing_um / reference.voxel_size_um])
    else:
        span = max(1, series.sections[-1].number - series.sections[0].number)
        sizes = np.geomspace(0.01, 1.3, 56) * len(reference.brain) / span
    spacings = np.concatenate([sizes, -sizes])
    if anchors:
        edges = np.array([vectors(one)[1:] for one in anchors.values()])
        left, _, right = np.linalg.svd((edges @ np.linalg.inv(reference.axes))[..., :2].sum(axis=0))
        planes = {number: reference.plane(one) for number, one in anchors.items()}
        return Constraints([left @ right], planes, spacings)
    orientations: list[Float64] = [np.array(turn, dtype=np.float64) for turn in _ORIENTATIONS]
    mirrored = [orientation * [-1, 1] for orientation in orientations]
    if cutting.plane == "sagittal":
        # A sagittal image shows its own orientation, but not which hemisphere it is from.
        rising = -sizes if cutting.flip else sizes
        return Constraints(
            orientations + mirrored, {}, rising if cutting.hemisphere == "both" else spacings
        )
    return Constraints(mirrored if cutting.flip else orientations, {}, spacings)
