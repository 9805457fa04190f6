"""Where a frame lies about the axis.

Positions in a projection are (v, u): along the axis from the top, and across it from the axis.
"""

import math
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from teravox.arrays import Float64

REACH_PX = 4
"""Interpolation looks this far to each side."""

Position = TypeVar("Position", float, Float64)


@dataclass(frozen=True)
class FramePose:
    """A tilt is undone by two shears, which differ from a rotation by tilt²/2."""

    shape: tuple[int, int]
    axis_px: float
    """The column of the axis in the frame's middle row."""
    top_px: float
    """The v of the frame's first row in its middle column."""
    tilt_rad: float = 0.0
    """Positive: the axis lies further right in lower rows."""
    side: int = 1
    """−1 for a frame taken half a turn later, which shows the mirror image."""
    zoom: float = 1.0
    """The frame's pixels to one of the grid's. The fields above are of the frame scaled by it."""

    @property
    def mirrored(self) -> "FramePose":
        return replace(self, side=-self.side)

    def to_frame(self, v: Position, u: Position) -> tuple[Position, Position]:
        middle_row, middle_column = ((n - 1) / 2 for n in self.shape)
        column = self.axis_px + self.side * u + self.tilt_rad * (v - self.top_px - middle_row)
        row = v - self.top_px - self.tilt_rad * (column - middle_column)
        return self._zoomed(row, column, self.zoom)

    def from_frame(self, row: Position, column: Position) -> tuple[Position, Position]:
        middle_row, middle_column = ((n - 1) / 2 for n in self.shape)
        row, column = self._zoomed(row, column, 1 / self.zoom)
        down = row + self.tilt_rad * (column - middle_column)
        across = column - self.axis_px - self.tilt_rad * (down - middle_row)
        return down + self.top_px, self.side * across

    def bounds(self, inner: bool) -> Float64:
        """Return [[v low, v high], [u low, u high]] of a box inside the frame, or around it."""
        rows, columns = np.meshgrid([0, self.shape[0] - 1.0], [0, self.shape[1] - 1.0])
        corners = np.sort(np.reshape(self.from_frame(rows, columns), (2, 4)))
        return np.asarray(corners[:, [1, 2] if inner else [0, 3]])

    def frame_rows(self, v: range) -> range:
        """Return the rows that resampling at these v reads: at least the nearest one."""
        slant = abs(self.tilt_rad) * self.shape[1] / 2 + REACH_PX
        ends = np.array([v.start - slant, v.stop - 1 + slant]) - self.top_px
        top, bottom = self._zoomed(ends, ends, self.zoom)[0]
        first = min(max(math.floor(top), 0), self.shape[0] - 1)
        return range(first, max(first, min(math.ceil(bottom), self.shape[0] - 1)) + 1)

    def _zoomed(self, row: Position, column: Position, zoom: float) -> tuple[Position, Position]:
        middle_row, middle_column = ((n - 1) / 2 * (1 - zoom) for n in self.shape)
        return zoom * row + middle_row, zoom * column + middle_column


@dataclass(frozen=True)
class Patch:
    """A part of the grid: whole v, and u in whole steps from `first_u`."""

    v: range
    first_u: float
    columns: int

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.v), self.columns

    def positions(self) -> tuple[Float64, Float64]:
        """Return v as a column and u as a row."""
        v = np.arange(self.v.start, self.v.stop, dtype=np.float64)
        return v[:, None], self.first_u + np.arange(self.columns, dtype=np.float64)[None]
