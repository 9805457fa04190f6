"""Where a frame lies about the axis.

Positions in a projection are (v, u): along the axis from the top, and across it from the axis.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from teravox.arrays import Float64
from teravox.tomography.alignment.distortion import Distortion, Position

REACH_PX = 4
"""Interpolation looks this far to each side."""

Window = tuple[range, range]
"""Rows and columns of a frame."""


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
    distortion: Distortion | None = None

    @property
    def mirrored(self) -> "FramePose":
        return replace(self, side=-self.side)

    def shifted(self, down_px: float, right_px: float) -> "FramePose":
        """Follow a picture that has moved in the frame."""
        return replace(self, axis_px=self.axis_px + right_px, top_px=self.top_px - down_px)

    def to_frame(self, v: Position, u: Position) -> tuple[Position, Position]:
        middle_row, middle_column = ((n - 1) / 2 for n in self.shape)
        column = self.axis_px + self.side * u + self.tilt_rad * (v - self.top_px - middle_row)
        row = v - self.top_px - self.tilt_rad * (column - middle_column)
        row, column = self._zoomed(row, column, self.zoom)
        return self.distortion.recorded(row, column) if self.distortion else (row, column)

    def from_frame(self, row: Position, column: Position) -> tuple[Position, Position]:
        middle_row, middle_column = ((n - 1) / 2 for n in self.shape)
        if self.distortion:
            row, column = self.distortion.undistorted(row, column)
        row, column = self._zoomed(row, column, 1 / self.zoom)
        down = row + self.tilt_rad * (column - middle_column)
        across = column - self.axis_px - self.tilt_rad * (down - middle_row)
        return down + self.top_px, self.side * across

    def bounds(self, inner: bool, window: Window | None = None) -> Float64:
        """Return [[v low, v high], [u low, u high]] of a box inside the frame, or around it."""
        spans = window or map(range, self.shape)
        rows, columns = (span.start + np.array([0, 0.5, 1]) * (len(span) - 1) for span in spans)
        v, u = self.from_frame(*np.meshgrid(rows, columns, indexing="ij"))
        edges = np.array([v[::2], u.T[:: 2 * self.side]])
        if inner:
            return np.column_stack([edges[:, 0].max(axis=1), edges[:, 1].min(axis=1)])
        return np.column_stack([edges[:, 0].min(axis=1), edges[:, 1].max(axis=1)])

    def frame_rows(self, v: range) -> range:
        """Return the rows that resampling at these v reads: at least the nearest one."""
        slant = abs(self.tilt_rad) * self.shape[1] / 2 + REACH_PX
        slant += self.distortion.largest_px(self.shape)[0] if self.distortion else 0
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
