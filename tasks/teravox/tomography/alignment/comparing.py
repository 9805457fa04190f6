"""Compare the two sides of a link where they overlap: how far they agree, and what would help."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from teravox.arrays import Float32, Float64, Indices
from teravox.tomography.alignment.detail import Detail, evening_factors, slope
from teravox.tomography.alignment.links import Link, Pair, Placement
from teravox.tomography.alignment.terms import Rows
from teravox.tomography.stitching.resampling import knots_of, warped

_CHANCE_DEVIATIONS = 2.3
"""For one direction. The search has already shown that the sides are alike."""
_LEAST_SIGMA_PX = 0.005
_NOISE_ERROR = 0.04
"""How well the noise of a sample is known, whatever its size."""


class Region(NamedTuple):
    """A patch of one size in some of the views."""

    views: Indices
    corners: Float64
    shape: tuple[int, int]

    @classmethod
    def shared(cls, placement: Placement, pair: Pair) -> "Region | None":
        """Choose it on the first side's pixels, clear of the edges, where interpolation is poor."""
        boxes = placement.boxes((pair[0].window, pair[1].window))
        sizes = boxes[..., 1] - boxes[..., 0]
        margins = np.clip((np.median(sizes, axis=0) - 4) / 2, -0.01, 1.5)
        origin = placement.poses[0].from_frame(0.0, 0.0) - placement.shifts_px[0]
        first = np.ceil(boxes[..., 0] + margins - origin)
        counts = np.floor(boxes[..., 1] - margins - origin) - first + 1
        least = np.maximum(0.6 * np.median(counts, axis=0), [1, 3])
        views = np.flatnonzero((counts >= least).all(axis=1))
        if not len(views):
            return None
        shape = counts[views].min(axis=0)
        corners = origin + first + (counts - shape) // 2
        return cls(views, corners[views], (int(shape[0]), int(shape[1])))


class Disagreement(NamedTuple):
    """The share of the detail above the noise that the two sides do not have in common."""

    share: float
    sigma: float
    power: float
    """Of that detail, per pixel."""


