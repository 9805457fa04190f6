"""The resampling of a frame onto the grid of a projection."""

from functools import cache

import numpy as np
from numpy.typing import NDArray

from teravox.arrays import Float32, Float64, Indices
from teravox.jit import kernel
from teravox.tomography.alignment.poses import REACH_PX, FramePose, Patch

_PHASES = 256
"""Positions are rounded to this many parts of a pixel."""
_SHEAR_PHASES = 32
_KNOT_PX = 8
"""Under distortion, positions are exact this far apart along a row, and linear between."""
_DARKEST = np.float32(1e-5)


Weights = tuple[Float32, Indices]
"""Distinct rows of weights, and which of them each row of a patch takes."""


class FrameResampler:
    """Cubic spline interpolation of frames of one pose at one patch, with edges repeated."""

    def __init__(self, pose: FramePose, patch: Patch, first_row: int = 0) -> None:
        """Prepare for images that begin at `first_row` of the frame."""
        self._shape, self._side = patch.shape, pose.side
        self._knots = None
        if pose.zoom != 1 or pose.distortion:
            corner = np.array([[patch.v.start, patch.first_u]])
            self._knots = knots_of(pose, corner, patch.shape, (first_row, 0))[0]
            return
        v, u = patch.positions()
        _, leftmost = pose.to_frame(v[:, 0], np.full(len(v), u[0, 0 if pose.side > 0 else -1]))
        self._columns = np.rint(leftmost * _PHASES).astype(np.int64)
        # Columns whose vertical shift is nearly the same form a run with one set of weights.
        slant = pose.tilt_rad * (np.arange(pose.shape[1]) - (pose.shape[1] - 1) / 2)
        slant = np.rint(slant * _SHEAR_PHASES) / _SHEAR_PHASES
        shifts = np.rint((patch.v.start - pose.top_px - first_row - slant) * _PHASES)
        starts = np.flatnonzero(np.diff(shifts, prepend=np.inf))
        stops = np.append(starts[1:], pose.shape[1])
        self._runs = np.column_stack([starts, stops, shifts[starts]]).astype(np.int64)

    def add(
        self, image: Float32, weights: Weights, gain: float, into: Float32, column: int
    ) -> None:
        """Add gain·weights·resampled to the patch's rows `into`, from `column` on."""
        if self._knots is None:
            plan = (self._runs, self._columns, _spline_taps())
            _add_resampled(image, plan, self._side < 0, weights, np.float32(gain), into, column)
        else:
            scaling = np.float32(gain), _DARKEST
            _add_warped(image, self._knots, _spline_taps(), weights, scaling, into, column)

    def __call__(self, images: Float32) -> Float32:
        """Resample a stack of positive images."""
        result = np.zeros((len(images), *self._shape), np.float32)
        for image, into in zip(images, result, strict=True):
            self.add(np.ascontiguousarray(image), _unweighted(self._shape), 1, into, 0)
        return result


