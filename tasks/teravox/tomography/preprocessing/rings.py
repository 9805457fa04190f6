"""Ring artefact removal: the detector's fixed-pattern errors, from a tile's mean projection.

That mean also shows all that is concentric with the axis, such as the wall of a tube.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import ndimage

from teravox.arrays import Float32, Float64, Mask, robust_sigma

PAPER_SIGMA_PX = 50.0
_PAPER_LIMIT = 0.1
_WIDEST_PX = 16.0
_STRONG_DEVIATIONS = 4.0
_LINE_PX = 5
_DETAIL_PX = 6
_SECTORS = 8
_LEAST_ROWS = 9
_MOST_ABOVE_WHITE = 8
_WEAK_MARGIN = 1.5
"""Local power up to this many times the errors' own is taken for errors alone."""


def mean_projection_offsets(mean: Float32, sigma_px: float = PAPER_SIGMA_PX) -> Float32:
    """High-pass the mean projection, which the mosaic paper subtracts from every transmission."""
    offsets = mean - ndimage.gaussian_filter(mean, sigma_px, mode="nearest")
    return np.where(np.abs(offsets) > _PAPER_LIMIT, np.float32(0), offsets)


def mean_and_standard_error(sectors: Iterable[tuple[Float32, int]]) -> tuple[Float32, Float32]:
    """Combine the sum and the frame count of each angular sector into a mean and its error.

    The standard error is that of the log of the mean's fine detail. It is small for a detector's
    error, and large for a feature that only some angles show.
    """
    frames, count, totals = 0, 0, None
    for total, own_frames in sectors:
        detail = np.log(total / np.float32(own_frames))
        detail -= _row_blur(detail, _DETAIL_PX)
        if totals is None:
            totals = np.zeros((3, *total.shape), np.float32)
        for running, term in zip(totals, (total, detail, detail**2), strict=True):
            running += term
        frames, count = frames + own_frames, count + 1
    assert totals is not None
    scatter = np.maximum(totals[2] - totals[1] ** 2 / count, 0)
    return totals[0] / frames, np.sqrt(scatter / count / max(count - 1, 1))


@dataclass(frozen=True)
class OverlapReference:
    """The log mean projection that other pixels give for the same radii and heights."""

    rows: slice
    columns: slice
    log_mean: Float32
    has_same_views: bool = True
    """Not so the mirror image of half a turn, which may confirm a feature but not refute it."""


def detector_errors(
    log_mean: Float32,
    standard_error: Float32,
    references: Sequence[OverlapReference],
    axis_px: float,
    sigma_px: float | None = None,
) -> Float32:
    """Estimate the log of the factor by which each pixel reads too high.

    Strong errors are told from structure by the overlaps, or else by their shape. Weak ones are
    removed scale by scale, as far as the local power is explained by errors alone. What no overlap
    with the same views refutes must also exceed what the specimen leaves in the mean.
    """
    columns = log_mean.shape[1]
    widest_px = max(1, min(sigma_px or min(_WIDEST_PX, columns / 8), columns / 3))
    white = _white_sigma(log_mean)
    noise = np.hypot(ndimage.maximum_filter1d(standard_error, _DETAIL_PX + 1), white)
    specimen = _specimen_sigma(standard_error, axis_px)
    strong = _strong_errors(log_mean, noise, specimen, references, widest_px)
    rest = log_mean - strong
    sigmas_px = widest_px / 2.0 ** np.arange(max(0, int(np.log2(widest_px))), -1, -1)
    powers = _error_powers(rest, white, specimen, references, sigmas_px)
    weak = np.zeros_like(rest)
    for band, power, scale_px in zip(_bands(rest, sigmas_px), powers, sigmas_px, strict=True):
        window_px = (3.0, max(2 * scale_px, 24 / min(len(rest), 8)))
        local = ndimage.gaussian_filter(band**2, window_px, truncate=2.5)
        weak += band * np.minimum(1, np.float32(_WEAK_MARGIN) * power / (local + np.float32(1e-20)))
    return np.asarray(strong + weak)


def _white_sigma(image: Float32) -> float:
    """Estimate the sigma of white noise from the rows' fourth differences."""
    return float(robust_sigma(np.diff(image, 4)) / 70**0.5)


def _specimen_sigma(standard_error: Float32, axis_px: float) -> Float32:
    """Estimate how much of the mean's detail comes from features that move with the angle.

    The standard error takes the sectors for independent. But a feature of width w at radius r
    stays on the pixel where its trace turns for about 2√(2w/r) radians, so half a turn holds only
    about √(r/w) independent views of it.
    """
    radii_px = np.maximum(np.abs(np.arange(standard_error.shape[1]) - axis_px), 1)
    views = np.minimum(np.sqrt(radii_px / _DETAIL_PX), _SECTORS)
    # Photon noise is known by how it makes the standard error itself scatter (a χ distribution).
    photon_variance = 2 * (_SECTORS - 1) * _white_sigma(standard_error) ** 2
    variance = np.maximum(
        ndimage.uniform_filter1d(standard_error**2, _DETAIL_PX + 1) - photon_variance, 0
    )
    return np.asarray(np.sqrt(variance * (_SECTORS / views).astype(np.float32)))


