"""A few views of a tile, as the matching and its checks need them."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace

import numpy as np
from scipy import ndimage

from teravox.arrays import Float32, Float64, Indices, Mask, as_slice, binned
from teravox.tomography.alignment.angles import Taps, Turn
from teravox.tomography.alignment.poses import Window
from teravox.tomography.alignment.trajectory import STILL_PX, Trajectory

Frames = Callable[[int], Float32]
"""From a place in `Turn.frames` to transmissions."""

_DARKEST = np.float32(1e-3)
_KEPT_PIXELS = 15 * 10**5
_LEAST_SPREAD = 0.03
"""The circular variance of angles that are spread over about 50°."""


@dataclass(frozen=True)
class Sample:
    """Line integrals (view, row, column) of a window of the frames."""

    lines: Float32
    rates: Float32
    """Their change per radian."""
    noise: Float32
    """As strong as their noise, and free of the specimen as far as that moves evenly."""
    shifts_px: Float64
    times: Float64
    angles_rad: Float64
    levels: Float64
    """The mean transmission of the darkest frame that went into each view."""
    window: Window
    mean: Float32 | None = None
    """Of views at all angles, if these are not spread. It is then part of `noise`."""

    def __len__(self) -> int:
        return len(self.lines)

    def __getitem__(self, chosen: Indices | Mask) -> "Sample":
        names = (field.name for field in fields(self) if field.name not in ("window", "mean"))
        return replace(self, **{name: getattr(self, name)[chosen] for name in names})

    @property
    def is_spread(self) -> bool:
        """Whether the views differ enough for their mean to hold little but what stands still."""
        return len(self) > 3 and 1 - abs(np.exp(1j * self.angles_rad).mean()) > _LEAST_SPREAD

    @property
    def is_lit(self) -> Mask:
        """Which views were not blocked."""
        return np.asarray(self.levels > 0.4 * np.percentile(self.levels, 75))

    def less_its_mean(self) -> "Sample":
        """Remove the detector's fixed pattern, and with it all that is concentric with the axis."""
        if self.mean is not None:
            noise = self.noise - self.mean if self.noise.size else self.noise
            return replace(self, lines=self.lines - self.mean, noise=noise)
        lines, rates = (each - each.mean(axis=0) for each in (self.lines, self.rates))
        return replace(self, lines=lines, rates=rates)


class Sampler:
    """Reads views of a tile, with its frames' known shifts taken into account."""

    def __init__(self, trajectory: Trajectory, frames: Callable[[Turn, range], Frames]) -> None:
        """`frames` opens some rows of the tile."""
        self.trajectory, self._frames = trajectory, frames
        self._kept: dict[tuple[int, Window, int], Float32] = {}

    def without(self, views: Indices) -> "Sampler":
        old = self.trajectory
        left_out = np.isin(
            np.arange(len(old.angles_rad)), np.hstack([*map(old.turn.frames_of, views)])
        )
        left_out |= False if old.left_out is None else old.left_out
        return Sampler(replace(old, left_out=left_out), self._frames)

    def frames(self, rows: range) -> Frames:
        return self._frames(self.trajectory.turn, rows)

    def sample(self, taps: Taps, window: Window, binning: int = 1, bare: bool = False) -> Sample:
        """Read views. `bare` ones have no rates and no noise, and so need fewer frames."""
        path, read = self.trajectory, self.frames(window[0])
        shape = (len(taps), len(window[0]) // binning, len(window[1]) // binning)
        lines = np.empty(shape, np.float32)
        rates, noise = np.zeros((2, len(taps), 0, 0) if bare else (2, *shape), np.float32)
        shifts_px, times = np.zeros((len(taps), 2)), np.zeros(len(taps))
        levels = np.full(len(taps), np.inf)

        def combined(number: int, views: Indices, weights: Float64) -> Float32:
            total = np.zeros(shape[1:], np.float32)
            for place, share in zip(*path.shares(views, weights), strict=True):
                image = self._frame(read, int(place), window, binning)
                levels[number] = min(levels[number], image[::4].mean())
                apart_px = (shifts_px[number] - path.shifts_px[path.turn.frames[place]]) / binning
                if np.abs(apart_px).max() > STILL_PX:
                    image = ndimage.shift(image, apart_px, mode="nearest")
                total += np.float32(share) * image
            return np.asarray(-np.log(np.maximum(total, _DARKEST)))

        for number, nearest in enumerate(taps.nearest):
            places, shares = path.shares(taps.views[number], taps.weights[number])
            shifts_px[number] = path.common_shift(places, shares)[0]
            times[number] = np.clip(shares @ path.times[path.turn.frames[places]], -1, 1)
            lines[number] = combined(number, taps.views[number], taps.weights[number])
            if not bare:
                views = np.clip(nearest, 1, len(path.turn) - 2) + np.arange(-1, 2)
                before, middle, after = (combined(number, v[None], np.ones(1)) for v in views)
                first, second = np.diff(path.views_rad[views])
                rates[number] = (after - before) / np.float32(first + second)
                bend = np.array([second, -first - second, first], np.float32)
                bend *= np.linalg.norm(taps.weights[number]) / np.linalg.norm(bend)
                noise[number] = bend[0] * before + bend[1] * middle + bend[2] * after
        turned = (np.exp(1j * path.views_rad[taps.views]) * taps.weights).sum(axis=1)
        return Sample(lines, rates, noise, shifts_px, times, np.angle(turned), levels, window)

    def _frame(self, read: Frames, place: int, window: Window, binning: int) -> Float32:
        key = (place, window, binning)
        if key not in self._kept:
            image = binned(read(place)[:, as_slice(window[1])], binning).copy()
            while len(self._kept) > max(_KEPT_PIXELS // image.size, 4):
                del self._kept[next(iter(self._kept))]
            self._kept[key] = image
        return self._kept[key]


def unblocked(first: Sample, second: Sample) -> tuple[Sample, Sample]:
    """Drop the views that were blocked on either side."""
    lit = first.is_lit & second.is_lit
    return (first, second) if lit.all() or not lit.any() else (first[lit], second[lit])
