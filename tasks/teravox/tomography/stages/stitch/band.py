"""A band of the stitched projection, from the frames of all the tiles that reach it."""

from collections.abc import Callable
from contextlib import ExitStack
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from teravox.arrays import Float32, Float64, Indices
from teravox.parallel import in_threads
from teravox.scans.files import TileReader
from teravox.tomography.alignment.layout import MosaicGeometry
from teravox.tomography.alignment.poses import Patch
from teravox.tomography.alignment.trajectory import Trajectory
from teravox.tomography.files.frames import FlatField, Transmissions, prefetch_pool
from teravox.tomography.files.planes import read_planes
from teravox.tomography.files.surveys import read_survey
from teravox.tomography.stages.row_range import RowRange
from teravox.tomography.stitching.blending import Blender, Exposure, Frame
from teravox.tomography.stitching.footprints import find_footprints, footprint


class _Source(NamedTuple):
    """Where the frames of an exposure come from."""

    key: tuple[int, int, int]
    """Tile, side and turn."""
    views: Indices
    weights: Float64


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
        self._geometry, self._parts = geometry, find_footprints(geometry, band)
        rows = {part.tile: part.rows for part in self._parts}
        self._paths: dict[int, Trajectory] = {}
        self._open: dict[int, Callable[..., Transmissions]] = {}
        for tile, own in rows.items():
            field = FlatField.read(row_range.flats, tile, own)
            if rings:
                field.remove_ring_artefacts(*read_planes(f"{rings}/{tile}.planes", own))
            tables = read_survey(means, tile)[1]
            self._paths[tile] = path = row_range.trajectory(geometry, tile, tables)
            reader = self.enter_context(TileReader(row_range.tiles[tile]))
            eigen = tables["eigen_weights"]
            self._open[tile] = partial(
                Transmissions, reader, field, path.turn, row_range.zingers, eigen
            )
        # Entered last, so that its reads end before the files close.
        self._pool = self.enter_context(prefetch_pool(row_range.tiles[0]))
        self._frames: dict[tuple[int, int, int], Transmissions] = {}
        self._reaches = lru_cache(256)(lambda pose: footprint(0, pose, band) is not None)
        self._blenders = [Blender(band, rows) for _ in range(geometry.distances)]
        self._bands = np.empty((geometry.distances, *band.shape), np.float32)

    def view(self, angle_rad: float, gains: Float64, side_weights: Float64) -> Float32:
        """Stitch transmissions (distance, row, column), valid until the next call.

        `gains` is (tile, side).
        """
        taken = self._exposures(angle_rad, side_weights)
        self._frames = {
            source.key: self._frames.get(source.key) or self._open[exposure.tile](pool=self._pool)
            for exposure, source in taken
        }
        for distance, (band, blender) in enumerate(zip(self._bands, self._blenders, strict=True)):
            own = [each for each in taken if self._geometry.distance_of(each[0].tile) == distance]
            frames = in_threads(partial(self._read, gains), [source for _, source in own])
            blender.blend([exposure for exposure, _ in own], frames, band)
        return self._bands

    def _exposures(self, angle_rad: float, side_weights: Float64) -> list[tuple[Exposure, _Source]]:
        taken = []
        for part in self._parts:
            path, side, pose = self._paths[part.tile], part.pose.side, part.pose
            for turn, own_rad in path.passes(angle_rad + np.pi * (side < 0)).items():
                source = _Source((part.tile, side, turn), *path.taps_at(own_rad))
                if self._geometry.travels_px:
                    shift_px = path.common_shift(*path.shares(source.views, source.weights))[0]
                    pose = part.pose.shifted(*shift_px.round())
                if self._reaches(pose):
                    taken.append((Exposure(part.tile, pose, side_weights[int(side < 0)]), source))
        return taken

    def _read(self, gains: Float64, source: _Source) -> list[Frame]:
        """Sum the frames that lie alike, so that each is resampled once."""
        (tile, side, _), frames = source.key, self._frames[source.key]
        path, pose, gain = (
            self._paths[tile],
            self._geometry.pose(tile, side),
            gains[tile, int(side < 0)],
        )
        if self._geometry.travels_px:
            places, shares = path.shares(source.views, source.weights)
            shift_px, is_common = path.common_shift(places, shares)
            if not is_common:
                return [
                    (
                        frames.frame(place).copy(),
                        pose.shifted(*path.shifts_px[path.turn.frames[place]]),
                        gain * share,
                    )
                    for place, share in zip(places.tolist(), shares.tolist(), strict=True)
                ]
            pose = pose.shifted(*shift_px)
        return [(frames.view(source.views, source.weights), pose, gain)]
