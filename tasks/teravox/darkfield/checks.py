"""What holds for every right reconstruction: it explains the data but for their noise."""

import numpy as np

from teravox.arrays import Float32
from teravox.checks import Check

POOR_RESIDUAL = 0.6
"""Beyond it the result is of no use, even if noise is the cause."""
CAUSES = "Either it is mostly noise, or the poses, their order or the distances are wrong."
_MODEL_ERROR = 0.15
"""What voxels, harmonics of degree 4 and few iterations may leave of noiseless data."""


def noise_squares(images: Float32) -> float:
    """Estimate the noise's sum of squares in (view, row, column), where NaN is masked.

    The mixed difference of four neighbours has four times the variance of white noise.
    """
    total = 0.0
    for image in images:
        mixed = np.diff(np.diff(image.astype(float), axis=0), axis=1)
        if len(mixed := mixed[np.isfinite(mixed)]):
            total += np.mean(mixed**2) / 4 * np.isfinite(image).sum()
    return float(total)


def residual(problem: str, share: float, noise_share: float | None) -> Check:
    """Hold the unexplained share of the data's norm to twice that of their noise, if known."""
    limit, finding = POOR_RESIDUAL, f"{share:.0%} of the {problem} data is left unexplained"
    if noise_share is not None:
        limit = min(limit, max(_MODEL_ERROR, 2 * noise_share))
        finding += f", where noise and the finest detail make up {noise_share:.0%}"
    advice = (
        f"{CAUSES} The steps may also be uneven, or the sample's centre off the detector's. "
        "Against noise, raise darkfield.binning. If the curve still falls, raise "
        "darkfield.iterations or lower darkfield.regularisation."
    )
    return Check.at_most(
        f"{problem} residual", 100 * share, 100 * limit, "%", f"{finding}.", advice
    )
