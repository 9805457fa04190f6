"""Motion from one frame to the next: jitter, wrong order, and the sense in which a helix rises."""

from dataclasses import dataclass
from itertools import product

import numpy as np
import scipy
from scipy import fft

from teravox.arrays import Float32, Float64, Indices, binned, robust_sigma, spread
from teravox.tomography.alignment.detail import LEAST_ROWS, Detail, evening_factors
from teravox.tomography.alignment.samples import Frames
from teravox.tomography.alignment.trajectory import Trajectory

_TRIPLES = 40
_REACH_PX = 12
_STRIPE_PX = 24
"""Alternate stripes of this width give two independent measurements of a shift."""
_LEAST_CORRELATION = 0.65
_LEAST_JITTER_PX = 0.25
_TREND_RAD, _MOST_TREND_FRAMES = np.radians(45), 101
_SCALES = (1.2, 2.3)
BATCH_PIXELS = 500_000
_RISE_PX = 3
_WIDEST_STEP_RAD, _CELLS = np.radians(4.1), 16
_NOISE_MARGIN, _LEAST_CHANGE = 6, 0.01
"""Views must change by well over their noise, and by this share of the attenuation."""


@dataclass(frozen=True)
class Jitter:
    """All are (down, right), and standard deviations."""

    found_px: Float64
    left_px: Float64
    """What remains after the correction."""
    shifts_px: Float64 | None
    """The correction, by frame. None if there is nothing to correct, or it cannot be measured."""


