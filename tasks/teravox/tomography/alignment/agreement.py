"""Test a geometry on a link: its two sides must differ by their noise alone, all over the turn."""

from dataclasses import dataclass

import numpy as np

from teravox.arrays import Float32
from teravox.tomography.alignment.comparing import Comparison
from teravox.tomography.alignment.detail import LEAST_ROWS, SCALES_PX, Detail
from teravox.tomography.alignment.links import Link
from teravox.tomography.alignment.terms import PER_LINK

_MOST_SHARE = 0.15
"""Two sides that are a pixel apart lose about this much of cells four pixels wide."""
_DEVIATIONS = 3
MOST_SIGMA = 0.12
"""Sides whose disagreement is more uncertain show little but noise."""
_SHARP_LIMIT = 0.3
_STEADY_STEP_PX = 1.0
"""Views that move further than this from frame to frame cannot be extrapolated from many."""
_SECTORS = 4
_LEAST_POWER = 0.01
"""Of all detail. What is fainter and disagrees may be the beam's, and not the specimen's."""


@dataclass(frozen=True)
class Agreement:
    share: float
    """Of the detail above the noise, that the sides do not have in common."""
    limit: float
    sigma_px: float
    """The size of that detail."""
    angle_rad: float
    sides: tuple[Float32, Float32]
    """Their detail at that angle, where they agree least."""
    power: float

    @property
    def fails(self) -> bool:
        return self.share > self.limit


def agreement(link: Link, views: int) -> Agreement | None:
    """Compare the finest detail that stands above the noise. None if there is none."""
    found, path = _agreement(link, views, steady=False), link.samplers[0].trajectory
    is_sharp = found and (found.fails or (found.sigma_px == 1 and found.limit < _SHARP_LIMIT))
    is_one_pair = link.is_opposite and not (path.turn.is_full or path.is_helical)
    if is_sharp or not is_one_pair or path.step_rad * link.shape[1] / 2 > _STEADY_STEP_PX:
        return found
    # The one noisy pair of a half turn shows little but the outline, which agrees at any angle.
    steady = _agreement(link, views, steady=True)
    return steady if steady and steady.fails else found


def _agreement(link: Link, views: int, steady: bool) -> Agreement | None:
    taps, nothing = link.taps(views, steady=steady), np.zeros(PER_LINK)
    speck = (range(1), range(1))
    windows = taps and link.windows(
        link.placed(link.sample(taps, (speck, speck), bare=True), nothing), views
    )
    if not (taps and windows):
        return None
    pair = link.sample(taps, windows)
    is_spread, walls = pair[0].is_spread, (True, False)[link.shape[0] < LEAST_ROWS :]
    moving = (pair[0].less_its_mean(), pair[1].less_its_mean()) if is_spread else pair
    for sigma_px in SCALES_PX:
        plain = Comparison.of(link, pair, nothing, Detail(sigma_px))
        if plain is None or sigma_px > max(
            1, min(max(plain.region.shape) / 12, plain.region.shape[1] / 6)
        ):
            break
        least_power = _LEAST_POWER * plain.disagreement(plain.powers()).power
        for no_walls in walls:
            detail = Detail(sigma_px, is_spread, no_walls)
            found = _worst_sector(Comparison.of(link, moving, nothing, detail))
            if found and found.fails and is_spread:
                # Sides that move against each other have unlike means on the detector.
                again = _worst_sector(Comparison.of(link, pair, nothing, detail), centred=True)
                found = again if again and not again.fails else found
            if found and (found.power > least_power or not found.fails):
                return found
    return None


def _worst_sector(comparison: Comparison | None, centred: bool = False) -> Agreement | None:
    if comparison is None:
        return None
    powers = comparison.powers(centred)
    whole, every = comparison.disagreement(powers), np.arange(powers.shape[1])
    if whole.sigma > MOST_SIGMA:
        return None
    trials = []
    for views in (every, *np.array_split(every, _SECTORS if len(every) >= 3 * _SECTORS else 1)):
        share, sigma, power = comparison.disagreement(powers[:, views])
        if power >= whole.power / 4:
            trials.append((share, _MOST_SHARE + _DEVIATIONS * sigma, views))
    share, limit, views = max(trials, key=lambda trial: trial[0] / trial[1])
    view = views[(powers[0] - powers[2])[views].argmax()]
    angle_rad = float(comparison.pair[0].angles_rad[comparison.region.views[view]])
    sides = comparison.bands[0][view], comparison.bands[1][view]
    return Agreement(share, limit, comparison.detail.sigma_px, angle_rad, sides, whole.power)
