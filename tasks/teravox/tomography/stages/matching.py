"""Measure every overlap, and look for the axis wherever it may be, on a few spread views."""

import math
from typing import Self

import numpy as np

from teravox import rates, storage
from teravox.arrays import Float32, spread
from teravox.frozen import Frozen
from teravox.parallel import in_threads
from teravox.scans.description import Tile
from teravox.scans.files import TileReader
from teravox.stage import Draft, Estimate, Stage
from teravox.tomography.alignment.angles import Taps, Turn
from teravox.tomography.alignment.geometry import PairMatch, sign_candidates
from teravox.tomography.alignment.layout import Motors
from teravox.tomography.alignment.matching import find_axis, find_overlaps
from teravox.tomography.alignment.measurements import GOOD_SIGMA_PX, REFINED_PIXELS, AxisMatch
from teravox.tomography.files.frames import FlatField, Transmissions
from teravox.tomography.stitching.resampling import zoomed

_STACK_PIXELS = 8 * 10**6
_MOST_VIEWS = 32
_PAPERS_VIEWS = 10
_LEAST_VIEWS = 3
_NARROWEST_HALF_TURN = 0.1
"""Of the width: a half turn with its axis nearer the edge than half this could not be used."""


class _Found(Frozen):
    pair: PairMatch | None = None
    axis: AxisMatch | None = None


class Matching(Stage):
    kind = "tomography.matching"

    tiles: tuple[Tile, ...]
    motors: Motors
    flats: str
    views: int

    @classmethod
    def fitting(cls, draft: Draft, tiles: tuple[Tile, ...], motors: Motors, flats: str) -> Self:
        """Build the stage with as many views as the frames' size calls for, or as memory holds."""
        wanted = min(max(_STACK_PIXELS // math.prod(motors.shape), _PAPERS_VIEWS), _MOST_VIEWS)
        for views in range(wanted, _LEAST_VIEWS - 1, -1):
            stage = cls(output=draft.output, tiles=tiles, motors=motors, flats=flats, views=views)
            if stage.estimate().memory_bytes <= draft.task_bytes:
                break
        return stage

    def estimate(self) -> Estimate:
        tasks = len(self.motors.axis_tiles()) + len(self.motors.neighbours())
        pixels = math.prod(self.motors.shape)
        refined_pixels = min(self.views * pixels, max(REFINED_PIXELS, pixels))
        seconds = rates.MATCH_TASK + rates.MATCH_PIXEL * self.views * pixels
        return Estimate(
            tasks=tasks,
            memory_bytes=(10 * self.views + 30) * pixels + 72 * refined_pixels,
            cpu_seconds=tasks * (seconds + rates.MATCH_REFINED_PIXEL * refined_pixels),
            read_bytes=tasks * (12 * self.views + 16) * pixels,
            written_bytes=tasks * 500,
            reads=tasks * (6 * self.views + 10),
            writes=tasks,
        )

    def run(self, index: int) -> None:
        tiles = self.motors.axis_tiles()
        if index < len(tiles):
            found = _Found(axis=self._axis(tiles[index]))
        else:
            found = _Found(pair=self._pair(*self.motors.neighbours()[index - len(tiles)]))
        storage.write_model(f"{self.folder}/{index}.json", found)

    def _axis(self, tile: int) -> AxisMatch | None:
        turn = self._turn(tile)
        least_px = 0 if turn.is_full else round(_NARROWEST_HALF_TURN * self.motors.shape[1])
        found: list[AxisMatch] = []
        for steady in (False,) if turn.is_full else (False, True):
            stacks = self._opposite_stacks(tile, turn, steady)
            if stacks and (axis := find_axis(*stacks, self.motors.axes_px[tile], least_px)):
                found.append(axis)
                if axis.sigma_px < GOOD_SIGMA_PX:
                    break
        return min(found, key=lambda axis: axis.sigma_px, default=None)

    def _opposite_stacks(
        self, tile: int, turn: Turn, steady: bool
    ) -> tuple[Float32, Float32] | None:
        """Read views 180° apart.

        A half turn has only its ends, so blocked frames there are skipped.
        """
        while taps := turn.opposite_views(self.views, steady):
            if len(taps[0].views) > 1:
                return _unblocked_in_both(*(self._stack(tile, turn, each) for each in taps))
            ends = np.union1d(*(each.views[each.weights != 0] for each in taps))
            probed = np.append(ends, spread(len(turn), 3))
            levels = self._stack(tile, turn, turn.taps(turn.angles_rad[probed])).mean(axis=(1, 2))
            blocked = ends[levels[: len(ends)] < 0.3 * np.median(levels[len(ends) :])]
            if not len(blocked):
                return self._stack(tile, turn, taps[0]), self._stack(tile, turn, taps[1])
            turn = turn.without(np.isin(turn.frames, np.hstack([*map(turn.frames_of, blocked)])))
        return None

    def _pair(self, first: int, second: int) -> PairMatch:
        turns = {tile: self._turn(tile) for tile in (first, second)}
        angles_rad = turns[first].angles_rad[spread(len(turns[first]), self.views)]
        stacks = _unblocked_in_both(
            *(self._stack(t, own, own.taps(angles_rad)) for t, own in turns.items())
        )
        down_px, across_px = self.motors.shift_px(first, second)
        signs = sign_candidates((down_px, across_px))
        found = find_overlaps(*stacks, [(a * down_px, b * across_px) for a, b in signs])
        return PairMatch(first=first, second=second, trials=tuple(zip(signs, found, strict=True)))

    def _turn(self, tile: int) -> Turn:
        with TileReader(self.tiles[tile]) as reader:
            return Turn.of(reader.angles_rad)

    def _stack(self, tile: int, turn: Turn, taps: Taps) -> Float32:
        field = FlatField.read(self.flats, tile, range(self.motors.shape[0]))
        with TileReader(self.tiles[tile]) as reader:
            stack = Transmissions(reader, field, turn, zingers=True).stack(taps)
        if (zoom := self.motors.zooms[tile // self.motors.positions]) != 1:
            for image in stack:
                image[:] = zoomed(image, zoom, self.motors.shape)
        return stack


def read_matches(folder: str, motors: Motors) -> tuple[list[PairMatch], dict[int, AxisMatch]]:
    tiles = motors.axis_tiles()
    urls = [f"{folder}/{index}.json" for index in range(len(tiles) + len(motors.neighbours()))]
    found = list(in_threads(lambda url: storage.read_model(url, _Found), urls, 8))
    axes = {tile: each.axis for tile, each in zip(tiles, found, strict=False) if each.axis}
    return [each.pair for each in found if each.pair], axes


def _unblocked_in_both(first: Float32, second: Float32) -> tuple[Float32, Float32]:
    """Drop the views that were blocked in either stack."""
    levels = np.array([stack[:, ::4].mean(axis=(1, 2)) for stack in (first, second)])
    lit = (levels > 0.4 * np.percentile(levels, 75, axis=1, keepdims=True)).all(axis=0)
    if lit.all() or not lit.any():
        return first, second
    for target, source in enumerate(np.flatnonzero(lit)):
        first[target], second[target] = first[source], second[source]
    return first[: lit.sum()], second[: lit.sum()]
