"""An offset in the counts that the darks do not account for.

Pixels differ in gain, and the flats show how. Behind the specimen that pattern shrinks with the
light, but an offset does not. So with an offset of d times the flat F, the fine detail of ln T
holds −d·(1/T − 1) times that of ln F, whatever the specimen and the exposure.
"""

import numpy as np
from scipy import ndimage

from teravox.arrays import Float32, Float64, robust_sigma
from teravox.checks import Check

MOST_PIXELS = 2**18
_MOST_PERCENT = 8.0
"""Glare in the scintillator is such an offset too, and every real scan has a little."""
_LEAST_PIXELS = 500
_CURVE_POINTS = 8


class PatternLeft:
    """The flat's pixel pattern that is left in some transmissions (frame, row, column)."""

    def __init__(self, transmissions: Float32, flat: Float32, dark: Float32) -> None:
        rows = slice(None, None, -(-transmissions.size // MOST_PIXELS))
        images, flat = transmissions[:, rows].astype(np.float64), flat[rows].astype(np.float64)
        smooth = ndimage.uniform_filter1d(images, 9)
        pattern = _detail(np.log(np.maximum(flat, 1e-30)))
        grain = _detail(dark[rows].astype(np.float64)) / np.maximum(flat, 1e-30)
        self.most_from_noise = (robust_sigma(grain) / max(robust_sigma(pattern), 1e-30)) ** 2
        """The dark's own noise is in the flat and in the frames, and looks like a negative d."""
        detail = _detail(images) / np.maximum(smooth, 1e-3)
        sound = ndimage.minimum_filter1d(images, 9) > 0
        # Edges, zingers and blemishes would outweigh the pattern.
        sound &= np.abs(pattern) < 4 * robust_sigma(pattern)
        sound &= np.abs(detail) * np.abs(smooth) ** 0.5 < 5 * robust_sigma(
            (detail * np.abs(smooth) ** 0.5)[sound]
        )
        self._pixel = np.nonzero(sound.reshape(len(images), -1))[1]
        self._pattern = np.broadcast_to(pattern, sound.shape)[sound]
        self._detail, self._transmission = detail[sound], np.maximum(smooth[sound], 1e-3)

    def offset(self) -> tuple[float, float]:
        """Fit d, and its standard error. The flat's own noise is left equally at every T."""
        if len(self._pixel) < _LEAST_PIXELS:
            return 0.0, np.inf
        design = np.array([self._pattern, self._pattern * (1 - 1 / self._transmission)])
        weighted = design * self._transmission
        normal = np.einsum("ip,jp->ij", weighted, design)
        if np.linalg.cond(normal) > 1e10:
            return 0.0, np.inf
        influence = np.einsum("ij,jp->ip", np.linalg.inv(normal), weighted)
        fitted = (influence * self._detail).sum(axis=1)
        misfit = self._detail - (fitted[:, None] * design).sum(axis=0)
        # A pixel errs alike in every frame, so its frames count as one.
        errors = np.bincount(self._pixel, influence[1] * misfit)
        return float(fitted[1]), float((errors**2).sum() ** 0.5)

    def percent_per_offset(self) -> float:
        """Give the error of the line integrals through the specimen for d = 1, to first order."""
        dark, bright = np.percentile(self._transmission, (15, 95))
        dark = min(dark, 0.99 * bright)
        return float(100 * (1 / dark - 1 / bright) / np.log(bright / dark))

    def curve(self) -> tuple[Float64, Float64]:
        """Give transmissions, and the share of the pattern that is left at each."""
        parts = np.array_split(np.argsort(self._transmission, kind="stable"), _CURVE_POINTS)
        pattern, detail = self._pattern, self._detail
        shares = [(pattern[p] * detail[p]).sum() / (pattern[p] ** 2).sum() for p in parts]
        return np.array([self._transmission[p].mean() for p in parts]), np.array(shares)


def _detail(images: Float64) -> Float64:
    return np.asarray(images - ndimage.uniform_filter1d(images, 5))


def darks_check(name: str, left: PatternLeft, open_counts: float) -> Check:
    offset, sigma = left.offset()
    if offset < 0:
        offset = min(offset + left.most_from_noise, 0)
    scale = left.percent_per_offset() if np.isfinite(sigma) else 1.0
    if not abs(offset) > 3.5 * sigma and 2 * sigma * scale > _MOST_PERCENT:
        reason = "The flats show too little of the pixels' gains to tell an offset from light."
        return Check.not_applicable("darks", reason)
    cause = "The darks are missing or too low, or stray light reaches the camera."
    if offset < 0:
        cause = "The darks are too high: they may be a sum of frames, or of a longer exposure."
    return Check.at_most(
        "darks",
        abs(offset) * scale,
        max(_MOST_PERCENT, 3.5 * sigma * scale),
        "%",
        f"By the pixels' gain pattern behind the specimen, {name} holds "
        f"{offset * open_counts:+.0f} ± {sigma * open_counts:.0f} counts that its darks do not "
        f"explain, of {open_counts:.0f} in the flats. That moves its line integrals by about "
        f"{abs(offset) * scale:.2g}%.",
        f"{cause} Give darks of the projections' exposure as scan.darks, or set scan.dark_value.",
    )