@dataclass(frozen=True)
class Neighbours:
    """Frames that follow each other in angle."""

    trajectory: Trajectory
    frames: Frames
    mean: Float32
    """Of line integrals at spread angles. It holds the detector's fixed pattern."""

    def jitter(self, correct: bool = True) -> Jitter:
        """Measure on a sample of frames, and on all of them only if they do jitter."""
        count, still = len(self.trajectory.turn.frames), Jitter(np.zeros(2), np.zeros(2), None)
        if count < 2 * _TRIPLES:
            return still
        walls = (True, False)[len(self.mean) < LEAST_ROWS :]
        details = [Detail(sigma_px, no_walls=each) for each, sigma_px in product(walls, _SCALES)]
        triples = 1 + spread(count - 2, _TRIPLES)[:, None] + np.arange(-1, 2)
        batches = np.array_split(triples, min(self._batches(triples.size), _TRIPLES))
        one, other = np.concatenate([self._bends(each, details) for each in batches], axis=2)
        shared, both = np.mean(one * other, axis=1), np.mean(one**2 + other**2, axis=1) / 2
        is_real = (shared > _LEAST_CORRELATION * both) & (shared > _LEAST_JITTER_PX**2)
        if not is_real.any():
            return still
        variances, errors = shared * is_real, (both - shared) * is_real / 2
        best = np.lexsort((errors.sum(axis=1), -is_real.sum(axis=1)))[0]
        if not correct:
            return Jitter(np.sqrt(variances[best]), np.sqrt(variances[best]), None)
        most = min(_MOST_TREND_FRAMES, count // 2)
        window = int(np.clip(_TREND_RAD / self.trajectory.step_rad, 9, most)) | 1
        # What is as slow as the specimen's own motion cannot be told from it.
        left_px = np.sqrt(errors[best] + variances[best] * 2.25 / window)
        shifts_px = self._shifts(details[best], window) * is_real[best]
        return Jitter(np.sqrt(variances[best]), left_px, shifts_px)

    def roughness(self) -> float | None:
        """Measure the share of the views' coarse change over the turn that neighbours lack.

        Frames in the wrong order give about 1. None if too little changes, or the steps are wide.
        """
        if self.trajectory.step_rad > _WIDEST_STEP_RAD:
            return None
        count, cells, noise = len(self.trajectory.turn.frames), [], []
        for triple in 1 + spread(count - 2, _TRIPLES)[:, None] + np.arange(-1, 2):
            lines = self._lines(triple)
            parts = np.array_split(
                lines - lines.mean(axis=2, keepdims=True), min(_CELLS, lines.shape[2]), axis=2
            )
            cells.append(np.array([part.mean(axis=(1, 2)) for part in parts]))
            # Of binned pixels, since a scintillator blurs the noise.
            factor = min(4, len(self.mean), lines.shape[2] // 8)
            sigma = robust_sigma(np.diff(binned(lines[1], factor), 2)) * factor
            noise.append(sigma**2 / 6 / parts[0][0].size)
        before, middle, after = np.moveaxis(np.array(cells), 2, 0)
        change = np.median(np.mean(middle**2, axis=1))
        least = (
            _NOISE_MARGIN * np.median(noise) + (_LEAST_CHANGE * np.ptp(self.mean.mean(axis=0))) ** 2
        )
        bend = np.median(np.mean((before - 2 * middle + after) ** 2, axis=1)) / 6
        return float(bend / change) if change > least else None

    def rise_sign(self, rises_px: Float64) -> int:
        """Tell whether pictures move down (1) or up (−1) as `rises_px`, by frame, grows."""
        rises_px = rises_px[self.trajectory.turn.frames]
        apart = int(
            np.clip(round(_RISE_PX * len(rises_px) / np.ptp(rises_px)), 1, len(rises_px) // 2)
        )
        firsts, scores = spread(len(rises_px) - apart, 2 * _TRIPLES), np.zeros(2)
        for first in firsts:
            one, other = np.gradient(
                self._lines(np.array([first, first + apart])).mean(axis=2), axis=1
            )
            rows, by_px = np.arange(len(one)), rises_px[first + apart] - rises_px[first]
            moved = [np.interp(rows + sign * by_px, rows, other, 0, 0) for sign in (1, -1)]
            scores += [(one * each).sum() / ((one**2 + other**2).sum() + 1e-20) for each in moved]
        return 1 if scores[0] >= scores[1] else -1

    def _batches(self, frames: int) -> int:
        return -(-frames * self.mean.size // BATCH_PIXELS)

    def _bends(self, triples: Indices, details: list[Detail]) -> Float64:
        """Measure how far each middle frame lies off its neighbours' path, as jitter would put it.

        The result is (stripes, detail, triple, down or right).
        """
        lines, gaps = self._lines(triples.ravel()), np.diff(self._angles_rad()[triples]) + 1e-9
        weights = np.column_stack([-gaps[:, 1], gaps[:, 0]]) / gaps.sum(axis=1, keepdims=True)
        weights /= np.sqrt(1 + (weights**2).sum(axis=1, keepdims=True))
        stripes = np.arange(lines.shape[-1]) // _STRIPE_PX % 2
        bends = np.zeros((2, len(details), len(triples), 2))
        for number, detail in enumerate(details):
            bands = self._bands(lines, detail).reshape(*triples.shape, *self.mean.shape)
            for half, i in product(range(2), range(2)):
                pair = bands[:, i] * (stripes == half), bands[:, i + 1]
                bends[half, number] += weights[:, i, None] * self._steps(
                    *pair, triples[:, i : i + 2]
                )
        return bends

    def _shifts(self, detail: Detail, window: int) -> Float64:
        """Add up the steps from frame to frame, and take off their smooth trend."""
        frames = self.trajectory.turn.frames
        lit: list[int] = []
        steps = [np.zeros((1, 2))]
        darkest = np.exp(-self.mean).mean() * 0.3
        for places in np.array_split(
            np.arange(len(frames)), min(self._batches(len(frames)), len(frames))
        ):
            places = np.append(lit[-1:], places).astype(np.intp)
            lines = self._lines(places)
            is_lit = np.exp(-lines - self.mean).mean(axis=(1, 2)) > darkest
            places, bands = places[is_lit], self._bands(lines[is_lit], detail)
            if len(places) > 1:
                steps.append(
                    self._steps(bands[:-1], bands[1:], np.column_stack([places[:-1], places[1:]]))
                )
            lit += places[bool(lit) :].tolist()
        path, shifts_px = np.concatenate(steps).cumsum(axis=0), np.zeros((len(frames), 2))
        if len(lit) > window:
            shifts_px[frames[lit]] = path - scipy.signal.savgol_filter(path, window, 2, axis=0)
        return shifts_px

    def _angles_rad(self) -> Float64:
        return np.repeat(self.trajectory.views_rad, np.diff(self.trajectory.turn.starts))

    def _lines(self, places: Indices) -> Float32:
        images = (np.maximum(self.frames(int(place)), np.float32(1e-3)) for place in places)
        return np.stack([-np.log(image) - self.mean for image in images])

    def _bands(self, lines: Float32, detail: Detail) -> Float32:
        bands = detail.band(lines)
        return bands * evening_factors(bands * bands, detail.sigma_px)

    def _steps(self, firsts: Float32, seconds: Float32, places: Indices) -> Float64:
        """Find how far each second picture has moved, beyond what is known of these places."""
        shape = np.array(firsts.shape[1:])
        reach = np.minimum(_REACH_PX, shape // 3) * (shape >= LEAST_ROWS)
        size = [fft.next_fast_len(int(n), True) for n in shape + reach]
        maps = fft.irfft2(fft.rfft2(firsts, size).conj() * fft.rfft2(seconds, size), size)
        down, right = (np.arange(-n, n + 1) for n in reach)
        maps = maps[:, down[:, None], right] / (
            (shape[0] - np.abs(down))[:, None] * (shape[1] - np.abs(right))
        )
        rows, columns = np.unravel_index(maps.reshape(len(maps), -1).argmax(axis=1), maps.shape[1:])
        every = np.arange(len(maps))
        steps = (
            np.column_stack([_top(maps[every, :, columns], rows), _top(maps[every, rows], columns)])
            - reach
        )
        known_px = self.trajectory.shifts_px[self.trajectory.turn.frames[places]]
        return np.asarray((steps - (known_px[:, 1] - known_px[:, 0])) * (reach > 0))


def _top(profiles: Float64, highest: Indices) -> Float64:
    """Refine the place of each profile's highest value by a parabola."""
    if profiles.shape[1] < 3:
        return highest.astype(np.float64)
    at = np.clip(highest, 1, profiles.shape[1] - 2)
    before, middle, after = np.take_along_axis(profiles, at[:, None] + np.arange(-1, 2), axis=1).T
    return np.asarray(
        at + np.clip((after - before) / (4 * middle - 2 * before - 2 * after + 1e-30), -1, 1)
    )