def _strong_errors(
    log_mean: Float32,
    noise: Float32,
    specimen: Float32,
    references: Sequence[OverlapReference],
    widest_px: float,
) -> Float32:
    size = 2 * round(widest_px) + 1
    peaks = _median_high_pass(log_mean, size)
    significant = np.abs(peaks) > _STRONG_DEVIATIONS * noise
    shown = np.zeros_like(peaks)
    covered, confirmed = np.zeros((2, *log_mean.shape), bool)
    for reference in references:
        box = reference.rows, reference.columns
        own, theirs = (_median_high_pass(x, size) for x in (log_mean[box], reference.log_mean))
        matching = np.where(
            own > 0, ndimage.maximum_filter1d(theirs, 3), -ndimage.minimum_filter1d(theirs, 3)
        )
        # Only a peak that lies wholly in the overlap can be judged there.
        covered[box] |= (np.abs(own) > np.abs(peaks[box]) / 2) & reference.has_same_views
        confirmed[box] |= matching > np.maximum(np.abs(own) / 2, 2 * noise[box])
        shown[box] = np.maximum(shown[box], np.abs(theirs))
    # The mirror image of half a turn shows a feature near the axis a little to one side.
    shown = ndimage.maximum_filter1d(shown, 2 * _DETAIL_PX + 1)
    unexplained = significant & (np.abs(peaks) - shown > _STRONG_DEVIATIONS * specimen)
    errors = np.where(covered, peaks, _point_and_line_defects(log_mean, peaks, unexplained, size))
    return np.where(significant & ~ndimage.maximum_filter1d(confirmed, 3), errors, np.float32(0))


def _point_and_line_defects(
    log_mean: Float32, peaks: Float32, unexplained: Mask, size: int
) -> Float32:
    """Detect point and line defects on a smooth background. The wall of a tube is neither."""
    lines = _median_high_pass(log_mean, _LINE_PX)
    background = row_median(log_mean, _LINE_PX)
    variation = ndimage.maximum_filter1d(
        np.abs(background - _row_blur(background, 2)), 2 * _LINE_PX + 1
    )
    errors = np.where(np.abs(lines) > 4 * variation, lines, np.float32(0))
    if len(log_mean) < _LEAST_ROWS:
        return errors
    along_columns = _median_high_pass(log_mean.T, size).T
    is_point = along_columns * np.sign(peaks) > np.abs(peaks) / 2
    with_flanks = ndimage.maximum_filter(unexplained, _LINE_PX)
    return np.where(is_point & with_flanks, peaks, errors)


def _median_high_pass(image: Float32, size: int) -> Float32:
    """Apply a row-wise median high-pass filter, which ignores steps and is detrended for slopes."""
    background = row_median(image, size)
    detrended = image - _row_blur(background, size / 4)
    off_median = ndimage.maximum_filter1d(image != background, 3)
    return np.where(off_median, detrended - row_median(detrended, size), np.float32(0))


def row_median(image: Float32, size: int) -> Float32:
    """Median-filter the rows as one long line, for which scipy has a fast algorithm."""
    half = size // 2
    padded = np.pad(image, ((0, 0), (half, half)), "edge")
    line: Float32 = ndimage.median_filter(padded.ravel(), size)
    return line.reshape(padded.shape)[:, half:-half]


def _row_blur(image: Float32, sigma_px: float) -> Float32:
    """Blur the rows with a Gaussian, extrapolating them linearly beyond their ends."""
    reach = int(3 * sigma_px + 1)
    fitted = min(image.shape[1], reach + 2)
    x = np.vander(np.arange(fitted), 2)
    beyond = (np.vander(np.arange(-reach, 0), 2) @ np.linalg.pinv(x)).astype(np.float32)
    left = np.einsum("rc,bc->rb", image[:, :fitted], beyond)
    right = np.einsum("rc,bc->rb", image[:, : -fitted - 1 : -1], beyond)[:, ::-1]
    smooth: Float32 = ndimage.gaussian_filter1d(
        np.hstack([left, image, right]), sigma_px, radius=reach
    )
    return smooth[:, reach:-reach]


def _bands(image: Float32, sigmas_px: Float64) -> list[Float32]:
    """Split the rows into octave bands.

    The low-pass 2G − G² keeps a body's curvature out of them.
    """
    levels = [image]
    for sigma_px in sigmas_px:
        once = _row_blur(image, 1.4 * sigma_px)
        levels.append(2 * once - _row_blur(once, 1.4 * sigma_px))
    return [finer - coarser for finer, coarser in pairwise(levels)]


def _error_powers(
    log_mean: Float32,
    white: float,
    specimen: Float32,
    references: Sequence[OverlapReference],
    sigmas_px: Float64,
) -> Iterator[Float32]:
    """Estimate the errors' power per band: white, or more if an overlap differs by more."""
    impulse = np.zeros((1, 32 * int(sigmas_px[-1] + 1) + 1), np.float32)
    impulse[0, impulse.shape[1] // 2] = 1
    powers = np.array([white**2 * float((band**2).sum()) for band in _bands(impulse, sigmas_px)])
    excess, share = np.zeros_like(powers), np.ones((1, 1), np.float32)
    if references:
        best = max(references, key=lambda each: (each.has_same_views, each.log_mean.shape[1]))
        difference = log_mean[best.rows, best.columns] - best.log_mean
        measured = np.array([robust_sigma(band) ** 2 / 2 for band in _bands(difference, sigmas_px)])
        # The two may also differ by real structure, whose power rises with its size.
        most = min(measured[0], _MOST_ABOVE_WHITE * powers[0])
        excess = np.maximum(np.minimum(measured, most) - powers, 0)
        if not best.has_same_views:
            share = np.maximum(1 - specimen**2 / np.float32(excess.sum() + 1e-20), 0)
    return (
        np.float32(least) + np.float32(more) * share
        for least, more in zip(powers, excess, strict=True)
    )
