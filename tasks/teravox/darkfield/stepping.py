"""From phase steps to absorption, differential phase and dark field (Pfeiffer et al. 2008)."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from teravox.errors import InputError

Image = NDArray[np.float32]

MIN_STEPS = 3
"""A cosine has a mean, an amplitude and a phase."""
SATURATED = 0.02
"""Where less of the visibility than this is left, the fitted amplitude is mostly noise."""


@dataclass(frozen=True)
class Contrasts:
    """The three images of one view, each NaN where it could not be measured."""

    transmission: Image
    differential_phase_rad: Image
    """The shift φ of the curve a + b·cos(2π·step/steps + φ), between −π and π."""
    dark_field: Image
    """The visibility with the sample, as a share of that without."""


def fit_steps(
    steps: ArrayLike, reference: ArrayLike, *, binning: int = 1, min_visibility: float = 0.05
) -> Contrasts:
    """Fit a cosine to each pixel of two series (step, row, column), even over one period.

    Phase and dark field are masked where the reference's visibility is below `min_visibility`.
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
        mean, fringe = _cosine(binned(steps, binning))
        open_mean, open_fringe = _cosine(binned(reference, binning))
        change = fringe / open_fringe
        lit = (mean > 0) & (open_mean > 0) & np.isfinite(mean + open_mean)
        # Rounding leaves a trace of fringe in a pixel whose counts never change.
        visible = lit & (np.abs(open_fringe) >= max(min_visibility, 1e-6))
        visible &= np.abs(change) >= SATURATED
        return Contrasts(
            transmission=np.where(lit, mean / open_mean, np.nan).astype(np.float32),
            differential_phase_rad=np.where(visible, np.angle(change), np.nan).astype(np.float32),
            dark_field=np.where(visible, np.abs(change), np.nan).astype(np.float32),
        )


def binned(frames: NDArray[np.generic], factor: int) -> NDArray[np.float64]:
    """Sum squares of pixels. Rows and columns left over at the far edges are dropped."""
    count, rows, columns = len(frames), frames.shape[1] // factor, frames.shape[2] // factor
    whole = frames[:, : rows * factor, : columns * factor]
    strips = whole.reshape(count, rows, factor, -1).sum(axis=2, dtype=np.float64)
    return np.asarray(sum(strips[..., first::factor] for first in range(factor)))


def _cosine(frames: NDArray[np.float64]) -> tuple[NDArray[np.float64], NDArray[np.complex128]]:
    """The mean, and the visibility with its phase.

    For even steps over one period, the first Fourier term is the least-squares fit.
    """
    turns = np.exp(-2j * np.pi * np.arange(len(frames)) / len(frames))
    mean = frames.mean(axis=0)
    return mean, 2 * np.einsum("s,src->rc", turns, frames) / (len(frames) * mean)
