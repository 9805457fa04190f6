"""Stripe removal in a single sinogram. Stripes become ring artefacts in its slice.

Over the angles, neighbouring columns see nearly the same values, if in another order (Vo 2018).
So a column's sorted values tell how it responds, whatever the sample. They are reduced to a few
levels here, and a column is moved smoothly onto its neighbours' levels, which keeps its detail.
"""

from collections.abc import Collection
from itertools import pairwise

import numpy as np
from scipy import ndimage

from teravox.arrays import Float32, Mask, robust_sigma, spread
from teravox.jit import kernel

_LEVELS = 16
_NARROW_PX, _FAINT_PX, _WIDE_PX = 21, 51, 81
"""The medians' windows. Each removes stripes up to half as wide as itself."""
_OUTLIER_SIGMAS = 6
"""In standard deviations of the good columns."""
_COLUMNS_AT_ONCE = 128
_STEP_VIEWS, _SECTORS = 128, 8


def remove_stripes(sinogram: Float32, kinds: Collection[str]) -> None:
    """Treat line integrals (angle, column) in place, the strongest faults first."""
    if sinogram.shape[0] < 4 or sinogram.shape[1] < 8:
        return
    if "dead" in kinds:
        _interpolate_columns(sinogram, dead_columns(sinogram))
    if "wide" in kinds:
        sinogram -= _sharp_stripes(sinogram)
    if "wide" in kinds or "partial" in kinds:
        levels = _levels(sinogram)
        wanted = levels.copy()
        if "wide" in kinds:
            _interpolate_columns(wanted, _wide_columns(levels))
            wanted -= np.median(_median_high_pass(wanted, _FAINT_PX), axis=0)
        if "partial" in kinds:
            wanted -= _median_high_pass(wanted, _NARROW_PX)
        _shift_levels(sinogram, levels, _lasting_part(wanted - levels, sinogram))


def _sharp_stripes(sinogram: Float32) -> Float32:
    """Find offsets between two opposite steps that most views show, however steep the sample is."""
    slopes = np.median(np.diff(sinogram[spread(len(sinogram), _STEP_VIEWS)]), axis=0)
    steps = slopes - ndimage.median_filter(slopes, _window(9, len(slopes)), mode="nearest")
    least = max(_OUTLIER_SIGMAS * robust_sigma(steps), 1e-3 * float(np.ptp(sinogram[0])))
    steps[np.abs(steps) < least] = 0
    bounds = np.flatnonzero(np.diff(np.sign(steps), prepend=0, append=0)).tolist()
    edges = [(a, b, float(steps[a:b].sum())) for a, b in pairwise(bounds) if steps[a]]
    offsets, done = np.zeros(sinogram.shape[1], np.float32), 0
    for (start, _, up), (_, stop, down) in pairwise(edges):
        if start >= done and stop - start <= _WIDE_PX // 2 and abs(up + down) < abs(up - down) / 8:
            rise = np.cumsum(steps[start:stop])
            offsets[start + 1 : stop + 1] = rise - np.linspace(0, rise[-1], len(rise))
            done = stop
    return offsets


def _lasting_part(shifts: Float32, sinogram: Float32) -> Float32:
    """Shrink the broad part of shifts (level, column) where the sample may account for it.

    A stripe is there at all angles, so what differs between angular sectors is the sample's.
    """
    parts = np.array_split(sinogram, min(_SECTORS, len(sinogram)))
    sectors = np.array([part.mean(axis=0) for part in parts])
    detail = sectors - ndimage.gaussian_filter1d(sectors, _NARROW_PX / 2, mode="nearest")
    unsure = ndimage.gaussian_filter1d(detail.var(axis=0), 4) / 2
    power = ndimage.gaussian_filter1d((shifts**2).mean(axis=0), 4)
    broad = ndimage.gaussian_filter1d(shifts, 1, mode="nearest")
    return np.asarray(shifts - broad * (unsure / (unsure + power + 1e-30)), np.float32)


