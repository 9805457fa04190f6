"""Tell from the first and last projections whether a scan ends half a turn or a whole one on."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, signal

from teravox.arrays import Float64

_SMOOTHING_PX = 1.5
"""Enough that a mirror image at a fraction of a pixel is as sharp and as noisy as the original."""


@dataclass(frozen=True)
class Closure:
    span_deg: int
    includes_last_angle: bool | None
    """None: one step changes the view too little to tell."""


def closure(first: Float64, last: Float64, near: Float64, between: Float64) -> Closure | None:
    """Compare the last view with the first and its mirror image; None unless just one fits.

    All are line integrals: the first three views (view, row, column), the last three from the end
    backwards, one view about 2° from the last, and a few from other angles.
    """
    first, last, near, between = map(_smoothed, (first, last, near, between))
    mirrored, overlap = _moved_onto(first[..., ::-1], last[0])
    fits = {360: _Fit(first, last), 180: _Fit(mirrored[..., overlap], last[..., overlap])}
    (span_deg, best), (_, other) = sorted(fits.items(), key=lambda each: each[1].ends)
    if best.ends > max(best.two_steps + best.one_step, np.var(near - last[0])):
        return None
    # A tube mirrors itself at every angle, and a longer scan closes before its end.
    rivals = [
        _misfit(first[0, :, ::-1], view) if span_deg == 180 else np.var(first[0] - view)
        for view in between
    ]
    if min(other.ends, *rivals) <= 1.5 * best.ends:
        return None
    return Closure(span_deg, best.includes_last_angle())


def unlikeness(view: Float64, other: Float64) -> float:
    """Measure how much two views (row, column) differ, apart from a shift along the rows."""
    return _misfit(_smoothed(view), _smoothed(other))


def _smoothed(views: Float64) -> Float64:
    return np.asarray(ndimage.gaussian_filter1d(views, _SMOOTHING_PX))


def _misfit(view: Float64, target: Float64) -> float:
    moved, overlap = _moved_onto(view[None], target)
    return float(np.var((moved[0] - target)[:, overlap]))


class _Fit:
    """Variances of the differences between views."""

    def __init__(self, first: Float64, last: Float64) -> None:
        self.ends = float(np.var(first[0] - last[0]))
        self.next_to_ends = (np.var(first[1] - last[0]) + np.var(first[0] - last[1])) / 2
        self.one_step, self.two_steps = (
            (np.var(first[0] - first[i]) + np.var(last[0] - last[i])) / 2 for i in (1, 2)
        )

    def includes_last_angle(self) -> bool | None:
        # Noise adds the same to each variance, and motion the square of the number of steps.
        motion = (self.two_steps - self.one_step) / 3
        if self.ends < 0.6 * self.one_step:
            return True
        if motion < 0.05 * self.one_step:
            return None
        if self.ends < self.one_step - motion / 2:
            return True
        is_step_short = self.next_to_ends - self.ends > 2 * motion
        return False if is_step_short and self.ends < self.one_step + motion else None


def _moved_onto(views: Float64, target: Float64) -> tuple[Float64, slice]:
    """Shift views, by up to half their width, to where the first best fits a target."""
    width = target.shape[1]
    ones, shifts = np.ones_like(target), np.arange(1 - width, width)

    def summed(a: Float64, b: Float64) -> Float64:
        return np.asarray(signal.fftconvolve(a, b[:, ::-1], axes=1).sum(axis=0))

    count = summed(ones, ones)
    squares = summed(target**2, ones) + summed(ones, views[0] ** 2)
    squares -= 2 * summed(target, views[0])
    misfit = squares / count - ((summed(target, ones) - summed(ones, views[0])) / count) ** 2
    best = int(np.where(abs(shifts) <= width // 2, misfit, np.inf).argmin())
    before, at, after = misfit[best - 1 : best + 2]
    fraction = np.clip((before - after) / max(2 * (before - 2 * at + after), 1e-30), -0.5, 0.5)
    shift = int(shifts[best])
    moved = [ndimage.shift(view, (0, shift + fraction), mode="nearest") for view in views]
    return np.array(moved), slice(max(shift, 0), width + min(shift, 0))
