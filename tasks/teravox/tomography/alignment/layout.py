"""How the tiles lie: by the motors before the data are seen, and as a `MosaicGeometry` after."""

import math
from itertools import combinations
from typing import Literal

import numpy as np

from teravox.frozen import Frozen
from teravox.tomography.alignment.distortion import Distortion
from teravox.tomography.alignment.poses import FramePose, Patch

_LEAST_OVERLAP_PX = 2


class Motors(Frozen):
    """Positions in pixels. With several distances, the tiles are listed distance by distance."""

    shape: tuple[int, int]
    axes_px: tuple[float, ...]
    heights_px: tuple[float, ...]
    """Up to their sign."""
    zooms: tuple[float, ...] = (1.0,)
    """For each distance, its magnification over that of the first."""
    is_absolute: bool = False
    """The sideways motor is known to read zero with the axis in the middle of the frame."""

    @property
    def positions(self) -> int:
        return len(self.axes_px) // len(self.zooms)

    @property
    def annuli(self) -> int:
        """How many distinct sideways positions there are."""
        return 1 + int((np.diff(np.sort(self.axes_px)) > self.shape[1] / 10).sum())

    @property
    def radius_px(self) -> float:
        """The most that a point can lie from the axis."""
        return max(self.axes_px) - min(self.axes_px) + self.shape[1]

    def axis_tiles(self) -> list[int]:
        """List the tiles in which the axis may lie."""
        every = list(range(len(self.axes_px)))
        return _nearest_the_axis(self.axes_px, self.shape[1]) if self.is_absolute else every

    def shift_px(self, first: int, second: int) -> tuple[float, float]:
        """Return the row and column of the second tile's first pixel in the first tile."""
        return (
            self.heights_px[second] - self.heights_px[first],
            self.axes_px[first] - self.axes_px[second],
        )

    def neighbours(self) -> list[tuple[int, int]]:
        """List the pairs that share more than a corner, and each tile with its first distance."""
        count = self.positions
        beside = [pair for pair in combinations(range(count), 2) if self._share_a_side(*pair)]
        starts = range(0, len(self.axes_px), count)
        twins = [(tile % count, tile) for tile in range(count, len(self.axes_px))]
        return [(a + start, b + start) for start in starts for a, b in beside] + twins

    def apart(self) -> list[int]:
        """List the tiles that no chain of overlaps joins to the first."""
        joined, pairs = {0}, self.neighbours()
        while more := {t for pair in pairs if joined & set(pair) for t in pair} - joined:
            joined |= more
        return [tile for tile in range(self.positions) if tile not in joined]

    def _share_a_side(self, first: int, second: int) -> bool:
        shared = self.shape - np.abs(self.shift_px(first, second))
        enough = np.minimum(self.shape, _LEAST_OVERLAP_PX)
        return bool((shared >= enough).all() and (shared > np.multiply(self.shape, 0.48)).any())


class MosaicGeometry(Frozen):
    """Where every tile lies, in the terms of `FramePose`, and the projection that they make up."""

    format_version: Literal[1, 2] = 2
    shape: tuple[int, int]
    axes_px: tuple[float, ...]
    tops_px: tuple[float, ...]
    tilt_rad: float = 0.0
    zooms: tuple[float, ...] = (1.0,)
    folded: bool
    """Each projection joins two opposite views."""
    distortion: Distortion | None = None
    lags_rad: tuple[float, ...] = ()
    """What each tile's recorded angles lack."""
    travels_px: tuple[tuple[float, float], ...] = ()
    """The least and the most that each tile's pictures move down. Empty: no picture moves."""
    turns: float = 0
    """Of a helical scan."""
    complete_px: tuple[int, int] | None = None
    """Of a helical scan: the rows that all views show."""

    def pose(self, tile: int, side: int = 1) -> FramePose:
        zoom = self.zooms[self.distance_of(tile)]
        place = self.axes_px[tile], self.tops_px[tile]
        return FramePose(self.shape, *place, self.tilt_rad, side, zoom, self.distortion)

    def lag_rad(self, tile: int) -> float:
        return self.lags_rad[tile] if self.lags_rad else 0.0

    def travel_px(self, tile: int) -> tuple[float, float]:
        return self.travels_px[tile] if self.travels_px else (0, 0)

    @property
    def distances(self) -> int:
        return len(self.zooms)

    @property
    def positions(self) -> int:
        return len(self.axes_px) // len(self.zooms)

    def distance_of(self, tile: int) -> int:
        return tile // self.positions

    @property
    def sides(self) -> tuple[int, ...]:
        return (1, -1) if self.folded else (1,)

    @property
    def reference(self) -> int:
        """The topmost of the tiles at the axis. Its pixels are the projection's, unshifted."""
        return min(self.at_the_axis(), key=self.top_on_axis_px)

    def top_on_axis_px(self, tile: int) -> float:
        return self.tops_px[tile] + self.tilt_rad * (self.axes_px[tile] - (self.shape[1] - 1) / 2)

    def from_reference(self) -> "MosaicGeometry":
        """Count v from the first row of the reference tile."""
        origin_px = self.top_on_axis_px(self.reference)
        return self.model_copy(update={"tops_px": tuple(t - origin_px for t in self.tops_px)})

    def canvas(self) -> Patch:
        """Return the whole projection: as tall as the tiles at the axis, as wide as all tiles."""
        bottom_px = self.shape[0] + max(
            self.top_on_axis_px(tile) - self.travel_px(tile)[0] * bool(self.turns)
            for tile in self.at_the_axis()
        )
        axes_px = np.array(self.axes_px[: self.positions])
        left_px, right_px = -axes_px.max(), self.shape[1] - 1 - axes_px.min()
        if self.folded:
            right_px = max(right_px, -left_px)
            left_px = -right_px
        centre_px = self.axes_px[self.reference]
        first_u = math.floor(left_px + centre_px + 0.5) - centre_px
        return Patch(range(round(bottom_px)), float(first_u), round(right_px - left_px) + 1)

    def at_the_axis(self) -> list[int]:
        return _nearest_the_axis(self.axes_px[: self.positions], self.shape[1])


def _nearest_the_axis(axes_px: tuple[float, ...], columns: int) -> list[int]:
    away_px = np.abs(np.subtract(axes_px, (columns - 1) / 2))
    return [int(tile) for tile in np.flatnonzero(away_px <= away_px.min() + columns / 4)]