def knots_of(
    pose: FramePose, corners: Float64, shape: tuple[int, int], origin: tuple[int, int]
) -> Float64:
    """Locate every few columns of patches in images that begin at `origin` of the frame.

    Each patch has its corner (v, u). The result is (patch, row or column, patch's row, knot).
    """
    v = corners[:, :1, None] + np.arange(shape[0])[:, None]
    u = corners[:, 1:, None] + _KNOT_PX * np.arange((shape[1] - 1) // _KNOT_PX + 2)
    rows, columns = np.broadcast_arrays(*pose.to_frame(v, u))
    return np.stack([rows - origin[0], columns - origin[1]], axis=1)


def warped(images: Float32, knots: Float64, columns: int) -> Float32:
    """Resample images of any sign, each at its own knots."""
    result = np.zeros((len(images), knots.shape[2], columns), np.float32)
    weights, lowest = _unweighted((knots.shape[2], columns)), np.float32(-1e30)
    for image, own, into in zip(images, knots, result, strict=True):
        _add_warped(image, own, _spline_taps(), weights, (np.float32(1), lowest), into, 0)
    return result


def _unweighted(shape: tuple[int, int]) -> Weights:
    return np.ones((1, shape[1]), np.float32), np.zeros(shape[0], np.intp)


@cache
def _spline_taps() -> Float32:
    """Tabulate the cardinal cubic spline by phase, cut to eight taps that keep a cubic exact."""
    taps, knots = np.arange(1 - REACH_PX, REACH_PX + 1), np.arange(-16, 17)
    offsets = taps - np.arange(_PHASES)[:, None] / _PHASES
    distance = np.abs(offsets[..., None] - knots)
    b_spline = (np.maximum(2 - distance, 0) ** 3 - 4 * np.maximum(1 - distance, 0) ** 3) / 6
    weights = b_spline @ (3**0.5 * (3**0.5 - 2) ** np.abs(knots))
    powers = offsets[:, None] ** np.arange(4)[:, None]
    lacking = np.array([[1], [0], [0], [0]]) - powers @ weights[..., None]
    weights += (np.linalg.pinv(powers) @ lacking)[..., 0]
    return np.asarray(weights.round(8), np.float32)


@kernel(fastmath=True)
def _add_resampled(
    image: Float32,
    plan: tuple[NDArray[np.int64], NDArray[np.int64], Float32],
    mirrored: bool,
    weights: Weights,
    gain: np.float32,
    into: Float32,
    column: int,
) -> None:
    runs, columns, taps = plan
    width, count = image.shape[1], weights[0].shape[1]
    before = max(0, REACH_PX - columns.min() // _PHASES)
    line = np.empty(before + max(width, columns.max() // _PHASES + count + REACH_PX), np.float32)
    shifted = np.empty(count, np.float32)
    for row in range(len(columns)):
        first = columns[row] // _PHASES - (REACH_PX - 1)
        low = min(max(first, 0), width - 1)
        high = max(min(first + count + 2 * REACH_PX - 1, width), 1)
        for run in range(len(runs)):
            start, stop, shift = max(runs[run, 0], low), min(runs[run, 1], high), runs[run, 2]
            if start < stop:
                top = row + shift // _PHASES - (REACH_PX - 1)
                _down(
                    image, top, start, taps[shift % _PHASES], line[before + start : before + stop]
                )
        line[:before] = line[before]
        line[before + width :] = line[before + width - 1]
        _across(line[before + first :], taps[columns[row] % _PHASES], shifted)
        target, shares = into[row, column : column + count], weights[0][weights[1][row]]
        if mirrored:
            last = np.uint64(count - 1)
            for x in range(count):
                target[x] += gain * shares[x] * shifted[last - np.uint64(x)]
        else:
            for x in range(count):
                target[x] += gain * shares[x] * shifted[x]


@kernel(fastmath=True)
def _down(image: Float32, top: int, start: int, taps: Float32, out: Float32) -> None:
    last = image.shape[0] - 1
    a, b = image[min(max(top, 0), last), start:], image[min(max(top + 1, 0), last), start:]
    c, d = image[min(max(top + 2, 0), last), start:], image[min(max(top + 3, 0), last), start:]
    e, f = image[min(max(top + 4, 0), last), start:], image[min(max(top + 5, 0), last), start:]
    g, h = image[min(max(top + 6, 0), last), start:], image[min(max(top + 7, 0), last), start:]
    t0, t1, t2, t3, t4, t5, t6, t7 = taps
    for x in range(len(out)):
        out[x] = (t0 * a[x] + t1 * b[x] + t2 * c[x] + t3 * d[x]) + (
            t4 * e[x] + t5 * f[x] + t6 * g[x] + t7 * h[x]
        )


@kernel(fastmath=True)
def _across(line: Float32, taps: Float32, out: Float32) -> None:
    t0, t1, t2, t3, t4, t5, t6, t7 = taps
    for x in range(len(out)):
        value = (t0 * line[x] + t1 * line[x + 1] + t2 * line[x + 2] + t3 * line[x + 3]) + (
            t4 * line[x + 4] + t5 * line[x + 5] + t6 * line[x + 6] + t7 * line[x + 7]
        )
        # A spline overshoots beside a sharp edge, and a logarithm follows.
        out[x] = max(value, _DARKEST)


@kernel(fastmath=True)
def _add_warped(
    image: Float32,
    knots: Float64,
    taps: Float32,
    weights: Weights,
    scaling: tuple[np.float32, np.float32],
    into: Float32,
    column: int,
) -> None:
    """Interpolate down each column to the curve of an output row, and then along that curve."""
    (height, width), (gain, lowest) = image.shape, scaling
    count, spans = weights[0].shape[1], knots.shape[2] - 1
    line = np.empty(width + 2 * REACH_PX, np.float32)
    for row in range(knots.shape[1]):
        rows, columns = knots[0, row], knots[1, row]
        step = 1 if columns[spans] > columns[0] else -1
        span = 0 if step > 0 else spans - 1
        low = min(max(int(min(columns[0], columns[spans])) - REACH_PX, 0), width - 1)
        high = max(min(int(max(columns[0], columns[spans])) + REACH_PX + 2, width), 1)
        for x in range(low, high):
            while 0 <= span + step < spans and x > max(columns[span], columns[span + 1]):
                span += step
            along = (x - columns[span]) / (columns[span + 1] - columns[span])
            at = int(np.floor((rows[span] + along * (rows[span + 1] - rows[span])) * _PHASES + 0.5))
            top, phase, value = at // _PHASES - (REACH_PX - 1), at % _PHASES, np.float32(0)
            for k in range(2 * REACH_PX):
                value += taps[phase, k] * image[min(max(top + k, 0), height - 1), x]
            line[REACH_PX + x] = value
        line[: REACH_PX + low] = line[REACH_PX + low]
        line[REACH_PX + high :] = line[REACH_PX + high - 1]
        target, shares = into[row, column : column + count], weights[0][weights[1][row]]
        for x in range(count):
            span, along = x // _KNOT_PX, x % _KNOT_PX / _KNOT_PX
            position = columns[span] + along * (columns[span + 1] - columns[span])
            at = int(min(max(position, 0), width - 1) * _PHASES + 0.5)
            first, phase, value = at // _PHASES + 1, at % _PHASES, np.float32(0)
            for k in range(2 * REACH_PX):
                value += taps[phase, k] * line[first + k]
            target[x] += gain * shares[x] * max(value, lowest)
