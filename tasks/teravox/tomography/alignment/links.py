"""Two sides that show the same rays: tiles that overlap, or a tile and its opposite views."""

from dataclasses import dataclass, replace

import numpy as np

from teravox.arrays import Float64, Mask, common, spread, widened
from teravox.tomography.alignment.angles import Taps
from teravox.tomography.alignment.distortion import Distortion
from teravox.tomography.alignment.poses import FramePose, Window
from teravox.tomography.alignment.samples import Sample, Sampler, unblocked
from teravox.tomography.alignment.terms import (
    AXIS,
    DISTORTION,
    LAG,
    PER_TILE,
    TILT,
    TOP,
    shift_design,
)

_MARGIN_PX = 48
"""Read around an overlap, for it to move in."""
_LEAST_WINDOW_ROWS = 48
_BLOCKED = 0.3
_MEAN_PIXELS, _LEAST_MEAN_VIEWS = 300_000, 24

Pair = tuple[Sample, Sample]


@dataclass(frozen=True)
class Placement:
    """Where the two sides' views lie."""

    poses: tuple[FramePose, FramePose]
    shifts_px: tuple[Float64, Float64]
    """(view, 2) of each side: how far its picture has moved along v and u."""

    def boxes(self, windows: tuple[Window | None, Window | None] = (None, None)) -> Float64:
        """Find what both sides show in each view: (view, v or u, low or high)."""
        first, second = (
            pose.bounds(True, window) - shifts_px[..., None]
            for pose, window, shifts_px in zip(self.poses, windows, self.shifts_px, strict=True)
        )
        low, high = np.maximum(first, second)[..., 0], np.minimum(first, second)[..., 1]
        return np.stack([low, high], axis=2)


