"""The similarity of a section to planes of the atlas, and its derivatives by the pose.

Stains differ from the template and from place to place, so each patch of the image is regressed
on the atlas's channels by itself, and the score is the share of its variance that they explain
(the LC² of Wein et al. 2008). One patch and one channel give the squared correlation.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from teravox.arrays import Float32, Float64
from teravox.jit import kernel

Channels = Float32
"""(depth, down, across, channel), in voxels of one size whose centres are whole numbers."""

Comparison = tuple[Float64, Float64, Float64]
"""For each pose: its score from 0 to 1, and the Gauss-Newton gradient and Hessian."""

POSE_TERMS = 9
"""A pose is across₀, down₀, ∂across/∂x, ∂down/∂x, ∂across/∂y, ∂down/∂y, and then the depth in
the middle of the volume with its slopes along across and down."""

_RIDGE = 1e-3
"""Channels are about 1 in tissue; one that varies by less than a few percent explains nothing."""


class Patches(NamedTuple):
    """The pixels of a section, patch after patch."""

    positions: Float64
    """x and y from the middle of the tissue, in units of its radius."""
    values: Float64
    """Less the mean of their patch, and scaled so that all their squares sum to 1."""
    starts: NDArray[np.int64]


@kernel(fastmath=True)
def compare(channels: Channels, patches: Patches, poses: Float64) -> Comparison:
    """Score a section at each pose, and linearise the score there."""
    positions, values, starts = patches
    scores = np.zeros(len(poses))
    gradients = np.zeros((len(poses), POSE_TERMS))
    hessian = np.zeros((len(poses), POSE_TERMS, POSE_TERMS))
    samples = np.empty((len(values), channels.shape[3], 4))
    middle = ((channels.shape[2] - 1) / 2, (channels.shape[1] - 1) / 2)
    count = channels.shape[3]
    system, weights = np.empty((count, count + 1)), np.empty(count)
    for n in range(len(poses)):
        _sample(channels, positions, poses[n], samples)
        for patch in range(len(starts) - 1):
            a, b = starts[patch], starts[patch + 1]
            explained = _regress(samples[a:b], values[a:b], system, weights)
            if explained > 1e-7:
                scores[n] += explained
                _linearise(
                    samples[a:b], values[a:b], positions[a:b],
                    weights, poses[n], middle, gradients[n], hessian[n],
                )  # fmt: skip
    return scores, gradients, hessian


@kernel(fastmath=True)
def _sample(channels: Channels, positions: Float64, pose: Float64, samples: Float64) -> None:
    """Interpolate each channel trilinearly, with its derivatives along across, down and depth."""
    deep, high, wide, count = channels.shape
    for i in range(len(positions)):
        a = pose[0] + pose[2] * positions[i, 0] + pose[4] * positions[i, 1]
        b = pose[1] + pose[3] * positions[i, 0] + pose[5] * positions[i, 1]
        d = pose[6] + pose[7] * (a - (wide - 1) / 2) + pose[8] * (b - (high - 1) / 2)
        # A brain is cut off where its atlas ends, so the end planes are repeated.
        within = 1.0 if 0 < d < deep - 1 else 0.0
        d = min(max(d, 0.0), deep - 1.001)
        a, b = min(max(a, 0.0), wide - 1.001), min(max(b, 0.0), high - 1.001)
        x, y, z = np.uint64(a), np.uint64(b), np.uint64(d)
        x1, y1, z1 = x + np.uint64(1), y + np.uint64(1), z + np.uint64(1)
        s, t, r = a - x, b - y, d - z
        for k in range(count):
            c00, c01 = channels[z, y, x, k], channels[z, y1, x, k]
            c10, c11 = channels[z1, y, x, k], channels[z1, y1, x, k]
            e00, e01 = channels[z, y, x1, k] - c00, channels[z, y1, x1, k] - c01
            e10, e11 = channels[z1, y, x1, k] - c10, channels[z1, y1, x1, k] - c11
            near, far = c00 + s * e00, c10 + s * e10
            near_down, far_down = c01 + s * e01 - near, c11 + s * e11 - far
            near, far = near + t * near_down, far + t * far_down
            near_across, far_across = e00 + t * (e01 - e00), e10 + t * (e11 - e10)
            samples[i, k, 0] = near + r * (far - near)
            samples[i, k, 1] = near_across + r * (far_across - near_across)
            samples[i, k, 2] = near_down + r * (far_down - near_down)
            samples[i, k, 3] = (far - near) * within


@kernel(fastmath=True)
def _regress(samples: Float64, values: Float64, system: Float64, weights: Float64) -> float:
    """Centre a patch's samples, fit `weights`, and give the sum of squares that they explain."""
    pixels, count = samples.shape[:2]
    for k in range(count):
        mean = 0.0
        for i in range(pixels):
            mean += samples[i, k, 0] / pixels
        total = 0.0
        for i in range(pixels):
            samples[i, k, 0] -= mean
            total += samples[i, k, 0] * values[i]
        system[k, count] = total
        for j in range(k + 1):
            total = _RIDGE * pixels if j == k else 0.0
            for i in range(pixels):
                total += samples[i, k, 0] * samples[i, j, 0]
            system[k, j] = system[j, k] = total
    explained = 0.0
    for k in range(count):
        explained += system[k, count] ** 2 / system[k, k]
        for j in range(k + 1, count):
            ratio = system[j, k] / system[k, k]
            for m in range(k, count + 1):
                system[j, m] -= ratio * system[k, m]
    for k in range(count - 1, -1, -1):
        rest = system[k, count]
        for j in range(k + 1, count):
            rest -= system[k, j] * weights[j]
        weights[k] = rest / system[k, k]
    return explained


@kernel(fastmath=True)
def _linearise(
    samples: Float64,
    values: Float64,
    positions: Float64,
    weights: Float64,
    pose: Float64,
    middle: tuple[float, float],
    gradient: Float64,
    hessian: Float64,
) -> None:
    """Add a patch's JᵀR and JᵀJ, where J is the derivative of the fitted image by the pose."""
    pixels = len(values)
    rows = np.empty((POSE_TERMS + 1, pixels))
    for i in range(pixels):
        fitted = across = down = deeper = 0.0
        for k in range(len(weights)):
            fitted += weights[k] * samples[i, k, 0]
            across += weights[k] * samples[i, k, 1]
            down += weights[k] * samples[i, k, 2]
            deeper += weights[k] * samples[i, k, 3]
        x, y = positions[i, 0], positions[i, 1]
        across, down = across + deeper * pose[7], down + deeper * pose[8]
        rows[0, i], rows[2, i], rows[4, i] = across, across * x, across * y
        rows[1, i], rows[3, i], rows[5, i] = down, down * x, down * y
        rows[6, i] = deeper
        rows[7, i] = deeper * (pose[0] + pose[2] * x + pose[4] * y - middle[0])
        rows[8, i] = deeper * (pose[1] + pose[3] * x + pose[5] * y - middle[1])
        rows[POSE_TERMS, i] = values[i] - fitted
    for k in range(POSE_TERMS):
        mean = total = 0.0
        for i in range(pixels):
            mean += rows[k, i] / pixels
        for i in range(pixels):
            rows[k, i] -= mean
            total += rows[k, i] * rows[POSE_TERMS, i]
        gradient[k] += total
        for j in range(k + 1):
            total = 0.0
            for i in range(pixels):
                total += rows[k, i] * rows[j, i]
            hessian[k, j] += total
            hessian[j, k] = hessian[k, j]
