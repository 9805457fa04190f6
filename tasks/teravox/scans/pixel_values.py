"""Infer from a few frames what their values stand for."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from teravox.arrays import Float64, Mask


def are_wrapped(frames: Iterable[NDArray[Any]]) -> bool:
    """Tell whether signed integers hold unsigned counts.

    Neighbours of opposite sign lie either side of zero if the type is right, and either side of
    its largest value if not. The marks of gaps and dead pixels say nothing.
    """
    wraps = crossings = 0
    has_negatives = is_near_top = is_negative = False
    for frame in frames:
        top = np.iinfo(frame.dtype).max
        is_mark = np.isin(frame, (-1, -2, -top - 1))
        jumps = abs(np.diff(np.where(is_mark, np.nan, frame)))[np.diff(frame < 0)]
        wraps += int((jumps > 1.5 * top).sum())
        crossings += int((jumps < 0.5 * top).sum())
        is_negative |= bool(((frame < -top / 64) & ~is_mark).mean() > 0.5)
        has_negatives |= bool((frame < 0).any())
        is_near_top |= bool(np.percentile(frame, 99.9) > 0.75 * top)
    if wraps or crossings:
        return wraps > crossings
    # With counts near the top and none below zero, frames that were not looked at may wrap.
    return is_negative or (is_near_top and not has_negatives)


def is_brighter_inside(profile: Float64) -> bool:
    """Tell whether a mean projection is lowest at both ends, as line integrals are."""
    edge = max(1, len(profile) // 20)
    middle = np.percentile(profile[edge:-edge], 75) if len(profile) > 2 * edge else 0
    return bool(max(profile[:edge].mean(), profile[-edge:].mean()) < middle - 0.2 * abs(middle))


def darks_and_flats(levels: Float64) -> tuple[Mask, Mask]:
    """Find the darks and flats in a series, from each frame's mean, which jumps between kinds."""
    steps = np.diff(levels)
    usual, brightest = np.median(levels), levels.max()
    jumps = np.flatnonzero(abs(steps) > max(12 * np.median(abs(steps)), 0.002 * usual)) + 1
    darks, flats = np.zeros((2, len(levels)), bool)
    for start, stop in zip([0, *jumps], [*jumps, len(levels)], strict=True):
        level = np.median(levels[start:stop])
        is_peak = (start == 0 or steps[start - 1] > 0) and (
            stop == len(levels) or steps[stop - 1] < 0
        )
        if stop - start < len(levels) / 3:
            darks[start:stop] = level < 0.4 * usual
            flats[start:stop] = is_peak and level > (usual + brightest) / 2
    return darks, flats
