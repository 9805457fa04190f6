"""Overlaps and the axis to a fraction of a pixel, each with its uncertainty."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from teravox.arrays import Float32, Float64, binned, spread
from teravox.tomography.alignment.measurements import (
    GOOD_SIGMA_PX,
    NEAR_PX,
    REFINED_PIXELS,
    AxisMatch,
    Measured,
    Overlap,
)
from teravox.tomography.alignment.poses import FramePose, Patch
from teravox.tomography.alignment.searching import (
    CHANCE_DEVIATIONS,
    MatchScale,
    ShiftSearch,
    best_shift,
    mean_and_residual,
)
from teravox.tomography.stitching.resampling import FrameResampler

_COARSE_PX = 512
_COARSE_VIEWS = 16
_LEAST_SIGMA_PX = 0.005
_SCALES = (MatchScale(1), MatchScale(2.5), MatchScale(6), MatchScale(15))
_LEAST_TILT_ROWS = 12
_DARKEST = 1e-3


@dataclass(frozen=True)
class _Fit:
    values: Float64
    sigmas: Float64
    """Infinite for what the images do not show."""

    def measured(self, index: int, least_sigma: float) -> Measured | None:
        sigma = math.hypot(self.sigmas[index], least_sigma)
        return Measured(value=float(self.values[index]), sigma=sigma) if sigma < np.inf else None


Found = TypeVar("Found", Overlap, AxisMatch)
_Poses = Callable[[Float64], tuple[FramePose, FramePose]]
_Motion = Callable[[Float32, Float32, Patch], list[Float32]]
"""From the slopes along v and u, the change of the images' difference with each parameter."""


def find_overlaps(
    first: Float32, second: Float32, expected_px: Sequence[tuple[float, float]]
) -> list[Overlap | None]:
    """Match two tiles' transmissions (view, row, column) near each of some candidate shifts."""
    if max(map(abs, expected_px[0])) < NEAR_PX:
        # Seen through the same pixels, the detector's pattern would match best of all.
        first, second = first / first.mean(axis=0), second / second.mean(axis=0)
    return _most_precise(
        lambda scale: [_overlap_at(first, second, each, scale) for each in expected_px]
    )


def find_axis(
    views: Float32, opposite: Float32, expected_px: float, least_overlap_px: int
) -> AxisMatch | None:
    """Find the axis anywhere in a frame from transmissions (view, row, column) 180° apart."""
    stacks = views, opposite
    return _most_precise(lambda scale: [_axis_at(stacks, expected_px, least_overlap_px, scale)])[0]


def _most_precise(measure: Callable[[MatchScale], list[Found | None]]) -> list[Found | None]:
    """Measure from fine scales to coarse, until the best candidate is precise enough."""
    trials = []
    for scale in _SCALES:
        candidates = measure(scale)
        best = max(filter(None, candidates), key=lambda found: found.score, default=None)
        trials.append((best.sigma_px if best else np.inf, candidates))
        if trials[-1][0] < GOOD_SIGMA_PX:
            break
    return min(trials, key=lambda trial: trial[0])[1]