def dead_columns(sinogram: Float32) -> Mask:
    """Mark columns that vary from view to view much less, or much more, than their neighbours."""
    roughness = np.concatenate(
        [np.abs(np.diff(part, 2, axis=0)).mean(axis=0) for part in _column_blocks(sinogram)]
    )
    floor = max(0.05 * float(np.median(roughness)), 1e-6 * float(np.ptp(sinogram[0])), 1e-30)
    logs = np.log(roughness + np.float32(floor))
    excess = logs - ndimage.median_filter(logs, _window(_WIDE_PX, len(logs)), mode="mirror")
    dead = np.abs(excess) > max(np.log(2), _OUTLIER_SIGMAS * robust_sigma(excess))
    # Light scatters round a blemish of several pixels, so its rim is bad too.
    blemishes = ndimage.binary_opening(dead, np.ones(3))
    return np.asarray(dead | ndimage.binary_dilation(blemishes, iterations=2))


def _wide_columns(levels: Float32) -> Mask:
    offset = np.abs(np.median(_median_high_pass(levels, _WIDE_PX), axis=0))
    sigma = max(robust_sigma(offset), 1e-3 * float(np.ptp(levels)))
    # A stripe pulls the median its way, so its flanks are sought once its core is out.
    core, without = offset > max(_OUTLIER_SIGMAS * sigma, offset.max() / 4), levels.copy()
    _interpolate_columns(without, core)
    offset = np.abs(np.median(levels - without + _median_high_pass(without, _WIDE_PX), axis=0))
    wide = ndimage.binary_propagation(offset > _OUTLIER_SIGMAS * sigma, mask=offset > 2 * sigma)
    return np.asarray(ndimage.binary_dilation(wide, iterations=2))


def _median_high_pass(lines: Float32, window_px: int) -> Float32:
    """Apply a median high-pass filter to each line, which ignores edges and steady slopes."""
    window_px = _window(window_px, lines.shape[1])

    def median(values: Float32) -> Float32:  # SciPy is far faster line by line.
        return np.stack([ndimage.median_filter(v, window_px, mode="nearest") for v in values])

    smooth = median(lines)
    # A median lets through a stripe that is less than the slope, unless the slope is taken off.
    level = lines - ndimage.gaussian_filter1d(smooth, window_px / 6, mode="nearest")
    fine, coarse = level - median(level), lines - smooth
    return np.where(np.abs(fine - coarse) < 3 * robust_sigma(fine), fine, coarse)


def _window(wanted_px: int, columns: int) -> int:
    return min(wanted_px, (columns - 1) // 2 | 1)


def _column_blocks(sinogram: Float32) -> list[Float32]:
    starts = range(0, sinogram.shape[1], _COLUMNS_AT_ONCE)
    return [sinogram[:, start : start + _COLUMNS_AT_ONCE] for start in starts]


def _levels(sinogram: Float32) -> Float32:
    """Average each column's sorted values in equal quantile bins, as (level, column)."""
    views = len(sinogram)
    edges = np.linspace(0, views, min(_LEVELS, max(views // 32, 1)) + 1).astype(int)
    sums = [
        np.add.reduceat(np.sort(part.T.copy()), edges[:-1], 1) for part in _column_blocks(sinogram)
    ]
    return np.ascontiguousarray((np.concatenate(sums) / np.diff(edges)).T, np.float32)


def _interpolate_columns(lines: Float32, bad: Mask) -> None:
    """Replace bad columns by linear interpolation between the nearest good ones."""
    good, gaps = np.flatnonzero(~bad), np.flatnonzero(bad)
    if len(good) > len(gaps) > 0:
        place = np.interp(gaps, good, np.arange(len(good)))
        before, after = good[np.floor(place).astype(int)], good[np.ceil(place).astype(int)]
        part = (place % 1).astype(np.float32)
        lines[:, gaps] = lines[:, before] * (1 - part) + lines[:, after] * part


@kernel(fastmath=True)
def _shift_levels(sinogram: Float32, levels: Float32, shifts: Float32) -> None:
    """Add to each value the shift of its column, interpolated between the levels."""
    zero, one, columns = np.float32(0), np.float32(1), sinogram.shape[1]
    rates, shift = np.empty_like(levels), np.empty(columns, np.float32)
    for level in range(1, len(levels)):
        for x in range(columns):
            rates[level, x] = one / max(levels[level, x] - levels[level - 1, x], np.float32(1e-20))
    for view in range(len(sinogram)):
        for x in range(columns):
            shift[x] = shifts[0, x]
        for level in range(1, len(levels)):
            for x in range(columns):
                part = (sinogram[view, x] - levels[level - 1, x]) * rates[level, x]
                shift[x] += min(max(part, zero), one) * (shifts[level, x] - shifts[level - 1, x])
        for x in range(columns):
            sinogram[view, x] += shift[x]
