"""Counts at the camera's ceiling, where more light gives no more signal."""

import numpy as np

from teravox.arrays import Float32, Mask
from teravox.checks import Check

_MOST_PERCENT = 1.0
_PILE_UP = 3
"""The ceiling is this many times as common as any of the next lower counts."""


def saturated_pixels(
    frames: Float32, flats: int, alive: Mask, stated: float | None
) -> tuple[float | None, Mask]:
    """Find the ceiling of some frames, the first of which are flats, and the pixels at it.

    It is their greatest count, if they pile up there. With no noise the open beam piles up too, so
    unless they show noise only the top of a binary range counts, such as 4095 or 65520.
    """
    values = frames[:, alive]
    values = values[np.isfinite(values)]
    if stated is None and values.size:
        top = float(values.max())
        _, counts = np.unique(values[values >= np.percentile(values, 80)], return_counts=True)
        is_binary = top.is_integer() and f"{int(top):b}".startswith("1" * 8)
        # Noise makes second differences change their sign more often than not.
        bends = np.diff(frames[flats:], 2)
        turns = bends[..., 1:] * bends[..., :-1]
        is_noisy = (turns < 0).sum() > 2 * (turns > 0).sum() and np.percentile(bends, 90) > 2
        if counts[-1] > _PILE_UP * counts[-9:-1].max(initial=0) and (is_binary or is_noisy):
            stated = top
    return stated, alive & (frames >= (stated or np.inf))


def saturation_check(name: str, ceiling: float | None, flats: Mask, frames: Mask) -> Check:
    """Judge the saturated pixels of a tile's sampled flats and frames."""
    in_flats, in_frames = (100 * each.sum() / max(each.size, 1) for each in (flats, frames))
    finding = f"The counts of {name} pile up at no ceiling."
    if ceiling is not None:
        finding = (
            f"In {name}, {in_flats:.3g}% of the flats' pixels and {in_frames:.3g}% of the "
            f"projections' are at the ceiling of {ceiling:g} counts."
        )
    advice = (
        "The camera saturated, so the values and the outline of the specimen are wrong. Scan again "
        "with a shorter exposure. If only the flats are saturated, give others as scan.flats: "
        "their exposure need not match. If the camera counts higher, set scan.saturation."
    )
    return Check.at_most(
        "saturation", max(in_flats, in_frames), _MOST_PERCENT, "%", finding, advice
    )
