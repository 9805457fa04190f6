"""Gauss-Newton fit of a section's pose in the atlas, from many starting poses at once."""

from dataclasses import dataclass

import numpy as np

from teravox.arrays import Float64
from teravox.sections.automatic.similarity import POSE_TERMS, Channels, Patches, compare

IN_PLANE, WITH_DEPTH = 6, 7
"""How many leading terms of a pose to fit so that its plane, or only its tilt, stays fixed."""

_EFFECTIVE_SAMPLES = 60.0
"""The independent observations in a section, which weigh the image against the prior."""
_STRETCH, _SHEAR, _ROTATION_RAD = 0.07, 0.02, 0.25
"""The prior's standard deviations of log aspect ratio, shear and rotation."""


@dataclass(frozen=True)
class Prior:
    """A Gaussian prior on a section's stretch, shear, rotation and scale."""

    orientation: Float64
    """The steps across and down for a unit of x (first row) and of y, in a well mounted section."""
    radius: Float64 | float
    """Of the tissue, in voxels of the reference; one for all starts, or one for each."""
    log_radius_sigma: float

    def residuals(self, poses: Float64) -> Float64:
        """Compute the deviations in units of their sigma; `poses` may have more leading axes."""
        flat = poses[..., 2:6].reshape(*poses.shape[:-1], 2, 2)
        edges = np.concatenate([flat, flat @ poses[..., 7:, None]], axis=-1)
        lengths = np.linalg.norm(edges, axis=-1) + 1e-9
        logs = np.log(lengths)
        upright = flat @ self.orientation.T
        turn = np.arctan2(upright[..., 0, 1] - upright[..., 1, 0], np.trace(upright, 0, -2, -1))
        deviations = [
            (logs[..., 0] - logs[..., 1]) / _STRETCH,
            (edges[..., 0, :] * edges[..., 1, :]).sum(axis=-1) / lengths.prod(axis=-1) / _SHEAR,
            turn / _ROTATION_RAD,
            (logs.mean(axis=-1) - np.log(self.radius)) / self.log_radius_sigma,
        ]
        return np.stack(deviations, axis=-1)


@dataclass
class Fits:
    poses: Float64
    scores: Float64
    fitness: Float64
    """The log posterior, up to a constant."""
    gradients: Float64
    hessian: Float64
    """Near a pose the fitness grows by gradient·step − step·hessian·step / 2."""


@dataclass(frozen=True)
class Objective:
    """One section against the atlas, at one resolution."""

    channels: Channels
    patches: Patches
    prior: Prior


def _evaluate(objective: Objective, poses: Float64) -> Fits:
    poses = poses.copy()  # Contiguous for the kernel, and `fit` changes it in place.
    scores, gradients, hessian = compare(objective.channels, objective.patches, poses)
    unexplained = np.maximum(1 - scores, 0.02)
    steps = 1e-5 * np.eye(POSE_TERMS + 1, POSE_TERMS, -1)[:, None]
    perturbed = objective.prior.residuals(poses + steps)
    residuals, jacobian = perturbed[0], np.moveaxis(perturbed[1:] - perturbed[0], 0, 1) / 1e-5
    weights = _EFFECTIVE_SAMPLES / unexplained
    return Fits(
        poses=poses,
        scores=scores,
        fitness=-_EFFECTIVE_SAMPLES / 2 * np.log(unexplained) - (residuals**2).sum(axis=-1) / 2,
        gradients=weights[:, None] * gradients - (jacobian @ residuals[..., None])[..., 0],
        hessian=weights[:, None, None] * hessian + jacobian @ jacobian.transpose(0, 2, 1),
    )


def fit(objective: Objective, poses: Float64, steps: int, free: int = IN_PLANE) -> Fits:
    """Optimise each pose's first `free` terms, with a step length that adapts to success."""
    best = _evaluate(objective, poses)
    lengths = np.full(len(poses), 1.5)
    for _ in range(steps):
        system = best.hessian[:, :free, :free] + 0.02 * np.eye(free)
        moves = np.linalg.solve(system, best.gradients[:, :free, None])[..., 0]
        moved = best.poses.copy()
        moved[:, :free] += lengths[:, None] * moves
        trial = _evaluate(objective, moved)
        better = trial.fitness > best.fitness
        for name, values in vars(trial).items():
            getattr(best, name)[better] = values[better]
        lengths = np.where(better, np.minimum(lengths * 1.6, 6), lengths / 3)
    return best