@dataclass(frozen=True)
class Comparison:
    link: Link
    pair: Pair
    placement: Placement
    region: Region
    detail: Detail

    @classmethod
    def of(
        cls,
        link: Link,
        pair: Pair,
        parameters: Float64,
        detail: Detail,
        region: Region | None = None,
    ) -> Self | None:
        placement = link.placed(pair, parameters)
        region = region or Region.shared(placement, pair)
        if region is None or region.shape[1] < 3 * detail.binning(region.shape[0]):
            return None
        return cls(link, pair, placement, region, detail)

    @cached_property
    def bands(self) -> tuple[Float32, Float32]:
        return self._band(0, self.pair[0].lines), self._band(1, self.pair[1].lines)

    @cached_property
    def samples(self) -> float:
        """Independent values, per view."""
        views = len(self.region.views)
        return float(self.detail.samples(views, *self.region.shape)) / views

    def powers(self, centred: bool = False) -> Float64:
        """Measure the difference, both sides and their noise: (3, view).

        `centred` leaves out what stands still in the projection.
        """
        (a, b), (c, d) = self.bands, (self._band(i, self.pair[i].noise) for i in range(2))
        if centred:
            a, b = a - a.mean(axis=0), b - b.mean(axis=0)
        squares = (a - b) ** 2, a * a + b * b, c * c + d * d
        weights = evening_factors(squares[1] + squares[2], self._sigma) ** 2
        return np.array([(weights * each).mean(axis=(1, 2), dtype=np.float64) for each in squares])

    def disagreement(self, powers: Float64) -> Disagreement:
        """Sum up the powers of some views."""
        difference, both, noise = powers.mean(axis=1).tolist()
        if self.detail.moving and self.pair[0].mean is None:
            noise *= 1 - 1 / len(self.pair[0])
        # The two cannot differ by less than their noise, so a higher estimate holds specimen.
        detail, shared = both - noise, both - min(noise, difference)
        error = noise * np.hypot(_NOISE_ERROR, 2 / np.sqrt(self.samples * powers.shape[1]))
        sigma = error / detail if detail > 0 else np.inf
        share = max(difference - noise, 0) / max(shared, 1e-30)
        return Disagreement(min(share, 1), min(sigma, _if_alike(difference, both)), max(detail, 0))

    def equations(self, parameters: Float64) -> tuple[Rows, Float64]:
        """Linearise the difference of the two sides. Also return a metric of motion in pixels.

        The curvature multiplies one side's slopes by the other's, so that noise adds nothing to it.
        """
        (a, b), design = self.bands, self.link.design(self.pair)[self.region.views]
        factors = self.detail.weights(a * a + b * b, self._binning)
        difference = (factors * (a - b)).reshape(len(a), -1)
        variances = np.einsum("vp,vp->v", difference, difference, dtype=np.float64)
        weights = 2 * self.samples / (variances + variances.mean() + 1e-13 * difference.shape[1])
        products, gradients = np.empty((2, len(a), 5, 5)), np.empty((len(a), 5))
        for view, (one, other) in enumerate(zip(self._modes(0), self._modes(1), strict=True)):
            one, other = ((each * factors[view]).reshape(5, -1) for each in (one, other))
            mean = (one + other) / 2
            products[:, view] = (
                np.einsum("ip,jp->ij", one, other),
                np.einsum("ip,jp->ij", mean, mean),
            )
            gradients[view] = np.einsum("ip,p->i", mean, difference[view])
        crossed, squared = products * weights[:, None, None]
        crossed, gradients = (crossed + crossed.swapaxes(1, 2)) / 2, gradients * weights[:, None]
        curvature, scatter = (
            np.einsum("vip,viq->pq", design, m @ design) for m in (crossed, squared)
        )
        rows, misfits = _supported(
            curvature, scatter, np.einsum("vip,vi->p", design, gradients), self.samples * len(a)
        )
        step = -np.linalg.solve(rows.T @ rows + np.eye(len(parameters)) / 100, rows.T @ misfits)
        # What the views still ask for after the step shows errors that their noise does not.
        left = gradients + np.einsum("vij,vj->vi", crossed, design @ step)
        spread = (left[:, :2] ** 2).sum() / max(np.einsum("vii->", squared[:, :2, :2]), 1e-30)
        largest = (rows[:, :2] ** 2).sum(axis=0).max(initial=0)
        excess = np.sqrt((max(spread, 1) if len(a) > 7 else 1) + _LEAST_SIGMA_PX**2 * largest)
        metric = scatter / max(np.einsum("vii->", squared[:, :2, :2]) / 2, 1e-30)
        return (rows / excess, (rows @ parameters - misfits) / excess), metric

    @property
    def _binning(self) -> int:
        return self.detail.binning(self.region.shape[0])

    @property
    def _sigma(self) -> float:
        return self.detail.sigma_px / self._binning

    @cached_property
    def _knots(self) -> list[Float64]:
        views, corners, shape = self.region
        return [
            knots_of(
                pose, corners + shifts_px[views], shape, (own.window[0].start, own.window[1].start)
            )
            for pose, shifts_px, own in zip(
                self.placement.poses, self.placement.shifts_px, self.pair, strict=True
            )
        ]

    def _band(self, side: int, images: Float32) -> Float32:
        views = self.region.views
        images = images if len(views) == len(images) else images[views]
        return self.detail.band(warped(images, self._knots[side], self.region.shape[1]))

    def _modes(self, side: int) -> Iterator[Float32]:
        """Estimate from one side how the difference changes with the five motions of each view."""
        band, factor = self.bands[side], self._binning
        rates = np.zeros((len(band), 1, 1), np.float32)
        if not self.link.is_opposite:
            rates = self._band(side, self.pair[side].rates) / np.float32(self.link.radius_px)
        downs, acrosses = slope(band, 1) / factor, slope(band, 2) / factor
        fields = self._fields
        for view, (down, across) in enumerate(zip(downs, acrosses, strict=True)):
            modes = np.empty((5, *down.shape), np.float32)
            modes[0], modes[1], modes[2] = down, across, rates[view]
            modes[3:] = fields[:, 0] * down + fields[:, 1] * across
            yield modes

    @cached_property
    def _fields(self) -> Float32:
        """Map how tilt and distortion move the first side against the second, on average."""
        (views, corners, _), factor = self.region, self._binning
        middle = (np.array(self.link.shape)[:, None, None] - 1) / 2
        grid = np.indices(self.bands[0].shape[1:]) * factor + (factor - 1) / 2
        fields = []
        for pose, shifts_px in zip(self.placement.poses, self.placement.shifts_px, strict=True):
            v, u = grid + (corners + shifts_px[views]).mean(axis=0)[:, None, None]
            apart = (np.array(pose.to_frame(v, u)) - middle) / middle[1]
            moves = np.array([[-apart[1], apart[0]], -apart * (apart**2).sum(axis=0)])
            fields.append(moves * np.array([1, pose.side])[:, None, None])
        return np.asarray(fields[0] - fields[1], np.float32)


def _if_alike(difference: float, both: float) -> float:
    """Bound the error of a disagreement with no estimate of the noise, which can only lower it."""
    return difference / max(both, 1e-30) / 2 if difference < both / 10 else np.inf


def _supported(curvature: Float64, scatter: Float64, gradient: Float64, samples: float) -> Rows:
    """Keep the directions in which the two sides' slopes are alike, weighted by their noise."""
    sizes, axes = np.linalg.eigh(scatter)
    kept = sizes > max(1e-7 * sizes.max(), 1e-20)
    root, whitening = (axes[:, kept] * sizes[kept] ** power for power in (0.5, -0.5))
    shares, directions = np.linalg.eigh(whitening.T @ curvature @ whitening)
    chance = np.tanh(np.sqrt((_CHANCE_DEVIATIONS**2 + 2 * np.log(max(len(shares), 1))) / samples))
    shown = shares > 2 * chance / (1 + chance)  # the share for a correlation of `chance`
    directions = directions[:, shown].T
    return shares[shown, None] * (directions @ root.T), directions @ (whitening.T @ gradient)
