"""All tiles' positions from all measurements together, with the motors as a prior."""

import math
from dataclasses import dataclass, field
from itertools import product
from typing import NamedTuple

import numpy as np

from teravox.arrays import Float64
from teravox.frozen import Frozen
from teravox.tomography.alignment.layout import MosaicGeometry, Motors
from teravox.tomography.alignment.measurements import NEAR_PX, AxisMatch, Measured, Overlap

MOTOR_SIGMA_PX = 3.0
_CLEARLY_BETTER = 1.3
_WEAK_SCORE = 0.04
_LEAST_TILT_PX = 0.05
"""A tilt that moves nothing in its overlap by this much is taken for none."""

Doubt = tuple[str, tuple[int, ...]]
"""A warning, and the tiles whose names fill its braces."""
Signs = tuple[int, int]
"""Of the motors along the axis and across it."""


class PairMatch(Frozen):
    first: int
    second: int
    trials: tuple[tuple[Signs, Overlap | None], ...]
    """What was found for each sense of the motors that makes a difference to this pair."""

    def under(self, signs: Signs) -> Overlap | None:
        fitting = (
            o for own, o in self.trials if all(a in (0, b) for a, b in zip(own, signs, strict=True))
        )
        return next(fitting)


def sign_candidates(shift_px: tuple[float, float]) -> list[Signs]:
    """List the motors' possible signs. 0 stands for both, where the shift is too small to tell."""
    down, across = ((1, -1) if abs(shift) > NEAR_PX / 4 else (0,) for shift in shift_px)
    return list(product(down, across))


@dataclass
class AlignmentFit:
    geometry: MosaicGeometry
    motor_geometry: MosaicGeometry
    sigmas_px: Float64
    """Per tile: along the axis and across it."""
    signs: Signs
    axis_found: bool
    tilt_rad: Measured | None
    """As measured, whether or not it is corrected."""
    doubts: list[Doubt] = field(default_factory=list)


class _Equation(NamedTuple):
    """x[plus] − x[minus] = value, where x[None] is 0."""

    plus: int
    minus: int | None
    value: float
    sigma: float


def solve(
    motors: Motors,
    pairs: list[PairMatch],
    axes: dict[int, AxisMatch],
    folded: bool,
    tilt_rad: float | None = None,
) -> AlignmentFit:
    """Fit all tiles' positions. `axes` are by tile, and a given tilt replaces the measured one."""
    signs, doubts = _motor_signs(pairs)
    middle_px = (motors.shape[1] - 1) / 2
    motor_axes = middle_px + signs[1] * (np.array(motors.axes_px) - middle_px)
    motor_tops = signs[0] * np.array(motors.heights_px)
    trusted = _consistent_axes(axes, motor_axes, motors.shape[1])
    measured_tilt = _mean_tilt(list(trusted.values()))
    if tilt_rad is None:
        tilt_rad = _tilt_to_correct(measured_tilt, list(trusted.values()))
    down: list[_Equation] = []
    across = [_Equation(t, None, a.column_px.value, a.column_px.sigma) for t, a in trusted.items()]
    for pair in pairs:
        tiles, found = (pair.first, pair.second), pair.under(signs)
        if found is None:
            doubt = "The overlap of {} and {} shows nothing to match: the motors stand in."
            doubts.append((doubt, tiles))
            continue
        if not found.is_near:
            doubts.append(("{} and {} match far from where their motors say.", tiles))
        if found.down_px:
            down.append(_Equation(*tiles[::-1], found.down_px.value, found.down_px.sigma))
        if found.across_px:
            across.append(_Equation(*tiles, found.across_px.value, found.across_px.sigma))
    # The fit is of the frames' corners on the detector, in which a tilted axis moves sideways.
    tops, top_sigmas, bad_down = _fit(down, motor_tops)
    across = [
        e._replace(value=e.value - tilt_rad * tops[e.plus]) if e.minus is None else e
        for e in across
    ]
    columns, axis_sigmas, bad_across = _fit(across, motor_axes - tilt_rad * tops)
    for bad in bad_down + bad_across:
        tiles_named = (bad.plus,) if bad.minus is None else (bad.plus, bad.minus)
        what = "The axis found in {}" if bad.minus is None else "The match of {} and {}"
        doubts.append((f"{what} contradicts the others, and was left out.", tiles_named))
    doubts += _axis_doubts(trusted, motor_axes if motors.is_absolute else None, motors.shape[1])

    def geometry(axes_px: Float64, tops_px: Float64, tilt: float) -> MosaicGeometry:
        return MosaicGeometry(
            shape=motors.shape,
            axes_px=tuple(axes_px.tolist()),
            tops_px=tuple(tops_px.tolist()),
            tilt_rad=tilt,
            zooms=motors.zooms,
            folded=folded,
        ).from_reference()

    return AlignmentFit(
        geometry(columns + tilt_rad * tops, tops - tilt_rad * columns, tilt_rad),
        geometry(motor_axes, motor_tops, 0.0),
        np.column_stack([top_sigmas, axis_sigmas]),
        signs,
        bool(trusted),
        measured_tilt,
        doubts,
    )


