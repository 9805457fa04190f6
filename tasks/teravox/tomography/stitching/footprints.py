"""Which parts of which tiles make up a band of the projection."""

import math
from dataclasses import dataclass
from itertools import product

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
    travel_px: tuple[float, float] = (0, 0)
    """The least and the most that the tile's pictures move down from `pose`."""

    @property
    def columns(self) -> slice:
        """Of the band."""
        return slice(self.column, self.column + self.patch.columns)

    @property
    def rows(self) -> range:
        """The frame's rows to read."""
        (least, most), v = self.travel_px, self.patch.v
        v = range(v.start + math.floor(least), v.stop + math.ceil(most))
        return widened(self.pose.frame_rows(v), _MARGIN_ROWS, self.pose.shape[0])


def footprint(
    tile: int, pose: FramePose, band: Patch, travel_px: tuple[float, float] = (0, 0)
) -> Footprint | None:
    (top, bottom), (left, right) = pose.bounds(inner=False) - [[0], [band.first_u]]
    v = common(_around(top - travel_px[1], bottom - travel_px[0]), band.v)
    if not (v and (columns := common(_around(left, right), range(band.columns)))):
        return None
    patch = Patch(v, band.first_u + columns.start, len(columns))
    return Footprint(tile, pose, patch, columns.start, travel_px)


def find_footprints(geometry: MosaicGeometry, band: Patch) -> list[Footprint]:
    """List what each tile covers in any of its views."""
    parts = (
        footprint(tile, geometry.pose(tile, side), band, geometry.travel_px(tile))
        for tile, side in product(range(len(geometry.axes_px)), geometry.sides)
    )
    return [part for part in parts if part]


def _around(low: float, high: float) -> range:
    return range(math.floor(low) - _EXTENSION_PX, math.ceil(high) + _EXTENSION_PX + 1)
