"""The detail of line integrals that is compared, apart from what would mislead a match."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from teravox.arrays import Float32, Float64, binned

SCALES_PX = (1, 2.5, 6, 15)
"""The sizes of detail that are tried, from fine to coarse."""
LEAST_ROWS = 8
"""Fewer rows do not show what changes along the axis."""
_STRONGEST = 10
"""No detail counts more than this many times the usual, or a tube's wall would decide alone."""


@dataclass(frozen=True)
class Detail:
    sigma_px: float
    """Its size. Noisy frames, and those far from their place, match only on coarse detail."""
    moving: bool = False
    """Only what changes from view to view, so not the detector's fixed pattern."""
    no_walls: bool = False
    """Only what changes along the axis, so not the walls of a tube."""

    def smoothed(self, views: Float32) -> Float32:
        sigmas_px = (0, self.sigma_px if views.shape[1] > 1 else 0, self.sigma_px)
        views = ndimage.gaussian_filter(views, sigmas_px, truncate=3)
        return views - views.mean(axis=1, keepdims=True) if self.no_walls else views

    def binning(self, rows: int) -> int:
        return max(1, min(int(self.sigma_px / 1.2), rows // 4))

    def band(self, views: Float32) -> Float32:
        """Bin, smooth, and take off the running mean of each row: tiles differ in gain."""
        factor = self.binning(views.shape[1])
        small = Detail(self.sigma_px / factor, no_walls=self.no_walls)
        views = small.smoothed(binned(views, factor))
        return np.asarray(views - ndimage.uniform_filter1d(views, int(12 * small.sigma_px) | 1))

    def weights(self, power: Float32, binning: int = 1) -> Float32:
        """Even out chosen detail. Where all of it counts, strong edges may be all there is."""
        if self.moving or self.no_walls:
            return evening_factors(power, self.sigma_px / binning)
        return np.ones_like(power)

    def samples(self, views: int, rows: Float64 | float, columns: Float64 | float) -> Float64:
        """Count the independent values of smoothed noise in a box. A fixed pattern counts once."""
        views = views if self.moving else 1
        grain_px = 2.5 * self.sigma_px
        return np.asarray(
            views * np.maximum(rows / grain_px, 1) * np.maximum(columns / grain_px, 1)
        )


def kinds_of_detail(is_spread: bool, rows: int) -> list[tuple[bool, bool]]:
    """List `moving` and `no_walls`, from the most trusty to the least.

    The mean of half a turn is not its own mirror image, so taking it off is the last resort there.
    """
    kinds = [(is_spread, rows >= LEAST_ROWS), (is_spread, False), (not is_spread, False)]
    return list(dict.fromkeys(kinds))


def evening_factors(power: Float32, sigma_px: float) -> Float32:
    """Compute factors up to 1 that weaken the strongest detail of views, from its square."""
    size = int(6 * sigma_px) | 1
    local = np.maximum(ndimage.uniform_filter(power, (1, size, size)), 0)
    some = local.ravel()[:: local.size // 20_000 | 1]
    usual = np.median(some) + 0.01 * some.mean() + np.float32(1e-20)
    return np.asarray(1 / np.sqrt(1 + local / (_STRONGEST * usual)), np.float32)


def slope(views: Float32, axis: int) -> Float32:
    """Differentiate from row to row (axis 1) or column to column (axis 2)."""
    return np.gradient(views, axis=axis) if views.shape[axis] > 1 else np.zeros_like(views)
