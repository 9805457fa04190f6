"""Estimates for the sections between and beyond the anchored ones, by QuickNII's rules."""

import numpy as np
from numpy.typing import NDArray

from teravox.sections.geometry import CUTTING_AXIS, UPRIGHT, as_anchoring, unit, vectors
from teravox.sections.series import Anchoring, Guess, Section, Series
from teravox.sections.settings import Plane
from teravox.sections.targets import Target

Terms = NDArray[np.float64]
"""The 11 numbers that vary linearly: centre, unit u, unit v, and voxels per pixel along each."""


def propagate(series: Series, target: Target, plane: Plane, flip: bool = False) -> Series:
    """Estimate every section that is neither the user's nor automatically anchored from those."""
    numbers = np.array([section.number for section in series.sections], dtype=np.float64)
    sizes = _sizes(series)
    known = {
        index: _terms(section.anchoring, sizes[index])
        for index, section in enumerate(series.sections)
        if section.anchoring and section.status != "propagated"
    }
    if known:
        controls = _ends(known, numbers, target, CUTTING_AXIS[plane]) | known
    else:
        controls = _spread(sizes, target, plane, flip)
    order = sorted(controls)
    columns = np.array([controls[index] for index in order]).T
    terms = np.array([np.interp(numbers, numbers[order], column) for column in columns]).T

    sound = np.array(sorted(known or controls))

    def estimated(index: int, section: Section) -> Section:
        nearest = controls[sound[np.abs(sound - index).argmin()]]
        anchoring = _anchoring(terms[index], nearest, sizes[index])
        return section.changed(guess=Guess(anchoring=anchoring, method="propagated"))

    return series.having(
        section if index in known else estimated(index, section)
        for index, section in enumerate(series.sections)
    )


def _sizes(series: Series) -> NDArray[np.float64]:
    """A section that does not say how large its image is counts as a typical one."""
    given = [section.size for section in series.sections if section.size]
    typical = np.median(given, axis=0) if given else (1, 1)
    return np.array([section.size or typical for section in series.sections], dtype=np.float64)


def _terms(anchoring: Anchoring, size: NDArray[np.float64]) -> Terms:
    o, u, v = vectors(anchoring)
    return np.concatenate(
        [o + (u + v) / 2, unit(u), unit(v), np.linalg.norm([u, v], axis=1) / size]
    )


def _anchoring(terms: Terms, nearest: Terms, size: NDArray[np.float64]) -> Anchoring:
    # Midway between a mirrored and a plain section, or far beyond the anchors, edges vanish.
    if np.linalg.norm(np.cross(terms[3:6], terms[6:9])) < 1e-3 or terms[9:].min() <= 0:
        terms = np.concatenate([terms[:3], nearest[3:]])
    across = unit(terms[3:6])
    down = unit(terms[6:9] - across * (across @ terms[6:9]))
    u, v = across * terms[9] * size[0], down * terms[10] * size[1]
    return as_anchoring(terms[:3] - (u + v) / 2, u, v)


def _ends(
    known: dict[int, Terms], numbers: NDArray[np.float64], target: Target, axis: int
) -> dict[int, Terms]:
    last = len(numbers) - 1
    if len(known) == 1:
        (only,) = known.values()
        return _across_atlas(only, last, target, axis)
    offsets = numbers - numbers[list(known)].mean()
    slope, middle = np.polyfit(offsets[list(known)], np.array(list(known.values())), 1)
    return {end: middle + slope * offsets[end] for end in (0, last)}


def _spread(
    sizes: NDArray[np.float64], target: Target, plane: Plane, flip: bool
) -> dict[int, Terms]:
    """With no anchor, the largest image just holds the atlas."""
    edges = UPRIGHT[plane] * [[-1 if flip else 1], [1]]
    per_pixel = np.abs(edges) @ target.size / sizes.max(axis=0)
    middle = np.concatenate([np.divide(target.size, 2), *edges, per_pixel])
    last = len(sizes) - 1
    return _across_atlas(middle, last, target, CUTTING_AXIS[plane]) if last else {0: middle}


def _across_atlas(terms: Terms, last: int, target: Target, axis: int) -> dict[int, Terms]:
    ends = {0: terms.copy(), last: terms.copy()}
    ends[0][axis], ends[last][axis] = target.size[axis] - 1, 0
    return ends
