"""What the stages after the geometry share: the tiles, their references and the rows to work on."""

from dataclasses import replace
from typing import Self

import numpy as np
from pydantic import Field

from teravox.arrays import common
from teravox.frozen import Frozen
from teravox.scans.description import Tile
from teravox.scans.files import TileReader
from teravox.stage import Stage
from teravox.tomography.alignment.angles import Turn
from teravox.tomography.alignment.layout import MosaicGeometry
from teravox.tomography.alignment.poses import Patch
from teravox.tomography.alignment.trajectory import Trajectory
from teravox.tomography.files.motions import fitted_trajectory, read_geometry, read_shifts
from teravox.tomography.files.surveys import Tables
from teravox.tomography.stitching.footprints import find_footprints
from teravox.tomography.stitching.gains import OverlapMeans


class RowRange(Frozen):
    """The whole projection, or the rows of it that a crop or a preview needs."""

    tiles: tuple[Tile, ...]
    flats: str
    zingers: bool
    geometry: str
    v_px: tuple[int, int] | None = None
    """Before binning, and with every halo."""

    @property
    def frame_pixels(self) -> int:
        return self.tiles[0].rows * self.tiles[0].columns

    def patch(self, geometry: MosaicGeometry) -> Patch:
        canvas = geometry.canvas()
        v = canvas.v if self.v_px is None else common(canvas.v, range(*self.v_px))
        return replace(canvas, v=v)

    def rows(self, geometry: MosaicGeometry) -> dict[int, range]:
        """Find the rows to read of each tile that the range touches."""
        return {part.tile: part.rows for part in find_footprints(geometry, self.patch(geometry))}

    def overlap_means(self, geometry: MosaicGeometry, tile: int, rows: range) -> OverlapMeans:
        with TileReader(self.tiles[tile]) as reader:
            order = Turn.of(reader.angles_rad).frames
        shifts_px = read_shifts(self.geometry, geometry, tile, len(order))[order]
        return OverlapMeans(geometry, self.patch(geometry).v, tile, rows, shifts_px)

    def trajectory(self, geometry: MosaicGeometry, tile: int, survey: Tables) -> Trajectory:
        """Follow a tile as it was fitted, without the frames that the survey found blocked."""
        blocked = survey["blocked"].astype(bool)
        return fitted_trajectory(self.geometry, geometry, tile, survey["angles_rad"], blocked)


class RowRangeStage(Stage):
    """A stage that works on a `RowRange`, by default with one task for each tile in it."""

    row_range: RowRange = Field(alias="stripe")

    def mosaic(self) -> MosaicGeometry:
        return read_geometry(self.row_range.geometry)

    def tile_rows(self) -> dict[int, range]:
        return self.row_range.rows(self.mosaic())

    def begin(self) -> int:
        return len(self.tile_rows())


class Workload(Frozen):
    """The size of a `RowRange`'s work, estimated from the motors."""

    tiles: int
    frames: int
    """Of all those tiles."""
    pixels: int
    """Of all those frames, in the rows that are read."""
    most_pixels: int
    """Of one frame."""
    pixel_bytes: int
    variations: int
    """Planes of a flat field besides dark and flat."""

    @classmethod
    def of(cls, row_range: RowRange, by_motors: MosaicGeometry, variations: int) -> Self:
        rows = row_range.rows(by_motors)
        counts = {tile: row_range.tiles[tile].frame_count for tile in rows}
        columns = by_motors.shape[1]
        return cls(
            tiles=len(rows),
            frames=sum(counts.values()),
            pixels=sum(counts[tile] * len(rows[tile]) for tile in rows) * columns,
            most_pixels=min(max(map(len, rows.values())) + 32, by_motors.shape[0]) * columns,
            pixel_bytes=2 if np.dtype(row_range.tiles[0].dtype) == np.uint16 else 4,
            variations=variations,
        )
