"""Radial distortion of the detector's optics."""

from typing import TypeVar

import numpy as np
from numpy.polynomial import polynomial

from teravox.arrays import Float64
from teravox.frozen import Frozen

Position = TypeVar("Position", float, Float64)


class Distortion(Frozen):
    """What belongs at radius r from the centre is recorded at r·(f₀ + f₁r + f₂r² + …) pixels.

    This is the backward model of Vo et al. (2015), as Discorpy writes it.
    """

    centre_px: tuple[float, float]
    """Column and row, in frames as they are read: top row first."""
    factors: tuple[float, ...]

    def recorded(self, row: Position, column: Position) -> tuple[Position, Position]:
        """Find where the detector shows a point of the undistorted frame."""
        across, down = column - self.centre_px[0], row - self.centre_px[1]
        scale = polynomial.polyval(np.hypot(down, across), self.factors)
        return self.centre_px[1] + scale * down, self.centre_px[0] + scale * across
