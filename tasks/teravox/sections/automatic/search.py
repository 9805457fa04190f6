"""Anchoring a series with no clicks, by its images, their order, their spacing and their tilt."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from teravox.errors import InputError
from teravox.sections.atlas import Atlas
from teravox.sections.automatic.ordering import Candidates
from teravox.sections.automatic.reference import Reference, build_reference
from teravox.sections.automatic.refinement import Refinement
from teravox.sections.automatic.similarity import Floats
from teravox.sections.automatic.survey import Known, Subject, survey
from teravox.sections.automatic.tissue import find_tissue
from teravox.sections.geometry import CUTTING_AXIS, normal, vectors
from teravox.sections.propagation import propagate
from teravox.sections.records import Cutting
from teravox.sections.series import Guess, Series

_TURNS = ([[1, 0], [0, 1]], [[1, 0], [0, -1]], [[0, 1], [1, 0]], [[0, -1], [1, 0]])
"""Upright, upside down and on either side. Across rises to the right or downwards in each."""
_NEAR_VOXELS = 4.0


def anchor_series(
    series: Series,
    images: Mapping[int, NDArray[np.generic]],
    atlas: Atlas,
    cutting: Cutting,
    modality: str = "template",
) -> Series:
    """Estimate every section that the user has not anchored.

    `images` are grey or RGB, about `tissue.WORKING_PX` large, and keyed by section number. A
    section whose image is absent or blank is propagated from the others.
    """
    reference = build_reference(atlas, modality, cutting)
    subjects = [
        Subject(one.number, tissue, tissue.radius_px * (one.size or (1,))[0] / tissue.mask.shape[1])
        for one in series.sections
        if not one.anchor and one.number in images and (tissue := find_tissue(images[one.number]))
    ]
    guesses: dict[int, Guess] = {}
    if subjects:
        guesses = _guesses(reference, subjects, _known(series, reference, cutting))
    elif not any(section.anchor for section in series.sections):
        raise InputError(
            f"{series.sections[0].filename} and the other images show no tissue. Each must show "
            "one section, with some background around it."
        )
    placed = series.having(one.changed(guess=guesses.get(one.number)) for one in series.sections)
    return propagate(placed, atlas.target, cutting.plane, cutting.flip)


def _guesses(reference: Reference, subjects: list[Subject], known: Known) -> dict[int, Guess]:
    start = survey(reference, subjects, known)
    refined = Refinement(reference, subjects, known, start)
    refined.run()
    found = zip(subjects, refined.poses, refined.scores, start.profiles, strict=True)
    return {
        subject.number: Guess(
            anchoring=reference.anchoring(pose, subject.tissue),
            method="automatic",
            confidence=_confidence(score, pose[6], profile),
        )
        for subject, pose, score, profile in found
    }


def _confidence(score: float, depth: float, profile: Candidates) -> float:
    """The fit's correlation, times the root of the chance that the image alone gives the depth."""
    chances = np.exp((profile.merits - profile.merits.max()) / 2)
    near = chances[np.abs(profile.depths - depth) <= _NEAR_VOXELS].sum() / chances.sum()
    return round(float(np.sqrt(np.clip(score * near, 0, 1))), 3)


def _known(series: Series, reference: Reference, cutting: Cutting) -> Known:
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
        return Known([left @ right], planes, spacings)
    postures: list[Floats] = [np.array(turn, dtype=np.float64) for turn in _TURNS]
    mirrored = [posture * [-1, 1] for posture in postures]
    if cutting.plane == "sagittal":
        # Here the nose tells how the image lies, and it is the side that no image can tell.
        rising = -sizes if cutting.flip else sizes
        return Known(postures + mirrored, {}, rising if cutting.hemisphere == "both" else spacings)
    return Known(mirrored if cutting.flip else postures, {}, spacings)
