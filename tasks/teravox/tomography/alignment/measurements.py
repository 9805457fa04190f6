"""What the matching of frames finds."""

import numpy as np

from teravox.arrays import Float64
from teravox.frozen import Frozen
from teravox.tomography.alignment.terms import AXIS, PER_LINK, PER_TILE, TILT, TOP, Equations, Rows

NEAR_PX = 10
"""Motors are trusted this far, or to a hundredth of the frame."""

_UNIT = np.eye(PER_LINK)


class Measured(Frozen):
    value: float
    sigma: float


class Overlap(Frozen):
    """Where one frame's first pixel lies in another. None: the overlap does not tell."""

    down_px: Measured | None
    across_px: Measured | None
    score: float
    is_near: bool
    equations: Equations | None = None
    """The first release stored none."""

    @property
    def support(self) -> float:
        """For the sense of the motors under which it was found."""
        return self.score if self.is_near else self.score / 2

    def rows(self) -> Rows:
        if self.equations:
            return self.equations.arrays()
        down, across = _UNIT[PER_TILE + TOP] - _UNIT[TOP], _UNIT[AXIS] - _UNIT[PER_TILE + AXIS]
        return _rows([(down, self.down_px), (across, self.across_px)])


class AxisMatch(Frozen):
    column_px: Measured
    """In the frame's middle row."""
    score: float
    is_distinct: bool
    agrees: bool = True
    """The two sides show detail, and differ by their noise alone."""
    equations: Equations | None = None
    """The first release stored the two fields below instead."""
    tilt_rad: Measured | None = None
    lever_px: float | None = None

    def rows(self, columns: int) -> Rows:
        if self.equations:
            return self.equations.arrays()
        tilt = _UNIT[TILT] * 2 / (columns - 1)
        return _rows([(_UNIT[AXIS], self.column_px), (tilt, self.tilt_rad)])


def _rows(measurements: list[tuple[Float64, Measured | None]]) -> Rows:
    table = np.array([np.append(row, m.value) / m.sigma for row, m in measurements if m])
    return table[:, :-1], table[:, -1]