def with_centre(geometry: MosaicGeometry, centre_px: float) -> MosaicGeometry:
    """Move the axis to a column of the reference tile, and keep the tiles' overlaps."""
    change_px = centre_px - geometry.axes_px[geometry.reference]
    axes_px = tuple(axis_px + change_px for axis_px in geometry.axes_px)
    return geometry.model_copy(update={"axes_px": axes_px}).from_reference()


def _motor_signs(pairs: list[PairMatch]) -> tuple[Signs, list[Doubt]]:
    def support(signs: Signs) -> float:
        total = sum(found.support for pair in pairs if (found := pair.under(signs)))
        # The sense across the axis is documented, so it takes clear evidence to overturn it.
        return total if signs[1] > 0 else total / _CLEARLY_BETTER

    best = max(((1, 1), (-1, 1), (1, -1), (-1, -1)), key=support)
    stacked = [pair for pair in pairs if pair.trials[0][0][0]]
    ahead = sum(found.support for pair in stacked if (found := pair.under(best)))
    other = sum(found.support for pair in stacked if (found := pair.under((-best[0], best[1]))))
    if stacked and ahead <= _CLEARLY_BETTER * other:
        doubt = "The overlaps do not show whether {} lies above or below {}: check the slices."
        return best, [(doubt, (stacked[0].first, stacked[0].second))]
    return best, []


def _consistent_axes(
    found: dict[int, AxisMatch], motor_axes: Float64, columns: int
) -> dict[int, AxisMatch]:
    """Keep the axes that agree with the best, as a tile far from the axis may match by chance."""
    if not found:
        return {}
    slips_px = {tile: axis.column_px.value - motor_axes[tile] for tile, axis in found.items()}
    near_px = max(3 * NEAR_PX, columns / 20)

    def merit(tile: int) -> float:
        return found[tile].score * (2 if abs(slips_px[tile]) < near_px else 1)

    best = max(found, key=merit)
    outside = not 0 <= motor_axes[best] < columns
    if outside and abs(slips_px[best]) > near_px and not found[best].is_distinct:
        return {}
    return {
        tile: axis
        for tile, axis in found.items()
        if abs(slips_px[tile] - slips_px[best]) < near_px and axis.score > found[best].score / 8
    }


def _axis_doubts(
    axes: dict[int, AxisMatch], motor_axes: Float64 | None, columns: int
) -> list[Doubt]:
    if not axes:
        return []
    tile = max(axes, key=lambda each: axes[each].score)
    slip_px = 0 if motor_axes is None else abs(axes[tile].column_px.value - motor_axes[tile])
    reasons = {
        "Other centres fit nearly as well as that of {}.": not axes[tile].is_distinct,
        "Opposite views of {} barely match: check the angles.": axes[tile].score < _WEAK_SCORE,
        "The axis of {} was found far from its motor's.": slip_px > max(NEAR_PX, columns / 100),
    }
    return [(reason, (tile,)) for reason, holds in reasons.items() if holds]


def _mean_tilt(axes: list[AxisMatch]) -> Measured | None:
    tilts = [axis.tilt_rad for axis in axes if axis.tilt_rad]
    if not tilts:
        return None
    weights = [tilt.sigma**-2 for tilt in tilts]
    value = float(np.average([tilt.value for tilt in tilts], weights=weights))
    return Measured(value=value, sigma=sum(weights) ** -0.5)


def _tilt_to_correct(tilt_rad: Measured | None, axes: list[AxisMatch]) -> float:
    if tilt_rad is None:
        return 0.0
    least_rad = max(4 * tilt_rad.sigma, _LEAST_TILT_PX / max(axis.lever_px for axis in axes))
    return tilt_rad.value if abs(tilt_rad.value) > least_rad else 0.0


def _fit(
    equations: list[_Equation], motors_px: Float64
) -> tuple[Float64, Float64, list[_Equation]]:
    """Solve by least squares. Return positions, their sigmas, and the rejected equations.

    The motors share one unknown offset wherever a measurement can tell it.
    """
    count, kept = len(motors_px), list(equations)
    dropped: list[_Equation] = []
    while True:
        design = np.zeros((len(kept), count + 1))
        for row, equation in zip(design, kept, strict=True):
            row[equation.plus] = 1
            row[count if equation.minus is None else equation.minus] = -1
        design = design[:, :count]
        values, sigmas = (np.array([e[i] for e in kept], float) for i in (2, 3))
        anchored = any(equation.minus is None for equation in kept)
        prior = (np.eye(count) - anchored / count) / MOTOR_SIGMA_PX**2
        covariance = np.linalg.inv(design.T @ (design / sigmas[:, None] ** 2) + prior)
        positions = covariance @ (design.T @ (values / sigmas**2) + prior @ motors_px)
        misfits = np.abs(design @ positions - values) / np.maximum(5 * sigmas, 0.5)
        if misfits.max(initial=0) <= 1:
            if not anchored:
                covariance += covariance[0, 0] - covariance[0] - covariance[:, :1]
            return positions, np.sqrt(np.abs(np.diag(covariance))), dropped
        # Around a loop all misfits are alike, so the motors say which measurement is the odd one.
        surprise = np.abs(design @ motors_px - values) * (design.sum(axis=1) == 0)
        worst = np.where(misfits > 0.7 * misfits.max(), 1 + surprise, 0) * misfits
        dropped.append(kept.pop(int(worst.argmax())))


def in_degrees(tilt_rad: float) -> float:
    return round(math.degrees(tilt_rad), 5)