def _overlap_at(
    first: Float32, second: Float32, expected_px: tuple[float, float], scale: MatchScale
) -> Overlap | None:
    shape = first.shape[1], first.shape[2]
    narrowest = min(n - abs(shift) for n, shift in zip(shape, expected_px, strict=True))
    if scale.sigma_px > max(1, narrowest / 8, (min(shape) == narrowest) * max(shape) / 40):
        return None
    factor = int(np.clip(narrowest // 40, 1, max(1, max(shape) // _COARSE_PX)))
    near_px = max(NEAR_PX, max(shape) / 100) / factor
    far_px = max(3 * NEAR_PX, max(shape) / 10) / factor
    search = ShiftSearch(
        (expected_px[0] / factor, expected_px[1] / factor), (near_px, near_px), (far_px, far_px)
    )
    peak = best_shift(_coarse(first, factor), _coarse(second, factor), search, scale)
    if peak is None or not (peak.is_near or peak.is_distinct):
        return None
    fit = _refine(
        (first, second),
        np.multiply(peak.shift_px, float(factor)),
        lambda shift: (FramePose(shape, 0, 0), FramePose(shape, -shift[1], shift[0])),
        lambda down, across, _: [down, across],
        scale,
    )
    if fit is None:
        return None
    down, across = (fit.measured(i, _LEAST_SIGMA_PX) for i in range(2))
    return Overlap(down_px=down, across_px=across, score=peak.score, is_near=peak.is_near)


def _axis_at(
    stacks: tuple[Float32, Float32], expected_px: float, least_overlap_px: int, scale: MatchScale
) -> AxisMatch | None:
    rows, columns = stacks[0].shape[1:]
    if scale.sigma_px > max(1, columns / 40):
        return None
    factor = max(1, min(columns // _COARSE_PX, rows // 32))
    last = columns // factor - 1
    shift_px = float(np.clip(2 * expected_px / factor - last, -last, last))
    least_px = max(round(4 * scale.sigma_px), least_overlap_px // factor)
    search = ShiftSearch(
        (0, shift_px), (1, max(last, 1)), (0, 2 * last), least_px, is_mirrored=True
    )
    mirrored = _coarse(stacks[1], factor)[..., ::-1]
    peak = best_shift(_coarse(stacks[0], factor), mirrored, search, scale)
    if peak is None:
        return None
    start = np.array([(peak.shift_px[1] + last) / 2, 0])
    if factor > 1:
        rough = _refine_axis((binned(stacks[0], factor), binned(stacks[1], factor)), start, scale)
        start = (start if rough is None else rough.values) * [factor, 1] + [(factor - 1) / 2, 0]
    fit = _refine_axis(stacks, start, scale)
    if fit is None or (column_px := fit.measured(0, _LEAST_SIGMA_PX)) is None:
        return None
    lever_px = max(rows, 2 * min(column_px.value, columns - 1 - column_px.value))
    return AxisMatch(
        column_px=column_px,
        tilt_rad=fit.measured(1, _LEAST_SIGMA_PX / lever_px),
        lever_px=lever_px,
        score=peak.score,
        is_distinct=peak.is_distinct,
    )


def _coarse(views: Float32, factor: int) -> Float32:
    return _line_integrals(
        np.stack([binned(views[i], factor) for i in spread(len(views), _COARSE_VIEWS)])
    )


def _line_integrals(transmission: Float32) -> Float32:
    return np.asarray(-np.log(np.maximum(transmission, np.float32(_DARKEST))))


def _refine_axis(stacks: tuple[Float32, Float32], start: Float64, scale: MatchScale) -> _Fit | None:
    rows, columns = stacks[0].shape[1:]

    def poses(values: Float64) -> tuple[FramePose, FramePose]:
        axis_px, tilt_rad = values
        pose = FramePose(
            (rows, columns), axis_px, tilt_rad * ((columns - 1) / 2 - axis_px), tilt_rad
        )
        return pose, pose.mirrored

    def motion(down: Float32, across: Float32, patch: Patch) -> list[Float32]:
        v, u = (p.astype(np.float32) for p in patch.positions())
        turning = across * (v - (rows - 1) / 2) - down * u
        return [2 * across, turning * (2 if rows >= _LEAST_TILT_ROWS else 0)]

    return _refine(stacks, start, poses, motion, scale)


def _refine(
    stacks: tuple[Float32, Float32],
    start: Float64,
    poses: _Poses,
    motion: _Motion,
    scale: MatchScale,
) -> _Fit | None:
    """Minimise the difference of the two stacks over their overlap, by Gauss-Newton steps."""
    values, patch = start.astype(np.float64), None
    for _ in range(15):
        pair = poses(values)
        boxes = np.array([pose.bounds(inner=True) for pose in pair])
        low, high = boxes[:, :, 0].max(axis=0), boxes[:, :, 1].min(axis=0)
        patch = patch or _patch_within(low, high)
        if patch is None:
            return None
        chosen = spread(len(stacks[0]), max(1, REFINED_PIXELS // math.prod(patch.shape)))
        first, second = (
            _line_integrals(FrameResampler(pose, patch)(stack[chosen]))
            for pose, stack in zip(pair, stacks, strict=True)
        )
        step, sigmas = _step(first, second, patch, motion, scale)
        reach_px = np.abs(np.array([p.bounds(inner=True) for p in poses(values + step)]) - boxes)
        moved_px = float(reach_px.max())
        values += step * min(1, 2 / max(moved_px, 1e-9))
        if moved_px < 0.004 or (np.abs(step) < 0.2 * sigmas).all():
            return _Fit(values, sigmas) if np.isfinite(sigmas).any() else None
        # The patch stays once the steps are small, or a row that comes and goes would stall them.
        patch = patch if moved_px < 0.3 else None
    return _Fit(values, sigmas + np.abs(step)) if moved_px < 0.5 else None


def _patch_within(low: Float64, high: Float64) -> Patch | None:
    """Choose a patch that avoids the edges if it can, since interpolation is poor there."""
    margins = np.clip((high - low - 4) / 2, -0.01, 1.5)
    first, last = np.ceil(low + margins).astype(int), np.floor(high - margins).astype(int)
    if last[0] < first[0] or last[1] - first[1] < 2:
        return None
    return Patch(range(first[0], last[0] + 1), float(first[1]), int(last[1] - first[1]) + 1)


def _step(
    first: Float32, second: Float32, patch: Patch, motion: _Motion, scale: MatchScale
) -> tuple[Float64, Float64]:
    """Compute one Gauss-Newton step and the parameters' standard deviations.

    The curvature multiplies one image's slopes by the other's, so that noise adds nothing to it.
    """
    curvature, scatter, gradient = np.zeros((2, 2)), np.zeros((2, 2)), np.zeros(2)
    for one, other in zip(mean_and_residual(first), mean_and_residual(second), strict=True):
        a, b = (_centred(motion(scale.slope(x, 1), scale.slope(x, 2), patch)) for x in (one, other))
        difference = _centred([scale.smoothed(one - other)])[0]
        samples = float(scale.samples(len(one), *patch.shape))
        aa, bb, ab = (np.asarray(x @ y.T, np.float64) for x, y in ((a, a), (b, b), (a, b)))
        correlation = np.diag(ab) / np.sqrt(np.diag(aa) * np.diag(bb) + 1e-60)
        shown = np.arctanh(np.clip(correlation, 0, 0.9999)) > CHANCE_DEVIATIONS / samples**0.5
        weight = samples / (float(difference @ difference) + 1e-12 * difference.size)
        both = weight * np.outer(shown, shown)
        curvature += both * (ab + ab.T) / 2
        scatter += both * (aa + bb + ab + ab.T) / 4
        gradient += weight * shown * ((a @ difference + b @ difference) / 2)
    step, sigmas = np.zeros(2), np.full(2, np.inf)
    known = np.diag(curvature) > 0
    inverse = np.linalg.pinv(curvature[np.ix_(known, known)])
    step[known] = -inverse @ gradient[known]
    sigmas[known] = np.sqrt(np.abs(np.diag(inverse @ scatter[np.ix_(known, known)] @ inverse)))
    return step, sigmas


def _centred(stacks: list[Float32]) -> Float32:
    """Flatten stacks less each row's mean: tiles differ in gain, and beams have stripes."""
    return np.stack([(s - s.mean(axis=2, keepdims=True)).ravel() for s in stacks])
