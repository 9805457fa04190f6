"""The whole-pixel shift between two stacks of views, by normalised correlation of their edges."""

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from teravox.arrays import Float32, Float64, Indices

CHANCE_DEVIATIONS = 4.5
"""A correlation counts once it is this far above what unrelated noise gives."""
_STILL_WEIGHT = 0.25
_FAR_WEIGHT = 0.8
_RIVAL_RATIO = 1.4


@dataclass(frozen=True)
class ShiftSearch:
    """Shifts (rows, columns) at which the second frame's first pixel may lie in the first."""

    expected_px: tuple[float, float]
    near_px: tuple[float, float]
    """Shifts within this of the expected one are slightly preferred."""
    far_px: tuple[float, float]
    least_overlap_px: int = 3
    is_mirrored: bool = False


@dataclass(frozen=True)
class Peak:
    shift_px: tuple[int, int]
    score: float
    """Fisher's z of the correlation, less what chance gives. Positive."""
    is_near: bool
    is_distinct: bool
    """No other shift comes close, and the search goes on beyond it on both sides."""


def mean_and_residual(views: Float32) -> list[Float32]:
    """Split views into their mean, which holds the detector's fixed pattern, and the residual."""
    still = views.mean(axis=0, keepdims=True)
    return [still, views - still] if len(views) > 1 else [still]


@dataclass(frozen=True)
class MatchScale:
    """The size of the detail that is compared. Noisy frames match only at a coarse one."""

    sigma_px: float

    def smoothed(self, views: Float32) -> Float32:
        sigmas_px = (0, self.sigma_px if views.shape[1] > 1 else 0, self.sigma_px)
        return np.asarray(ndimage.gaussian_filter(views, sigmas_px, truncate=3))

    def slope(self, views: Float32, axis: int) -> Float32:
        """Take the smoothed derivative from row to row (axis 1) or column to column (axis 2)."""
        if views.shape[axis] < 2:
            return np.zeros_like(views)
        return self.smoothed(np.gradient(views, axis=axis))

    def samples(self, views: int, rows: Float64 | float, columns: Float64 | float) -> Float64:
        """Count the independent values of smoothed noise in a box."""
        grain_px = 2.5 * self.sigma_px
        return np.asarray(
            views * np.maximum(rows / grain_px, 1) * np.maximum(columns / grain_px, 1)
        )


def best_shift(
    first: Float32, second: Float32, search: ShiftSearch, scale: MatchScale
) -> Peak | None:
    """Compare line integrals (view, row, column). None if no shift beats chance."""
    shape = first.shape[1:]
    shifts = [_shifts(search, axis, shape[axis]) for axis in range(2)]
    if not all(len(along) for along in shifts):
        return None
    # What cannot overlap at any of the shifts is cut off.
    cuts = [(max(s[0], 0), max(-s[-1], 0)) for s in shifts]
    first = first[:, cuts[0][0] : shape[0] - cuts[0][1], cuts[1][0] : shape[1] - cuts[1][1]]
    second = second[:, cuts[0][1] : shape[0] - cuts[0][0], cuts[1][1] : shape[1] - cuts[1][0]]
    moved = [s - cut[0] + cut[1] for s, cut in zip(shifts, cuts, strict=True)]
    parts = zip(mean_and_residual(first), mean_and_residual(second), strict=True)
    still, *moving = (_scores(one, other, moved[0], moved[1], scale) for one, other in parts)
    if not search.is_mirrored:
        # With no shift, the detector's own pattern matches itself.
        still[np.ix_(*(np.abs(along) <= 1 + scale.sigma_px for along in shifts))] = 0
    scores = _STILL_WEIGHT * still + sum(moving)
    away = [
        (np.abs(shifts[axis] - search.expected_px[axis]) / search.near_px[axis]) ** 2
        for axis in range(2)
    ]
    distance = np.maximum(away[0][:, None], away[1])
    scores *= 1 - (1 - _FAR_WEIGHT) * np.minimum(distance, 1)
    row, column = np.unravel_index(scores.argmax(), scores.shape)
    if scores[row, column] <= 0:
        return None
    along_rows = abs(search.expected_px[0]) / shape[0] > abs(search.expected_px[1]) / shape[1]
    return Peak(
        (int(shifts[0][row]), int(shifts[1][column])),
        float(scores[row, column]),
        bool(distance[row, column] <= 1),
        _is_distinct(scores.max(axis=int(along_rows))),
    )


def _shifts(search: ShiftSearch, axis: int, length: int) -> Indices:
    widest = length - min(search.least_overlap_px, length)
    expected, far = search.expected_px[axis], search.far_px[axis]
    return np.arange(max(round(expected - far), -widest), min(round(expected + far), widest) + 1)


def _is_distinct(profile: Float64) -> bool:
    best = int(profile.argmax())
    peaks = ndimage.maximum_filter1d(profile, 7) == profile
    peaks[best] = False
    rival = profile[peaks].max(initial=0)
    return bool(0 < best < len(profile) - 1 and profile[best] > _RIVAL_RATIO * rival)


def _scores(
    first: Float32, second: Float32, down: Indices, across: Indices, scale: MatchScale
) -> Float64:
    rows, columns = first.shape[1:]
    size = [
        fft.next_fast_len(n + int(np.abs(s).max()), True)
        for n, s in ((rows, down), (columns, across))
    ]
    heights, widths = (rows - np.abs(down))[:, None], columns - np.abs(across)
    area = heights * widths
    spectrum = np.zeros((size[0], size[1] // 2 + 1), np.complex128)
    squares, means = np.zeros((2, rows, columns)), np.zeros(area.shape)
    for axis in (1, 2) if len(down) > 1 else (2,):
        slopes = [scale.slope(views, axis) for views in (first, second)]
        if axis == 1:  # A beam's stripes come and go, and would match by chance.
            slopes = [each - each.mean(axis=2, keepdims=True) for each in slopes]
        for one, other in zip(*slopes, strict=True):
            spectrum += fft.rfft2(one, size) * fft.rfft2(other, size).conj()
            squares[0] += one**2
            squares[1] += other**2
            means += _overlap_sums(one, down, across) * _overlap_sums(other, -down, -across) / area
    covariance = fft.irfft2(spectrum, size)[np.ix_(down, across)] - means
    # Lin's concordance: slopes must be equal, not just alike, or any two parabolas would match.
    power = _overlap_sums(squares[0], down, across) + _overlap_sums(squares[1], -down, -across)
    # The floor keeps rounding errors in an empty overlap from passing for a match.
    floor = (1e-5 * squares.sum() / squares[0].size + 1e-14) * area
    correlation = np.clip(2 * covariance / (np.abs(power - 2 * means) + floor), 0, 0.995)
    chance = CHANCE_DEVIATIONS / np.sqrt(scale.samples(len(first), heights, widths))
    return np.asarray(np.maximum(np.arctanh(correlation) - chance, 0))


def _overlap_sums(image: Float32 | Float64, down: Indices, across: Indices) -> Float64:
    """Sum the image over its overlap with a frame of the same size, at each shift."""
    sums = np.asarray(image, np.float64)
    for shifts in (down, across):
        running = np.concatenate([np.zeros((1, sums.shape[1])), sums.cumsum(axis=0)])
        sums = (running[len(sums) + np.minimum(shifts, 0)] - running[np.maximum(shifts, 0)]).T
    return sums
