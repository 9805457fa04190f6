"""Moving a section within and through the atlas until it fits, from many starts at once."""

from dataclasses import dataclass

import numpy as np

from teravox.sections.automatic.similarity import POSE_TERMS, Channels, Floats, Patches, compare

IN_PLANE, WITH_DEPTH = 6, 7
"""The leading terms of a pose that leave its plane, or only its tilt, as it is."""

_EVIDENCE = 60.0
"""The independent observations that a section is worth, which weighs the image against priors."""
_STRETCH, _SHEAR, _TURN_RAD = 0.07, 0.02, 0.25
"""By how much mounted sections usually deviate."""


@dataclass(frozen=True)
class Prior:
    """What is expected of a section before looking at it."""

    posture: Floats
    """The steps across and down for a unit of x (first row) and of y, in a well mounted section."""
    radius: Floats | float
    """Of the tissue, in voxels of the reference; one for all starts, or one for each."""
    radius_spread: float

    def residuals(self, poses: Floats) -> Floats:
        """Deviations in units of their spread; `poses` may have further leading axes."""
        flat = poses[..., 2:6].reshape(*poses.shape[:-1], 2, 2)
        edges = np.concatenate([flat, flat @ poses[..., 7:, None]], axis=-1)
        lengths = np.linalg.norm(edges, axis=-1) + 1e-9
        logs = np.log(lengths)
        upright = flat @ self.posture.T
        turn = np.arctan2(upright[..., 0, 1] - upright[..., 1, 0], np.trace(upright, 0, -2, -1))
        deviations = [
            (logs[..., 0] - logs[..., 1]) / _STRETCH,
            (edges[..., 0, :] * edges[..., 1, :]).sum(axis=-1) / lengths.prod(axis=-1) / _SHEAR,
            turn / _TURN_RAD,
            (logs.mean(axis=-1) - np.log(self.radius)) / self.radius_spread,
        ]
        return np.stack(deviations, axis=-1)


@dataclass
class Fits:
    poses: Floats
    scores: Floats
    merits: Floats
    """Log posteriors, but for a constant."""
    pulls: Floats
    stiffness: Floats
    """The merit near a pose grows by pulls·step − step·stiffness·step / 2."""


@dataclass(frozen=True)
class Match:
    """One section against the atlas, at one level of detail."""

    channels: Channels
    patches: Patches
    prior: Prior


def _evaluate(match: Match, poses: Floats) -> Fits:
    scores, pulls, stiffness = compare(match.channels, match.patches, poses)
    unexplained = np.maximum(1 - scores, 0.02)
    nudged = match.prior.residuals(poses + 1e-5 * np.eye(POSE_TERMS + 1, POSE_TERMS, -1)[:, None])
    residuals, slopes = nudged[0], np.moveaxis(nudged[1:] - nudged[0], 0, 1) / 1e-5
    weights = _EVIDENCE / unexplained
    return Fits(
        poses=poses.copy(),
        scores=scores,
        merits=-_EVIDENCE / 2 * np.log(unexplained) - (residuals**2).sum(axis=-1) / 2,
        pulls=weights[:, None] * pulls - (slopes @ residuals[..., None])[..., 0],
        stiffness=weights[:, None, None] * stiffness + slopes @ slopes.transpose(0, 2, 1),
    )


def fit(match: Match, poses: Floats, steps: int, free: int = IN_PLANE) -> Fits:
    """Improve each pose's first `free` terms. A step grows while it helps, or is taken back."""
    best = _evaluate(match, poses)
    lengths = np.full(len(poses), 1.5)
    for _ in range(steps):
        system = best.stiffness[:, :free, :free] + 0.02 * np.eye(free)
        moves = np.linalg.solve(system, best.pulls[:, :free, None])[..., 0]
        moved = best.poses.copy()
        moved[:, :free] += lengths[:, None] * moves
        trial = _evaluate(match, moved)
        better = trial.merits > best.merits
        for name, values in vars(trial).items():
            getattr(best, name)[better] = values[better]
        lengths = np.where(better, np.minimum(lengths * 1.6, 6), lengths / 3)
    return best
