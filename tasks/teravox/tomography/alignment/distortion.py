"""Radial distortion of the detector's optics."""

from typing import Self, TypeVar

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

    @classmethod
    def stretching(cls, shape: tuple[int, int], side_px: float) -> Self:
        """Model optics whose frames lack `side_px` at their sides, with the cube of the radius."""
        middle_row, middle_column = ((n - 1) / 2 for n in shape)
        seen = np.linspace(0.02, 1.05, 50) * np.hypot(middle_row, middle_column) / middle_column
        true = seen + side_px / middle_column * seen**3
        powers = np.arange(1, 5) * 2
        terms = np.linalg.lstsq(true[:, None] ** (powers + 1), seen - true)[0]
        factors = np.eye(9)[0]
        factors[powers] = terms / middle_column**powers
        return cls(centre_px=(middle_column, middle_row), factors=tuple(factors.tolist()))

    def recorded(self, row: Position, column: Position) -> tuple[Position, Position]:
        """Find where the detector shows a point of the undistorted frame."""
        across, down = column - self.centre_px[0], row - self.centre_px[1]
        scale = polynomial.polyval(np.hypot(down, across), self.factors)
        return self.centre_px[1] + scale * down, self.centre_px[0] + scale * across

    def undistorted(self, row: Position, column: Position) -> tuple[Position, Position]:
        """Invert `recorded`, by Newton's steps along the radius."""
        across, down = column - self.centre_px[0], row - self.centre_px[1]
        seen = true = np.hypot(down, across)
        curve = np.append(0, self.factors)
        slope = polynomial.polyder(curve)
        for _ in range(5):
            true = true - (polynomial.polyval(true, curve) - seen) / polynomial.polyval(true, slope)
        scale = polynomial.polyval(true, self.factors)
        return self.centre_px[1] + down / scale, self.centre_px[0] + across / scale

    def largest_px(self, shape: tuple[int, int]) -> Float64:
        """Find how far it moves any pixel of a frame, down and across."""
        grid = np.meshgrid(*(np.linspace(0, n - 1, 9) for n in shape))
        return np.asarray(np.abs(np.subtract(self.undistorted(*grid), grid)).max(axis=(1, 2)))
