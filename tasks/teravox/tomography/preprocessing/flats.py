"""Flat and dark fields, from frames that may be mislabelled or hit by zingers."""

from collections.abc import Iterable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from teravox.arrays import Counts, Float32, Float64, Mask, binned, robust_sigma
from teravox.tomography.preprocessing.rings import row_median

_ZINGER_EXCESS = 0.1
_SPOT_WINDOW_PX = 21
_BLOCKED_SHARE = 0.05
_ODD_RATIO = 1.3
_NEIGHBOURS = 15
_WIDEST_STUCK_PX = 3
_STUCK_DEPARTURE = 0.02
_DEAD_SHARE = 0.02
"""Of the usual response. A pixel that gives less shows noise only."""


def level(frames: Counts) -> Float64:
    """Average each frame, with non-finite values as 0."""
    return np.asarray(finite(frames).mean(axis=(-2, -1), dtype=np.float64))


def finite(frames: Counts) -> Float32:
    values = frames.astype(np.float32)
    if frames.dtype.kind == "f":
        np.nan_to_num(values, copy=False, nan=0, posinf=0, neginf=0)
    return values


def valid_darks(dark_levels: Float64, open_level: float) -> Mask:
    """Mark the frames keyed as dark that were taken without light."""
    darkest = dark_levels.min()
    if darkest > 0.8 * open_level:
        return np.zeros(len(dark_levels), bool)
    return np.asarray(dark_levels - darkest <= 0.02 * (open_level - darkest))


def valid_flats(light: Float64, brightest: float) -> Mask:
    """Mark the frames keyed as flat that were taken with the shutter open, by level over dark."""
    return np.asarray(light > 0.4 * max(brightest, 0))


def mean_without_zingers(frames: Iterable[Counts]) -> Float32:
    """Average frames, without a pixel's brightest value if that is well above its second."""
    stream = map(finite, frames)
    brightest = next(stream)
    total, second, count = brightest.astype(np.float64), np.full_like(brightest, -np.inf), 1
    for frame in stream:
        total += frame
        np.maximum(second, np.minimum(frame, brightest), out=second)
        np.maximum(brightest, frame, out=brightest)
        count += 1
    if count == 1:
        return brightest
    excess = brightest - second
    hit = excess > _ZINGER_EXCESS * np.abs(second) + 5 * robust_sigma(excess[:, ::3])
    return np.where(hit, (total - brightest) / (count - 1), total / count).astype(np.float32)


def without_own_spots(single: Float32, projections: Float32) -> Float32:
    """Remove from a lone flat or dark the bright spots that the projections' mean lacks."""
    ground, theirs = (row_median(each, _SPOT_WINDOW_PX) for each in (single, projections))
    excess, shared = single - ground, projections - theirs
    # A bright pixel of a flat fades behind the specimen; a hot pixel of a dark does not.
    expected = excess * np.minimum(theirs / np.maximum(ground, 1e-30), 1)
    hit = excess > _ZINGER_EXCESS * np.abs(ground) + 7 * robust_sigma(excess[:, ::3])
    hit &= shared + 3 * robust_sigma(shared[:, ::3]) < expected / 2
    return np.where(hit, ground, single)


def dead_pixels(flat: Float32) -> Mask:
    """Mark the pixels at which the dark-subtracted flat shows no response."""
    return np.asarray(~(flat > _DEAD_SHARE * max(float(np.median(flat[:, ::3])), 0)))


def stuck_pixels(frames: Float32, flat: Float32) -> Mask:
    """Mark narrow runs of pixels that are constant over all angles, unlike their neighbours."""

    constant = np.ptp(frames, axis=0) == 0
    narrow = constant & ~ndimage.binary_opening(constant, np.ones((1, _WIDEST_STUCK_PX + 1)))
    rows, columns = np.nonzero(narrow)
    around = np.clip(columns + _WIDEST_STUCK_PX * np.c_[[-1, 0, 1]], 0, flat.shape[1] - 1)
    left, own, right = (frames[:, rows, x] / np.maximum(flat[rows, x], 1e-30) for x in around)
    apart = np.maximum(np.minimum(left, right) - own, own - np.maximum(left, right))
    narrow[rows, columns] = (apart > _STUCK_DEPARTURE * own).any(axis=0)
    return np.asarray(narrow)


def air_level(frames: Float32) -> float:
    """Estimate the open beam of a scan with no flats from its brightest parts."""
    smooth = binned(frames, min(4, *frames.shape[-2:]))
    brightest = np.percentile(smooth, 99)
    air = smooth[smooth >= 0.95 * brightest]
    return float(np.median(air)) if air.size else 0.0


def noise_level(transmission: Float32) -> float:
    """Estimate the noise sigma of one pixel from second differences along the rows."""
    rows = transmission[..., :: max(1, transmission.shape[-2] // 128), :]
    return robust_sigma(np.diff(rows, 2)) / 6**0.5


def weights_in_time(set_frames: Float64, frame_count: int, frame: int) -> Float64:
    """Interpolate the sets of flats to a frame. Set i came after `set_frames[i]` frames."""
    times = np.clip(set_frames - 0.5, 0, frame_count - 1)
    return np.array([np.interp(frame, times, own) for own in np.eye(len(times))])


def weights_of(deviation: Float32, eigenflats: list[Float32]) -> tuple[float, ...]:
    """Project a flat's deviation from the mean onto orthogonal eigenflats."""
    return tuple(
        float((deviation * each).sum(dtype=np.float64) / ((each**2).sum(dtype=np.float64) + 1e-30))
        for each in eigenflats
    )


def blocked_frames(levels: Float64) -> Mask:
    """Mark the frames, in the order of their angles, that are far too dark or too bright."""
    dark = levels < _BLOCKED_SHARE * np.percentile(levels, 90)
    lit = levels[~dark]
    reach = min(_NEIGHBOURS, (len(lit) - 1) // 2, len(lit) // 20 + 1)
    around = sliding_window_view(np.pad(lit, reach, "reflect"), 2 * reach + 1)
    jumps = np.abs(np.diff(np.log(lit)))
    limit = max(np.log(_ODD_RATIO), 8 * robust_sigma(jumps))
    odd = np.abs(np.log(lit / np.median(around, axis=1))) > limit
    # A dense corner that swings into a tile dims it too, but not from one frame to the next.
    runs = np.cumsum(np.diff(odd, prepend=False))
    abrupt = np.flatnonzero(jumps > 0.7 * limit)
    dark[~dark] = odd & np.isin(runs, runs[np.append(abrupt, abrupt + 1)])
    return np.asarray(dark)
