"""From phase steps to absorption, differential phase and dark field (Pfeiffer et al. 2008)."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from teravox.arrays import Float32, Float64
from teravox.errors import InputError

MIN_STEPS = 3
"""A cosine has a mean, an amplitude and a phase."""
SATURATED = 0.02
"""Where less of the visibility than this is left, the fitted amplitude is mostly noise."""


@dataclass(frozen=True)
class Contrasts:
    """The three images of one view, each NaN where it could not be measured."""

    transmission: Float32
    differential_phase_rad: Float32
    """The shift φ of the curve a + b·cos(2π·step/steps + φ), between −π and π."""
    dark_field: Float32
    """The visibility with the sample, as a share of that without."""


def fit_steps(
    steps: ArrayLike, reference: ArrayLike, *, binning: int = 1, min_visibility: float = 0.05
) -> Contrasts:
    """Retrieve transmission, differential phase and dark field from phase steps.

    Fits each pixel's stepping curve with a cosine, with and without the sample, as in Pfeiffer
    et al. 2008.

    Args:
        steps: Counts with the sample, as (step, row, column): three or more steps, evenly spaced
            over one period of the grating.
        reference: Counts without the sample, of the same shape.
        binning: The side, in pixels, of the squares that are summed before the fit.
        min_visibility: Phase and dark field are masked where the reference's visibility (amplitude
            over mean, from 0 to 1) is below this.

    Returns:
        Three float32 images of the binned size, NaN where masked: `transmission` and `dark_field`
        as ratios to the reference, and `differential_phase_rad` in radians.

    Raises:
        InputError: The shapes differ, or there are fewer than three steps.
    """
    steps, reference = np.asarray(steps), np.asarray(reference)
    if steps.ndim != 3 or steps.shape != reference.shape:
        raise InputError(
            f"The steps have the shape {steps.shape} and the reference {reference.shape}. "
            "Give both as (step, row, column), with the same counts."
        )
    if len(steps) < MIN_STEPS:
        raise InputError(f"A cosine needs {MIN_STEPS} phase steps, but there are {len(steps)}.")
    with np.errstate(divide="ignore", invalid="ignore"):
        mean, fringe = _fit_cosine(binned(steps, binning))
        reference_mean, reference_fringe = _fit_cosine(binned(reference, binning))
        change = fringe / reference_fringe
        lit = (mean > 0) & (reference_mean > 0) & np.isfinite(mean + reference_mean)
        # Rounding leaves a trace of fringe in a pixel whose counts never change.
        visible = lit & (np.abs(reference_fringe) >= max(min_visibility, 1e-6))
        visible &= np.abs(change) >= SATURATED
        return Contrasts(
            transmission=np.where(lit, mean / reference_mean, np.nan).astype(np.float32),
            differential_phase_rad=np.where(visible, np.angle(change), np.nan).astype(np.float32),
            dark_field=np.where(visible, np.abs(change), np.nan).astype(np.float32),
        )


def binned(frames: NDArray[np.generic], factor: int) -> Float64:
    """Sum squares of pixels. Rows and columns left over at the far edges are dropped."""
    count, rows, columns = len(frames), frames.shape[1] // factor, frames.shape[2] // factor
    whole = frames[:, : rows * factor, : columns * factor]
    strips = whole.reshape(count, rows, factor, -1).sum(axis=2, dtype=np.float64)
    return np.asarray(sum(strips[..., first::factor] for first in range(factor)))


def _fit_cosine(frames: Float64) -> tuple[Float64, NDArray[np.complex128]]:
    """Return each pixel's mean, and its visibility with the phase as a complex number.

    For even steps over one period, the first Fourier term is the least-squares fit.
    """
    phasors = np.exp(-2j * np.pi * np.arange(len(frames)) / len(frames))
    mean = frames.mean(axis=0)
    return mean, 2 * np.einsum("s,src->rc", phasors, frames) / (len(frames) * mean)
