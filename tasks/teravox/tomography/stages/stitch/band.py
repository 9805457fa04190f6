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
from teravox.tomography.files.frames import FlatField, Transmissions, prefetch_pool
from teravox.tomography.files.planes import read_planes
from teravox.tomography.files.surveys import read_survey
from teravox.tomography.stages.row_range import RowRange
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
        parts = find_footprints(geometry, band)
        rows = {part.tile: part.rows for part in parts}
        frames_of: dict[int, Callable[..., Transmissions]] = {}
        for tile, own in rows.items():
            field = FlatField.read(row_range.flats, tile, own)
            if rings:
                field.remove_ring_artefacts(*read_planes(f"{rings}/{tile}.planes", own))
            turn, tables = read_survey(means, tile)
            reader = self.enter_context(TileReader(row_range.tiles[tile]))
            eigen = tables["eigen_weights"]
            frames_of[tile] = partial(Transmissions, reader, field, turn, row_range.zingers, eigen)
        # Entered last, so that its reads end before the files close.
        pool = self.enter_context(prefetch_pool(row_range.tiles[0]))
        self._layers = []
        for distance in range(geometry.distances):
            layer = [part for part in parts if geometry.distance_of(part.tile) == distance]
            sources = [(frames_of[part.tile](pool=pool), part.pose.side < 0) for part in layer]
            self._layers.append((Blender(band, layer, rows), sources))
        self._bands = np.empty((geometry.distances, *band.shape), np.float32)

    def view(self, angle_rad: float, gains: Float64, side_weights: Float64) -> Float32:
        """Stitch transmissions (distance, row, column), valid until the next call.

        `gains` is (tile, side).
        """

        def corrected(source: tuple[Transmissions, bool]) -> Float32:
            frames, is_opposite = source
            return frames.at(angle_rad + np.pi * is_opposite)

        for band, (blender, sources) in zip(self._bands, self._layers, strict=True):
            blender.blend(in_threads(corrected, sources), gains, side_weights, band)
        return self._bands
