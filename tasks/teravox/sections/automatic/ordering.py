"""Choose the depths that best fit the images, the order and an even spacing (Viterbi)."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from teravox.arrays import Float64

_UNEVENNESS = (0.12, 0.7)
"""The relative standard deviation of the distance between neighbours: where the numbers count every
section that was cut, and where they only give the order."""
_JITTER_VOXELS = 0.5
"""Its absolute part, which matters for close neighbours."""
_OUT_OF_ORDER = 6.0


@dataclass(frozen=True)
class Candidates:
    """The depths that one section may have."""

    number: int
    depths: Float64
    fitness: Float64


@dataclass(frozen=True)
class DepthPath:
    choices: list[int]
    fitness: float


def best_path(series: Sequence[Candidates], spacings: Float64) -> DepthPath:
    paths = [_viterbi(series, spacings, unevenness) for unevenness in _UNEVENNESS]
    return max(paths, key=lambda path: path.fitness)


def _viterbi(series: Sequence[Candidates], spacings: Float64, unevenness: float) -> DepthPath:
    """Find the best path for every spacing at once, and return the best of those."""
    totals = np.tile(series[0].fitness, (len(spacings), 1))
    origins = []
    for before, after in pairwise(series):
        ways = totals[:, :, None] - _step_costs(before, after, spacings, unevenness)
        origins.append(ways.argmax(axis=1))
        totals = ways.max(axis=1) + after.fitness
    spacing, last = np.unravel_index(totals.argmax(), totals.shape)
    choices = [int(last)]
    for origin in reversed(origins):
        choices.append(int(origin[spacing, choices[-1]]))
    return DepthPath(choices[::-1], float(totals.max()))


def _step_costs(
    before: Candidates, after: Candidates, spacings: Float64, unevenness: float
) -> Float64:
    """Cost each step by Student's t, so that a lost or misnumbered section shifts no other."""
    expected = (spacings * (after.number - before.number))[:, None, None]
    steps = after.depths - before.depths[:, None]
    sampling = max(float(np.ptp(one.depths[:2])) for one in (before, after))
    sigma = np.sqrt((unevenness * expected) ** 2 + _JITTER_VOXELS**2 + sampling**2 / 6)
    costs: Float64 = 3 * np.log1p(((steps - expected) / sigma) ** 2 / 5) + np.log(sigma)
    return costs + _OUT_OF_ORDER * (steps * expected < 0)
