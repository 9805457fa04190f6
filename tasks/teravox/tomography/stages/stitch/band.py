"""A band of the stitched projection, from the frames of all the tiles that reach it."""

from collections.abc import Callable
from contextlib import ExitStack
from functools import partial

import numpy as np

from teravox.arrays import Float32, Float64
from teravox.parallel import in_threads
from teravox.scans.files import TileReader
from teravox.tomography.alignment.layout import MosaicGeometry
from teravox.tomography.alignment.poses import Patch
from teravox.tomography.arrays import widened
from teravox.tomography.files.frames import FlatField, Transmissions, prefetch_pool
from teravox.tomography.files.planes import read_planes
from teravox.tomography.files.surveys import read_survey
from teravox.tomography.stages.row_range import MARGIN_ROWS, RowRange
from teravox.tomography.stitching.blending import Blender
from teravox.tomography.stitching.footprints import find_footprints


class Mosaic(ExitStack):
    """Holds the tiles' files open until the end of its `with` block."""

    def __init__(
        self,
        row_range: RowRange,
        geometry: MosaicGeometry,
        band: Patch,
        means: str,
        rings: str | None,
    ) -> None:
        super().__init__()
        self._footprints = find_footprints(geometry, band)
        rows = {p.tile: widened(p.rows, MARGIN_ROWS, geometry.shape[0]) for p in self._footprints}
        frames_of: dict[int, Callable[..., Transmissions]] = {}
        for tile, own in rows.items():
            field = FlatField.read(row_range.flats, tile, own)
            if rings:
                field.remove_ring_artefacts(*read_planes(f"{rings}/{tile}.planes", own))
            turn, tables = read_survey(means, tile)
            reader = self.enter_context(TileReader(row_range.tiles[tile]))
            weights = tables["eigen_weights"]
            frames_of[tile] = partial(
                Transmissions, reader, field, turn, row_range.zingers, weights
            )
        # Entered last, so its reads end before the files close.
        pool = self.enter_context(prefetch_pool(row_range.tiles[0]))
        self._frames = [frames_of[each.tile](pool=pool) for each in self._footprints]
        self._layers: list[tuple[Blender, list[int]]] = []
        for distance in range(geometry.distances):
            members = [
                i
                for i, p in enumerate(self._footprints)
                if geometry.distance_of(p.tile) == distance
            ]
            footprints = [self._footprints[i] for i in members]
            blender = Blender(
                band, footprints, [rows[footprint.tile].start for footprint in footprints]
            )
            self._layers.append((blender, members))
        self._bands = np.empty((geometry.distances, *band.shape), np.float32)

    def view(self, angle_rad: float, gains: Float64, side_weights: Float64) -> Float32:
        """Transmissions (distance, row, column), until the next call. `gains` is (tile, side)."""

        def corrected(index: int) -> Float32:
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
