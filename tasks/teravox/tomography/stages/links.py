"""What the stages that compare overlaps and opposite views share."""

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Self

import numpy as np

from teravox.arrays import Float64
from teravox.scans.description import Tile
from teravox.scans.files import TileReader
from teravox.stage import Draft, Stage
from teravox.tomography.alignment.layout import Motors
from teravox.tomography.alignment.links import Link
from teravox.tomography.alignment.matching import LEAST_COARSE_VIEWS, axis_binning
from teravox.tomography.alignment.poses import FramePose
from teravox.tomography.alignment.trajectory import Trajectory
from teravox.tomography.files.motions import read_motion, sampler_of

_SAMPLE_PIXELS = 4 * 10**6
_SMALL_SAMPLE_PIXELS = 200_000
_LEAST_VIEWS, _MOST_VIEWS = 16, 256


def views_for(shape: tuple[int, int]) -> int:
    """Count the views to compare: more of small frames, which tell less each."""
    return min(max(_SMALL_SAMPLE_PIXELS // math.prod(shape), _LEAST_VIEWS), _MOST_VIEWS)


class LinkStage(Stage):
    tiles: tuple[Tile, ...]
    motors: Motors
    flats: str
    views: int
    motion: str | None = None
    """The folder of `Motion`, which the first release lacked."""
    is_cone: bool = False
    most_pixels: int = _SAMPLE_PIXELS
    """Of one side's sample."""

    def fitted_to(self, draft: Draft) -> Self:
        """Shrink the sample as far as a worker's memory calls for."""
        stage = self
        while stage.memory_bytes() > draft.task_bytes and stage.most_pixels > _SMALL_SAMPLE_PIXELS:
            stage = stage.model_copy(update={"most_pixels": stage.most_pixels // 2})
        return stage

    def sample_pixels(self) -> int:
        return min(self.views * math.prod(self.motors.shape), self.most_pixels)

    def memory_bytes(self) -> int:
        pixels = math.prod(self.motors.shape)
        searched = LEAST_COARSE_VIEWS * max(60 // axis_binning(self.motors.shape) ** 2, 16) * pixels
        sampled = min(4 * self.views * pixels, self.most_pixels)
        return 50 * pixels + max(searched, 110 * sampled) + 15 * 10**6

    def trajectory(self, tile: int, recorded_rad: Float64) -> Trajectory:
        if self.motion:
            return read_motion(self.motion, tile)[0]
        return Trajectory(recorded_rad, np.zeros((len(recorded_rad), 2)))

    @contextmanager
    def link(self, tiles: tuple[int, int], poses: tuple[FramePose, FramePose]) -> Iterator[Link]:
        """Open two tiles, or one twice for its opposite views."""
        with ExitStack() as stack:
            samplers = {}
            for tile in dict.fromkeys(tiles):
                reader = stack.enter_context(TileReader(self.tiles[tile]))
                zoom = self.motors.zooms[tile // self.motors.positions]
                path = self.trajectory(tile, reader.angles_rad)
                samplers[tile] = sampler_of(reader, self.flats, tile, path, zoom)
            row = (
                read_motion(self.motion, tiles[0])[1].richest_row
                if self.motion
                else self.motors.shape[0] // 2
            )
            sides = samplers[tiles[0]], samplers[tiles[1]]
            yield Link(
                sides, poses, self.motors.radius_px, row, self.most_pixels, not self.is_cone
            ).without_blocked_ends()
