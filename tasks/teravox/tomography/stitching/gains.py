"""One gain per frame and projection, so that all tiles agree wherever they overlap."""

from dataclasses import dataclass
from functools import lru_cache
from itertools import combinations_with_replacement, product

import numpy as np

from teravox.arrays import Float32, Float64
from teravox.tomography.alignment.layout import MosaicGeometry
from teravox.tomography.alignment.poses import FramePose


@dataclass(frozen=True)
class Seam:
    """A box [[v low, v high], [u low, u high]] that two tiles show."""

    first: int
    second: int
    side: int
    """Of the second tile."""
    box: Float64


def find_seams(geometry: MosaicGeometry, v: range) -> list[Seam]:
    """List the overlaps that stay in place. A helix has none."""
    seams = []
    tiles = range(0 if geometry.turns else len(geometry.axes_px))
    boxes = {(t, s): geometry.pose(t, s).bounds(inner=True) for t, s in product(tiles, (1, -1))}
    within = np.array([[v.start, v.stop - 1], [-np.inf, np.inf]])
    for (first, second), side in product(combinations_with_replacement(tiles, 2), geometry.sides):
        together = geometry.distance_of(first) == geometry.distance_of(second)
        if together and (first != second or side < 0):
            all_three = np.array([boxes[first, 1], boxes[second, side], within])
            box = np.column_stack([all_three[..., 0].max(axis=0), all_three[..., 1].min(axis=0)])
            if (np.diff(box)[:, 0] >= [min(2, len(v) - 1, geometry.shape[0] - 1), 2]).all():
                seams.append(Seam(first, second, side, box))
    return seams


class OverlapWindow:
    """A mean over a box, tapered so that the box may lie between the pixels."""

    def __init__(self, pose: FramePose, box: Float64, rows: range) -> None:
        middles = pose.to_frame(float(box[0].mean()), float(box[1].mean()))
        self._cut, self._tapers = [], []
        for middle, size, span in zip(
            middles, np.diff(box)[:, 0], (rows, range(pose.shape[1])), strict=True
        ):
            phase = (np.array(span) - np.clip(middle, span[0], span[-1])) / (size + 2)
            inside = np.flatnonzero(np.abs(phase) < 0.5)
            taper = np.cos(np.pi * phase[inside]) ** 2
            self._cut.append(slice(inside[0], inside[-1] + 1))
            self._tapers.append((taper / taper.sum()).astype(np.float32))

    def mean(self, image: Float32) -> float:
        # einsum, since the last bits of a matrix product depend on its threads.
        lines = np.einsum("rc,c->r", image[self._cut[0], self._cut[1]], self._tapers[1])
        return float((lines * self._tapers[0]).sum(dtype=np.float64))


class OverlapMeans:
    """The means of a tile's frames over each of its overlaps, which follow the pictures' shifts."""

    def __init__(
        self, geometry: MosaicGeometry, v: range, tile: int, rows: range, shifts_px: Float64
    ) -> None:
        """Take the shifts in the order of `Turn.frames`."""
        seams = find_seams(geometry, v)
        ends = [
            (geometry.pose(tile, seams[i].side if end else 1), seams[i].box)
            for i, end in ends_in(seams, tile)
        ]
        self._shifts_px = (shifts_px * 8).round() / 8
        self._windows = lru_cache(64)(
            lambda *shift_px: [
                OverlapWindow(pose.shifted(*shift_px), box, rows) for pose, box in ends
            ]
        )

    def of(self, image: Float32, place: int) -> list[float]:
        """Measure the frame at a place in `Turn.frames`."""
        return [window.mean(image) for window in self._windows(*self._shifts_px[place].tolist())]


def ends_in(seams: list[Seam], tile: int) -> list[tuple[int, int]]:
    """List the tile's windows, each as the number of a seam and which of its two ends."""
    ends = product(range(len(seams)), range(2))
    return [(i, end) for i, end in ends if (seams[i].first, seams[i].second)[end] == tile]


def solve_gains(seams: list[Seam], means: Float64, tiles: int) -> Float64:
    """Solve for gains (view, tile, side) from the windows' means (view, seam, end, side).

    Sides are numbered 0 for the view and 1 for its opposite. The gains' product is 1.
    """
    views, sides = len(means), means.shape[3]
    design = np.zeros((len(seams), sides, tiles, sides))
    misfit = np.zeros((views, len(seams), sides))
    logs = np.log(np.maximum(means, 1e-6))
    for (i, seam), own in product(enumerate(seams), range(sides)):
        other = own if seam.side > 0 else 1 - own
        weight = np.sqrt(np.prod(np.diff(seam.box) + 1))
        design[i, own, seam.first, own] += weight
        design[i, own, seam.second, other] -= weight
        misfit[:, i, own] = weight * (logs[:, i, 1, other] - logs[:, i, 0, own])
    inverse = np.linalg.pinv(design.reshape(len(seams) * sides, tiles * sides), 1e-9)
    log_gains = np.einsum("ge,ve->vg", inverse, misfit.reshape(views, len(seams) * sides))
    return np.asarray(np.exp(log_gains.round(7)).reshape(views, tiles, sides))
