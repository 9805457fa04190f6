"""Which parts of which tiles make up a band of the projection."""

import math
from dataclasses import dataclass

from teravox.arrays import common, widened
from teravox.tomography.alignment.layout import MosaicGeometry
from teravox.tomography.alignment.poses import FramePose, Patch

_MARGIN_ROWS = 4
"""A corrected row depends on this many rows above and below it."""
_EXTENSION_PX = 16
"""Where no tile reaches, as above an annulus that slipped down, the nearest goes on this far."""


@dataclass(frozen=True)
class Footprint:
    """The part of a band that one tile covers, directly or mirrored."""

    tile: int
    pose: FramePose
    patch: Patch
    column: int
    """Of the patch in the band."""

    @property
    def columns(self) -> slice:
        """Of the band."""
        return slice(self.column, self.column + self.patch.columns)

    @property
    def rows(self) -> range:
        """The frame's rows to read."""
        return widened(self.pose.frame_rows(self.patch.v), _MARGIN_ROWS, self.pose.shape[0])


def find_footprints(geometry: MosaicGeometry, band: Patch) -> list[Footprint]:
    parts = []
    for tile in range(len(geometry.axes_px)):
        for side in geometry.sides:
            pose = geometry.pose(tile, side)
            (top, bottom), (left, right) = pose.bounds(inner=False) - [[0], [band.first_u]]
            v, columns = common(_around(top, bottom), band.v), _around(left, right)
            columns = common(columns, range(band.columns))
            if v and columns:
                patch = Patch(v, band.first_u + columns.start, len(columns))
                parts.append(Footprint(tile, pose, patch, columns.start))
    return parts


def _around(low: float, high: float) -> range:
    return range(math.floor(low) - _EXTENSION_PX, math.ceil(high) + _EXTENSION_PX + 1)
