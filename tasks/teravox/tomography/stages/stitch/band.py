"""A band of the stitched projection, from the frames of all the tiles that reach it."""

from contextlib import ExitStack
from dataclasses import dataclass

import numpy as np

from teravox.parallel import in_threads
from teravox.scans.files import TileReader
from teravox.tomography.alignment.angles import Turn
from teravox.tomography.alignment.layout import MosaicGeometry
from teravox.tomography.alignment.poses import Patch
from teravox.tomography.arrays import Image, Values, widened
from teravox.tomography.files.frames import FlatField, Transmissions, prefetch_pool
from teravox.tomography.files.planes import read_planes
from teravox.tomography.files.surveys import read_survey
from teravox.tomography.stages.row_range import MARGIN_ROWS, RowRange
from teravox.tomography.stitching.blending import Blender
from teravox.tomography.stitching.footprints import Footprint, find_footprints


@dataclass(frozen=True)
class _Source:
    reader: TileReader
    field: FlatField
    turn: Turn
    eigen_weights: Values


class Mosaic(ExitStack):
    """Holds the tiles' files open until the end of its `with` block."""

    def __init__(
        self, stripe: RowRange, geometry: MosaicGeometry, band: Patch, means: str, rings: str | None
    ) -> None:
        super().__init__()
        self._footprints = find_footprints(geometry, band)
        rows = {p.tile: widened(p.rows, MARGIN_ROWS, geometry.shape[0]) for p in self._footprints}
        sources = {tile: self._open(stripe, tile, own, means, rings) for tile, own in rows.items()}
        self._frames = [
            Transmissions(own.reader, own.field, own.turn, stripe.zingers, own.eigen_weights)
            for own in (sources[footprint.tile] for footprint in self._footprints)
        ]
        fetchers = self.enter_context(prefetch_pool(stripe.tiles[0]))
        for frames in self._frames:
            frames.read_ahead(fetchers)
        self._layers: list[tuple[Blender, list[int]]] = []
        for distance in range(geometry.distances):
            members = [
                i
                for i, p in enumerate(self._footprints)
                if geometry.distance_of(p.tile) == distance
            ]
            footprints: list[Footprint] = [self._footprints[i] for i in members]
            blender = Blender(
                band, footprints, [rows[footprint.tile].start for footprint in footprints]
            )
            self._layers.append((blender, members))
        self._bands = np.empty((geometry.distances, *band.shape), np.float32)

    def view(self, angle_rad: float, gains: Values, side_weights: Values) -> Image:
        """Transmissions (distance, row, column), until the next call. `gains` is (tile, side)."""

        def corrected(index: int) -> Image:
            opposite = self._footprints[index].pose.side < 0
            return self._frames[index].at(angle_rad + np.pi * opposite)

        for band, (blender, members) in zip(self._bands, self._layers, strict=True):
            blender.start(band, (float(side_weights[0]), float(side_weights[1])))
            for number, image in enumerate(in_threads(corrected, members)):
                footprint = self._footprints[members[number]]
                blender.add(
                    number, image, gains[footprint.tile, int(footprint.pose.side < 0)], band
                )
            blender.finish(band)
        return self._bands

    def _open(
        self, stripe: RowRange, tile: int, rows: range, means: str, rings: str | None
    ) -> _Source:
        field = FlatField.read(stripe.flats, tile, rows)
        if rings:
            field.remove_rings(*read_planes(f"{rings}/{tile}.planes", rows))
        turn, tables = read_survey(means, tile)
        reader = self.enter_context(TileReader(stripe.tiles[tile]))
        return _Source(reader, field, turn, tables["eigen_weights"])
