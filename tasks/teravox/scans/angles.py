"""Make sense of recorded angles: their unit, which belong to projections, and what they cover."""

from typing import Literal

import numpy as np

from teravox.arrays import Float64, Indices
from teravox.scans.description import Angles, ListedAngles, Ranges

Unit = Literal["degrees", "radians"]

_GOLDEN_STEPS_RAD = np.pi * np.array([5**0.5 - 1, 3 - 5**0.5, (5**0.5 - 1) / 2, (3 - 5**0.5) / 2])


def likely_unit(recorded: Float64, stated: Unit | None = None) -> Unit:
    """Infer the unit: a scan spans far more than 7°, and under seven turns unless golden-angle."""
    finite = recorded[np.isfinite(recorded)]
    span = float(np.ptp(finite)) if finite.size else 0.0
    if span < 7:
        return "radians"
    # One golden step is 1.19998 rad, and 1.2° is a common step too: that scan ends on a half turn.
    step = float(np.median(abs(np.diff(finite))))
    off_golden = abs(step / _GOLDEN_STEPS_RAD - 1).min()
    is_plain = abs((span + 90) % 180 - 90) < 3 * step or abs(step - round(step, 2)) < 1e-5
    if stated != "degrees" and off_golden < (2e-6 if is_plain else 2e-4):
        return "radians"
    if stated == "radians" and step < 0.1 and not is_plain:  # the many turns of a helix
        return "radians"
    return (stated or "radians") if span < 45 else "degrees"


def entries_of_frames(recorded: Float64, count: int) -> Indices | None:
    """Find the entries of a list that belong to `count` frames; None if that is ambiguous.

    A longer list is clear if the rest is padding (the motor stood still for flats and darks, or
    room was left unused), or is the one angle at which the last exposure ended.
    """
    if len(recorded) <= count:
        return np.arange(count) if len(recorded) == count else None
    finite = np.flatnonzero(np.isfinite(recorded))
    steps = abs(np.diff(recorded[finite]))
    moves = np.flatnonzero(steps > 0.02 * np.percentile(steps, 75)) if steps.size else finite[:0]
    if not moves.size:
        return None
    turning = finite[moves[0] : moves[-1] + 2]
    if len(turning) > count and recorded[turning[-1]] == 0:
        turning = turning[:-1]
    return turning[:count] if len(turning) in (count, count + 1) else None


def as_ranges(indices: Indices) -> Ranges:
    """Compress rising indices into [start, stop) pairs."""
    runs = np.split(indices, np.flatnonzero(np.diff(indices) != 1) + 1)
    return tuple((int(run[0]), int(run[-1]) + 1) for run in runs)


def as_indices(ranges: Ranges) -> Indices:
    return np.concatenate([np.arange(start, stop) for start, stop in ranges])


def coverage_deg(angles_deg: Float64) -> tuple[float, float]:
    """Measure the arc that the views cover, and the median step between distinct ones."""
    around = np.sort(angles_deg % 360)
    gaps = np.sort(np.diff(around, append=around[0] + 360))
    inner, widest = gaps[:-1], float(gaps[-1])
    distinct = inner[inner > 0.1 * inner.mean()] if inner.size else inner
    if not distinct.size:
        return 0.0, 0.0
    step = float(np.median(distinct))
    return (360.0 if widest < 4 * step else 360 - widest + step), step


def in_radians(angles: Angles, recorded: Float64 | None) -> Float64:
    """Return one unwrapped angle per projection. `recorded` is the source's whole list."""
    picked = as_indices(angles.picked)
    if isinstance(angles.source, tuple):
        first_deg, step_deg = angles.source
        values = np.radians(first_deg + step_deg * picked)
    elif isinstance(angles.source, ListedAngles):
        values = np.radians(angles.source.degrees)[picked]
    else:
        assert recorded is not None
        values = recorded[picked]
        values = np.radians(values) if angles.source.unit == "degrees" else values
    # Only what is nearer to a full turn than to half of one: interlaced scans jump back by 180°.
    if np.ptp(values) < 2.5 * np.pi:  # several turns are unwrapped already
        values = np.unwrap(values, discont=1.5 * np.pi)
    return -values if angles.reversed else values