@dataclass(frozen=True)
class Link:
    """Its parameters are those of `terms`, and add to the poses that it begins with."""

    samplers: tuple[Sampler, Sampler]
    poses: tuple[FramePose, FramePose]
    radius_px: float
    """Of the mosaic."""
    richest_row: int
    """Of the first side. Of large frames, the rows around it are compared."""
    most_pixels: int
    """Of one side's sample."""
    is_exact: bool = True
    """The sides show the very same rays, which opposite views of a cone do not."""

    @property
    def is_opposite(self) -> bool:
        return self.poses[1].side < 0

    @property
    def shape(self) -> tuple[int, int]:
        return self.poses[0].shape

    @property
    def whole(self) -> Window:
        return range(self.shape[0]), range(self.shape[1])

    def taps(self, views: int, lag_px: float = 0, steady: bool = False) -> tuple[Taps, Taps] | None:
        """Choose views all over the turn. The second side lags behind its recorded angles."""
        first, second = (sampler.trajectory for sampler in self.samplers)
        if self.is_opposite:
            return first.opposite_views(views, steady)
        angles_rad = first.views_rad[spread(len(first.turn), views)]
        seen = second.taps(angles_rad - lag_px / self.radius_px)
        shared = seen.miss_steps < 0.75
        return (first.taps(angles_rad)[shared], seen[shared]) if shared.any() else None

    def sample(
        self,
        taps: tuple[Taps, Taps],
        windows: tuple[Window, Window],
        binning: int = 1,
        *,
        bare: bool = False,
    ) -> Pair:
        first, second = (
            sampler.sample(own, window, binning, bare)
            for sampler, own, window in zip(self.samplers, taps, windows, strict=True)
        )
        first, second = unblocked(
            first, replace(second, angles_rad=first.angles_rad + np.pi * self.is_opposite)
        )
        if first.is_spread:
            return first, second
        return self._with_mean(first, 0, binning), self._with_mean(second, 1, binning)

    def without_blocked_ends(self) -> "Link":
        """Skip the blocked frames at the ends of a half turn, which has no other opposite views."""
        sampler = self.samplers[0]
        while self.is_opposite and (taps := sampler.trajectory.opposite_views(2, True)):
            if len(taps[0]) > 1:
                break
            path = sampler.trajectory
            ends = np.union1d(*(each.views[each.weights != 0] for each in taps))
            probed = path.views_rad[np.append(ends, spread(len(path.turn), 3))]
            window = widened(range(self.richest_row, self.richest_row + 1), 16, self.shape[0])
            levels = sampler.sample(path.taps(probed), (window, self.whole[1]), bare=True).levels
            blocked = ends[levels[: len(ends)] < _BLOCKED * np.median(levels[len(ends) :])]
            if not len(blocked):
                return replace(self, samplers=(sampler, sampler))
            sampler = sampler.without(blocked)
        return replace(self, samplers=(sampler, sampler)) if self.is_opposite else self

    def placed(self, pair: Pair, parameters: Float64) -> Placement:
        half_width = (self.shape[1] - 1) / 2
        distortion = self.poses[0].distortion
        if parameters[DISTORTION]:
            distortion = Distortion.stretching(self.shape, parameters[DISTORTION])
        poses, shifts_px = [], []
        for pose, sample, own in zip(self.poses, pair, _sides(parameters), strict=True):
            tilt_rad = pose.tilt_rad + parameters[TILT] / half_width
            poses.append(
                replace(
                    pose.shifted(-own[TOP], own[AXIS]), tilt_rad=tilt_rad, distortion=distortion
                )
            )
            moved_px = sample.shifts_px + shift_design(sample.angles_rad, sample.times) @ own
            shifts_px.append(moved_px * [1, pose.side])
        return Placement((poses[0], poses[1]), (shifts_px[0], shifts_px[1]))

    def design(self, pair: Pair) -> Float64:
        """Map the parameters to the first side's motion against the second's: (view, 5, parameter).

        The five are along v, along u, in angle, by the tilt and by the distortion.
        """
        design = np.zeros((len(pair[0]), 5, 2 * PER_TILE + 2))
        for start, sign, pose, sample in zip((0, PER_TILE), (1, -1), self.poses, pair, strict=True):
            own = np.zeros((len(sample), 3, PER_TILE))
            own[:, :2] = shift_design(sample.angles_rad, sample.times)
            own[:, 0, TOP], own[:, 1, AXIS], own[:, 2, LAG] = -1, 1, -1
            design[:, :3, start : start + PER_TILE] = sign * own * np.c_[[1, pose.side, 1]]
        design[:, 3, TILT], design[:, 4, DISTORTION] = self.is_opposite, 1
        return design

    def windows(self, placement: Placement, views: int) -> tuple[Window, Window] | None:
        """Choose what to read of each side. None if they share nothing."""
        boxes = placement.boxes()
        shared = np.asarray((boxes[..., 1] >= boxes[..., 0] - 0.5).all(axis=1))
        if not shared.any():
            return None
        if views * self.shape[0] * self.shape[1] <= self.most_pixels:
            return self.whole, self.whole
        first, second = (self._around(placement, side, shared) for side in range(2))
        height = max(self.most_pixels // (views * len(first[1])), _LEAST_WINDOW_ROWS)
        if height >= len(first[0]):
            return first, second
        skipped = int(
            np.clip(self.richest_row - height // 2 - first[0].start, 0, len(first[0]) - height)
        )
        top = first[0].start + skipped
        apart = round(float(np.median(_row_in(placement, 1) - _row_in(placement, 0))))
        rows = range(top, top + height), range(top + apart, top + apart + height)
        other = common(rows[1], range(self.shape[0]))
        return ((rows[0], first[1]), (other, second[1])) if other else None

    def _around(self, placement: Placement, side: int, shared: Mask) -> Window:
        boxes = (placement.boxes() + placement.shifts_px[side][..., None])[shared]
        ends = placement.poses[side].to_frame(boxes[:, 0], boxes[:, 1])
        rows, columns = (
            widened(range(int(each.min()), int(each.max()) + 1), _MARGIN_PX, length)
            for each, length in zip(ends, self.shape, strict=True)
        )
        return rows, columns

    def _with_mean(self, sample: Sample, side: int, binning: int) -> Sample:
        """Add the mean over angles, which holds the fixed pattern, and count it as noise."""
        sampler, path = self.samplers[side], self.samplers[side].trajectory
        count = max(_MEAN_PIXELS // (sample.lines[0].size * binning**2), _LEAST_MEAN_VIEWS)
        taps = path.taps(path.views_rad[spread(len(path.turn), count)])
        total, weight = np.zeros_like(sample.lines[0]), 0.0
        for chosen in np.array_split(np.arange(len(taps)), min(len(taps), _LEAST_MEAN_VIEWS)):
            views = sampler.sample(taps[chosen], sample.window, binning, bare=True)
            weights = views.levels**2  # so that a blocked frame counts for nothing
            total += np.einsum("v,vrc->rc", weights, views.lines)
            weight += weights.sum()
        mean = total / np.float32(weight)
        return replace(
            sample, mean=mean, noise=sample.noise + mean if sample.noise.size else sample.noise
        )


def _sides(parameters: Float64) -> Float64:
    return parameters[: 2 * PER_TILE].reshape(2, PER_TILE)


def _row_in(placement: Placement, side: int) -> Float64:
    """Find the row of v = 0 in each view."""
    return np.asarray(placement.shifts_px[side][:, 0] - placement.poses[side].top_px)
