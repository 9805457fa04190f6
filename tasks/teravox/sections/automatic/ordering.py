"""The depths of a series that agree best with the images, the order and an even spacing."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from teravox.sections.automatic.similarity import Floats

_UNEVEN = (0.12, 0.7)
"""By what share the distance between neighbours usually differs from the series' spacing: where
the numbers count every section that was cut, and where they only give the order."""
_JITTER = 0.5
"""The same in voxels, for close neighbours."""
_OUT_OF_ORDER = 6.0


@dataclass(frozen=True)
class Candidates:
    """The depths that one section may have."""

    number: int
    depths: Floats
    merits: Floats


@dataclass(frozen=True)
class Path:
    choices: list[int]
    merit: float
    spacing: float
    """Voxels from one number to the next."""


def best_path(series: Sequence[Candidates], spacings: Floats) -> Path:
    paths = [_viterbi(series, spacings, uneven) for uneven in _UNEVEN]
    return max(paths, key=lambda path: path.merit)


def _viterbi(series: Sequence[Candidates], spacings: Floats, uneven: float) -> Path:
    """For every spacing at once."""
    totals = np.tile(series[0].merits, (len(spacings), 1))
    origins = []
    for before, after in pairwise(series):
        ways = totals[:, :, None] - _step_costs(before, after, spacings, uneven)
        origins.append(ways.argmax(axis=1))
        totals = ways.max(axis=1) + after.merits
    spacing, last = np.unravel_index(totals.argmax(), totals.shape)
    choices = [int(last)]
    for origin in reversed(origins):
        choices.append(int(origin[spacing, choices[-1]]))
    return Path(choices[::-1], float(totals.max()), float(spacings[spacing]))


def _step_costs(before: Candidates, after: Candidates, spacings: Floats, uneven: float) -> Floats:
    """Student's t, so that a lost section or a wrong number costs once and shifts nothing else."""
    expected = (spacings * (after.number - before.number))[:, None, None]
    steps = after.depths - before.depths[:, None]
    grain = max(float(np.ptp(one.depths[:2])) for one in (before, after))
    spread = np.sqrt((uneven * expected) ** 2 + _JITTER**2 + grain**2 / 6)
    costs: Floats = 3 * np.log1p(((steps - expected) / spread) ** 2 / 5) + np.log(spread)
    return costs + _OUT_OF_ORDER * (steps * expected < 0)
