"""Estimates for the sections between and beyond the anchored ones, by QuickNII's rules."""

import numpy as np

from teravox.arrays import Float64
from teravox.sections.geometry import CUTTING_AXIS, UPRIGHT, as_anchoring, unit, vectors
from teravox.sections.series import Anchoring, Guess, SectionSeries, SerialSection
from teravox.sections.settings import Plane
from teravox.sections.targets import TargetAtlas

Terms = Float64
"""The 11 numbers that vary linearly: centre, unit u, unit v, and voxels per pixel along each."""


def propagate(
    series: SectionSeries, target: TargetAtlas, plane: Plane, flip: bool = False
) -> SectionSeries:
    """Interpolate an anchoring for each section that has no verified or automatic one."""
    numbers = np.array([section.number for section in series.sections], dtype=np.float64)
    sizes = _sizes(series)
    known = {
        index: _terms(section.anchoring, sizes[index])
        for index, section in enumerate(series.sections)
        if section.anchoring and section.status != "propagated"
    }
    if known:
        controls = _extrapolate_ends(known, numbers, target, CUTTING_AXIS[plane]) | known
    else:
        controls = _evenly_spaced(sizes, target, plane, flip)
    order = sorted(controls)
    columns = np.array([controls[index] for index in order]).T
    terms = np.array([np.interp(numbers, numbers[order], column) for column in columns]).T

    anchored = np.array(sorted(known or controls))

    def estimated(index: int, section: SerialSection) -> SerialSection:
        nearest = controls[anchored[np.abs(anchored - index).argmin()]]
        anchoring = _anchoring(terms[index], nearest, sizes[index])
        return section.replace(guess=Guess(anchoring=anchoring, method="propagated"))

    return series.with_sections(
        section if index in known else estimated(index, section)
        for index, section in enumerate(series.sections)
    )


def _sizes(series: SectionSeries) -> Float64:
    """List the image sizes, with the median for a section that gives none."""
    given = [section.size for section in series.sections if section.size]
    typical = np.median(given, axis=0) if given else (1, 1)
    return np.array([section.size or typical for section in series.sections], dtype=np.float64)


def _terms(anchoring: Anchoring, size: Float64) -> Terms:
    o, u, v = vectors(anchoring)
    per_pixel = np.linalg.norm([u, v], axis=1) / size
    return np.concatenate([o + (u + v) / 2, unit(u), unit(v), per_pixel])


def _anchoring(terms: Terms, nearest: Terms, size: Float64) -> Anchoring:
    # Midway between a mirrored and a plain section, or far beyond the anchors, edges vanish.
    if np.linalg.norm(np.cross(terms[3:6], terms[6:9])) < 1e-3 or terms[9:].min() <= 0:
        terms = np.concatenate([terms[:3], nearest[3:]])
    across = unit(terms[3:6])
    down = unit(terms[6:9] - across * (across @ terms[6:9]))
    u, v = across * terms[9] * size[0], down * terms[10] * size[1]
    return as_anchoring(terms[:3] - (u + v) / 2, u, v)


def _extrapolate_ends(
    known: dict[int, Terms], numbers: Float64, target: TargetAtlas, axis: int
) -> dict[int, Terms]:
    last = len(numbers) - 1
    if len(known) == 1:
        (only,) = known.values()
        return _span_atlas(only, last, target, axis)
    offsets = numbers - numbers[list(known)].mean()
    slope, middle = np.polyfit(offsets[list(known)], np.array(list(known.values())), 1)
    return {end: middle + slope * offsets[end] for end in (0, last)}


def _evenly_spaced(
    sizes: Float64, target: TargetAtlas, plane: Plane, flip: bool
) -> dict[int, Terms]:
    """Space unanchored sections through the atlas, which the largest image just holds."""
    edges = UPRIGHT[plane] * [[-1 if flip else 1], [1]]
    per_pixel = np.abs(edges) @ target.size / sizes.max(axis=0)
    middle = np.concatenate([np.divide(target.size, 2), *edges, per_pixel])
    last = len(sizes) - 1
    return _span_atlas(middle, last, target, CUTTING_AXIS[plane]) if last else {0: middle}


def _span_atlas(terms: Terms, last: int, target: TargetAtlas, axis: int) -> dict[int, Terms]:
    ends = {0: terms.copy(), last: terms.copy()}
    ends[0][axis], ends[last][axis] = target.size[axis] - 1, 0
    return ends
