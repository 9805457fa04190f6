"""Whole-pixel shifts between two stacks of views, by the concordance of their slopes."""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import fft, ndimage

from teravox.arrays import Float32, Float64, Indices
from teravox.jit import kernel
from teravox.tomography.alignment.detail import Detail, slope

_CHANCE_DEVIATIONS = 4.5
"""A correlation counts once it is this far above what unrelated noise gives."""
_FAR_WEIGHT = 0.8
_RIVAL_RATIO = 1.4
_MOST_PEAKS = 3
_CURVE_STEPS = 8
"""To each side of zero, for each coefficient of a shift that changes with the view."""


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
    shifts_px: Float64
    """(view, 2)."""
    score: float
    """Fisher's z of the correlation, less what chance gives. Positive."""
    is_near: bool
    is_distinct: bool
    """No other shift comes close, and the search goes on beyond it on both sides."""


def find_peaks(
    stacks: tuple[Float32, Float32], search: ShiftSearch, detail: Detail, curves: Float64
) -> list[Peak]:
    """Compare line integrals (view, row, column), and list the best shifts that beat chance.

    The shift across may change from view to view by any sum of `curves` (view, curve).
    """
    shape = stacks[0].shape[1:]
    down, across = shifts = [_shifts(search, axis, shape[axis]) for axis in range(2)]
    if not (len(down) and len(across)):
        return []
    # What cannot overlap at any of the shifts is cut off.
    cuts = [(max(s[0], 0), max(-s[-1], 0)) for s in shifts]
    first = stacks[0][:, cuts[0][0] : shape[0] - cuts[0][1], cuts[1][0] : shape[1] - cuts[1][1]]
    second = stacks[1][:, cuts[0][1] : shape[0] - cuts[0][0], cuts[1][1] : shape[1] - cuts[1][0]]
    moved = [s - cut[0] + cut[1] for s, cut in zip(shifts, cuts, strict=True)]
    covariances, power = _covariances(first, second, moved[0], moved[1], detail)
    steps = np.arange(-_CURVE_STEPS, _CURVE_STEPS + 1) * 1.5 * detail.sigma_px
    paths = np.rint(np.array([*product(steps, repeat=curves.shape[1])]) @ curves.T).astype(np.intp)
    covariance, path = _best_sums(covariances, paths)
    # Lin's concordance: slopes must be equal, not just alike, or any two parabolas would match.
    correlation = np.clip(2 * covariance / power, 0, 0.995)
    samples = detail.samples(
        len(first), (shape[0] - np.abs(down))[:, None], shape[1] - np.abs(across)
    )
    chance = np.sqrt((_CHANCE_DEVIATIONS**2 + 2 * np.log(len(paths))) / samples)
    scores = np.maximum(np.arctanh(correlation) - chance, 0)
    if not (search.is_mirrored or detail.moving):
        # With no shift, the detector's own pattern matches itself.
        scores[np.ix_(*(np.abs(along) <= 1 + detail.sigma_px for along in shifts))] = 0
    away = [((shifts[i] - search.expected_px[i]) / search.near_px[i]) ** 2 for i in range(2)]
    distance = np.maximum(away[0][:, None], away[1])
    scores *= 1 - (1 - _FAR_WEIGHT) * np.minimum(distance, 1)
    along_rows = abs(search.expected_px[0]) / shape[0] > abs(search.expected_px[1]) / shape[1]
    profile, peaks = scores.max(axis=int(along_rows)), []
    tops = np.flatnonzero((ndimage.maximum_filter1d(profile, 7) == profile) & (profile > 0))
    for top in tops[np.argsort(-profile[tops], kind="stable")][:_MOST_PEAKS]:
        other = scores.take(top, axis=1 - along_rows).argmax()
        at = (top, other) if along_rows else (other, top)
        rival = profile[tops[tops != top]].max(initial=0)
        shifts_px = np.column_stack(
            np.broadcast_arrays(down[at[0]], across[at[1]] + paths[path[at]])
        )
        is_distinct = 0 < top < len(profile) - 1 and profile[top] > _RIVAL_RATIO * rival
        peaks.append(
            Peak(shifts_px * 1.0, float(scores[at]), bool(distance[at] <= 1), bool(is_distinct))
        )
    return peaks


def _shifts(search: ShiftSearch, axis: int, length: int) -> Indices:
    widest = length - min(search.least_overlap_px, length if axis else (length + 1) // 2)
    expected, far = search.expected_px[axis], search.far_px[axis]
    return np.arange(max(round(expected - far), -widest), min(round(expected + far), widest) + 1)


def _covariances(
    first: Float32, second: Float32, down: Indices, across: Indices, detail: Detail
) -> tuple[Float32, Float64]:
    """Sum the products of the slopes for each view and shift, and their squares for each shift."""
    rows, columns = first.shape[1:]
    size = [
        fft.next_fast_len(n + int(np.abs(s).max()), True)
        for n, s in ((rows, down), (columns, across))
    ]
    area = (rows - np.abs(down))[:, None] * (columns - np.abs(across))
    axes, slopes = (2, 1) if len(down) > 1 else (2,), []
    for views in (first, second):
        smoothed = detail.smoothed(views)
        own = np.stack([slope(smoothed, axis) for axis in axes], axis=1)
        # A beam's stripes come and go, and would match by chance.
        own[:, 1:] -= own[:, 1:].mean(axis=3, keepdims=True)
        own *= detail.weights((own**2).sum(axis=1))[:, None]
        slopes.append(own)
    covariances = np.empty((len(first), *area.shape), np.float32)
    squares = [np.einsum("varc,varc->rc", own, own, dtype=np.float64) for own in slopes]
    power = _overlap_sums(squares[0], down, across) + _overlap_sums(squares[1], -down, -across)
    for view, (one, other) in enumerate(zip(*slopes, strict=True)):
        spectrum = (fft.rfft2(one, size) * fft.rfft2(other, size).conj()).sum(axis=0)
        means = _overlap_sums(one[0], down, across) * _overlap_sums(other[0], -down, -across) / area
        covariances[view] = fft.irfft2(spectrum, size)[np.ix_(down, across)] - means
        power -= 2 * means
    # The floor keeps rounding errors in an empty overlap from passing for a match.
    floor = (1e-4 * (squares[0] + squares[1]).mean() + 1e-14) * area
    return covariances, np.abs(power) + floor


def _overlap_sums(image: Float32 | Float64, down: Indices, across: Indices) -> Float64:
    """Sum the image over its overlap with a frame of the same size, at each shift."""
    sums = np.asarray(image, np.float64)
    for shifts in (down, across):
        running = np.concatenate([np.zeros((1, sums.shape[1])), sums.cumsum(axis=0)])
        sums = (running[len(sums) + np.minimum(shifts, 0)] - running[np.maximum(shifts, 0)]).T
    return sums


@kernel(fastmath=True)
def _best_sums(maps: Float32, paths: Indices) -> tuple[Float32, Indices]:
    """Sum the views' maps along each path of shifts across, and keep the best sum and its path."""
    views, rows, columns = maps.shape
    best, which = np.zeros((rows, columns), np.float32), np.zeros((rows, columns), np.intp)
    total = np.empty(columns, np.float32)
    for path in range(len(paths)):
        for row in range(rows):
            total[:] = 0
            for view in range(views):
                shift = paths[path, view]
                for column in range(max(0, -shift), min(columns, columns - shift)):
                    total[column] += maps[view, row, column + shift]
            for column in range(columns):
                if path == 0 or total[column] > best[row, column]:
                    best[row, column], which[row, column] = total[column], path
    return best, which
