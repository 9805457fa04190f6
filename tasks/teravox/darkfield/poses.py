"""The sample's pose in each view: planning poses, and validating those of a scan."""

from dataclasses import dataclass

import numpy as np

from teravox.arrays import Float64
from teravox.checks import Check
from teravox.darkfield.harmonics import COEFFICIENTS, ray_weights
from teravox.darkfield.sphere import Vectors, dot, perpendiculars, unit
from teravox.errors import InputError

NAMES = ("beam", "column_axis", "row_axis", "sensitivity")
COLUMNS = tuple(f"{name}_{axis}" for name in NAMES for axis in "xyz")

TOLERANCE = 2e-3
"""Of a length or a cosine, so that vectors written with three decimals pass."""
BEST_CONDITION = 14.0
"""The condition number of poses spread evenly over all rotations."""
MAX_CONDITION = 1000
"""Beyond it, a combination of coefficients is seen no better than the vectors are rounded."""

_PERPENDICULAR = ((0, 1), (0, 2), (1, 2), (0, 3))


@dataclass(frozen=True)
class Poses:
    vectors: Vectors
    """(view, the four of `NAMES`, xyz), in the sample's frame."""

    def __len__(self) -> int:
        return len(self.vectors)

    @property
    def beam(self) -> Vectors:
        return self.vectors[:, 0]

    @property
    def sensitivity(self) -> Vectors:
        return self.vectors[:, 3]

    def singular_values(self) -> Float64:
        """Measure how well the views determine each of 15 combinations of coefficients."""
        weights = ray_weights(self.beam, self.sensitivity)
        return np.asarray(np.linalg.svd(weights, compute_uv=False))

    def condition(self) -> float:
        values = self.singular_values()
        return float(values[0] / values[-1])


def plan_poses(axes: Vectors, views_per_axis: int, max_elevation_deg: float) -> Poses:
    """Plan a full turn about each axis, less the views whose beam the cradle cannot reach.

    The axis is the direction of sensitivity and that of the rows: the grating bars lie level.
    """
    angles_rad = 2 * np.pi * np.arange(views_per_axis)[:, None] / views_per_axis
    first, second = perpendiculars(axes)
    beam = first[:, None] * np.cos(angles_rad) + second[:, None] * np.sin(angles_rad)
    axis = np.broadcast_to(axes[:, None], beam.shape)
    vectors = np.stack([beam, np.cross(axis, beam), axis, axis], axis=2).reshape(-1, 4, 3)
    return Poses(vectors[np.abs(vectors[:, 0, 2]) <= np.sin(np.radians(max_elevation_deg))])


def validate_poses(vectors: Vectors, source: str) -> Poses:
    """Refuse vectors that are not orthonormal, and poses that cannot determine 15 coefficients."""
    lengths = np.linalg.norm(vectors, axis=-1)
    for view, which in np.argwhere(~(np.abs(lengths - 1) <= TOLERANCE))[:1]:
        raise InputError(
            f"{source}: {NAMES[which]} of view {view} (counted from 0) has the length "
            f"{lengths[view, which]:.4g}, so it is not a unit vector. Normalise it."
        )
    poses = Poses(unit(vectors))
    for first, second in _PERPENDICULAR:
        cosines = dot(poses.vectors[:, first], poses.vectors[:, second]).clip(-1, 1)
        for view in np.flatnonzero(np.abs(cosines) > TOLERANCE)[:1]:
            raise InputError(
                f"{source}: {NAMES[first]} and {NAMES[second]} of view {view} (counted from 0) "
                f"are not perpendicular but {np.degrees(np.arccos(cosines[view])):.1f}° apart. "
                "Give both in the sample's frame, as x, y, z."
            )
    values = poses.singular_values()
    rank = int(np.sum(values > values[0] / MAX_CONDITION))
    if rank < COEFFICIENTS:
        raise InputError(
            f"{source}: too few directions. The {len(poses)} views determine only {rank} of the "
            f"{COEFFICIENTS} coefficients. Turn the sample about more sensitivity axes, with "
            "more views about each (see `teravox poses --help`)."
        )
    return poses


def condition_check(condition: float) -> Check:
    return Check.at_most(
        "pose coverage", condition, 4 * BEST_CONDITION, "",
        f"The poses have the condition number {condition:.0f}, where {BEST_CONDITION:g} is the "
        "best.",
        "Some fibre directions are seen poorly: add axes, or tilt the sample further.",
    )  # fmt: skip


def condition_warnings(condition: float) -> tuple[str, ...]:
    check = condition_check(condition)
    return (f"{check.finding} {check.advice}",) if check.failed else ()
