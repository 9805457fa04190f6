"""Measure every overlap, and look for the axis wherever it may be, on a few spread views."""

import math

from teravox import rates, storage
from teravox.frozen import Frozen
from teravox.parallel import in_threads
from teravox.stage import Estimate
from teravox.tomography.alignment.distortion import Distortion
from teravox.tomography.alignment.geometry import PairMatch, sign_candidates
from teravox.tomography.alignment.layout import Motors
from teravox.tomography.alignment.matching import find_axis, find_overlaps
from teravox.tomography.alignment.measurements import AxisMatch
from teravox.tomography.alignment.poses import FramePose
from teravox.tomography.alignment.terms import Kind
from teravox.tomography.stages.links import LinkStage


class _Found(Frozen):
    pair: PairMatch | None = None
    axis: AxisMatch | None = None


class Matching(LinkStage):
    kind = "tomography.matching"
    revision, resumes_earlier = 2, True

    kinds: tuple[Kind, ...] = ("tilt",)
    """The terms to fit, besides the offsets."""
    distortion: Distortion | None = None
    """As measured beforehand."""

    def estimate(self) -> Estimate:
        tasks = len(self.motors.axis_tiles()) + len(self.motors.neighbours())
        pixels = math.prod(self.motors.shape)
        seconds = rates.MATCH_TASK + rates.MATCH_PIXEL * self.views * pixels
        return Estimate(
            tasks=tasks,
            memory_bytes=self.memory_bytes(),
            cpu_seconds=tasks * (seconds + rates.MATCH_REFINED_PIXEL * self.sample_pixels()),
            read_bytes=tasks * (32 * self.views + 16) * pixels,
            written_bytes=tasks * 5000,
            reads=tasks * (16 * self.views + 10),
            writes=tasks,
        )

    def run(self, index: int) -> None:
        tiles = self.motors.axis_tiles()
        if index < len(tiles):
            found = _Found(axis=self._axis(tiles[index]))
        else:
            found = _Found(pair=self._pair(*self.motors.neighbours()[index - len(tiles)]))
        storage.write_model(f"{self.folder}/{index}.json", found)

    @property
    def _pose(self) -> FramePose:
        return FramePose(self.motors.shape, 0, 0, distortion=self.distortion)

    def _axis(self, tile: int) -> AxisMatch | None:
        """Search hard, unless another annulus of this height plainly holds the axis."""
        motors, rows = self.motors, self.motors.shape[0]
        beside = [
            other
            for other in motors.axis_tiles()
            if abs(motors.shift_px(tile, other)[0]) < rows / 2
            and abs(motors.shift_px(tile, other)[1]) > motors.shape[1] / 2
        ]
        if beside and (found := self._axis_in(tile, quickly=True)):
            return found
        if any(self._axis_in(other, quickly=True) for other in beside):
            return None
        return self._axis_in(tile, quickly=False)

    def _axis_in(self, tile: int, quickly: bool) -> AxisMatch | None:
        with self.link((tile, tile), (self._pose, self._pose.mirrored)) as link:
            return find_axis(link, self.kinds, self.views, self.motors.axes_px[tile], quickly)

    def _pair(self, first: int, second: int) -> PairMatch:
        down_px, across_px = self.motors.shift_px(first, second)
        signs, kinds = sign_candidates((down_px, across_px)), set(self.kinds)
        if first // self.motors.positions != second // self.motors.positions:
            kinds &= {"displacement"}  # Their fringes differ, which other terms would take up.
        with self.link((first, second), (self._pose, self._pose)) as link:
            expected_px = [(a * down_px, b * across_px) for a, b in signs]
            found = find_overlaps(link, kinds, self.views, expected_px)
        return PairMatch(first=first, second=second, trials=tuple(zip(signs, found, strict=True)))


def read_matches(folder: str, motors: Motors) -> tuple[list[PairMatch], dict[int, AxisMatch]]:
    tiles = motors.axis_tiles()
    urls = [f"{folder}/{index}.json" for index in range(len(tiles) + len(motors.neighbours()))]
    found = list(in_threads(lambda url: storage.read_model(url, _Found), urls, 8))
    axes = {tile: each.axis for tile, each in zip(tiles, found, strict=False) if each.axis}
    return [each.pair for each in found if each.pair], axes
