"""One model of the whole scan, fitted to all its links, with the motors as a prior."""

import math
from collections.abc import Collection
from dataclasses import dataclass, field
from itertools import product
from typing import NamedTuple

import numpy as np

from teravox.arrays import Float64
from teravox.frozen import Frozen
from teravox.tomography.alignment.distortion import Distortion
from teravox.tomography.alignment.layout import MosaicGeometry, Motors
from teravox.tomography.alignment.measurements import NEAR_PX, AxisMatch, Overlap
from teravox.tomography.alignment.terms import (
    AXIS,
    DISTORTION,
    LAG,
    PER_TILE,
    TILT,
    TILT_ALONE,
    TOP,
    Fit,
    Kind,
    Model,
    Rows,
)

MOTOR_SIGMA_PX = 3.0
_CLEARLY_BETTER = 1.3
_WEAK_SCORE = 0.04
_MOST_MISFIT_PX = 0.5
UNKNOWN_ORDER = "The overlaps do not show whether {} lies above or below {}: check the slices."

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
    model: Model
    fit: Fit
    radius_px: float
    signs: Signs
    axis_found: bool
    axis_has_rivals: bool
    """Other centres fit nearly as well, and opposite views do not prove this one."""
    doubts: list[Doubt] = field(default_factory=list)

    def parameters(self, tile: int) -> Float64:
        return self.model.of_tile(tile) @ self.fit.values

    def sigma_px(self, tile: int, which: int) -> float:
        """Give the standard deviation of a tile's parameter, counting rows from the reference's."""
        own, reference = (self.model.of_tile(t)[which] for t in (tile, self.model.reference))
        is_relative = which == TOP or (which == AXIS and not self.axis_found)
        return self.fit.sigma(own - reference * is_relative)


class _Link(NamedTuple):
    tiles: tuple[int, int]
    rows: Rows

    def misfit_px(self, parameters: Float64) -> tuple[float, float]:
        """Measure how far apart these parameters put its sides, and how far noise could."""
        rows, values = self.rows
        per_px = np.linalg.norm(rows[:, [AXIS, TOP]], axis=0).max()
        noise = (25 + 2 * len(values)) ** 0.5
        return float(np.linalg.norm(rows @ parameters - values) / per_px), noise / per_px


def solve(
    motors: Motors,
    pairs: list[PairMatch],
    axes: dict[int, AxisMatch],
    folded: bool,
    tilt_rad: float | None = None,
    kinds: Collection[Kind] = TILT_ALONE,
) -> AlignmentFit:
    """Fit the model. `axes` are by tile, and a given tilt replaces the measured one."""
    signs, doubts = _motor_signs(pairs)
    half_width = (motors.shape[1] - 1) / 2
    motor_axes = half_width + signs[1] * (np.array(motors.axes_px) - half_width)
    motor_tops = signs[0] * np.array(motors.heights_px)
    trusted = _consistent_axes(axes, motor_axes, motors.shape[1])
    links = [_Link((tile, tile), axis.rows(motors.shape[1])) for tile, axis in trusted.items()]
    for pair in pairs:
        tiles, found = (pair.first, pair.second), pair.under(signs)
        if found is None:
            doubt = "The overlap of {} and {} shows nothing to match: the motors stand in."
            doubts.append((doubt, tiles))
            continue
        if not found.is_near:
            doubts.append(("{} and {} match far from where their motors say.", tiles))
        links.append(_Link(tiles, found.rows()))

    def geometry(axes_px: Float64, tops_px: Float64, tilt: float) -> MosaicGeometry:
        return MosaicGeometry(
            shape=motors.shape,
            axes_px=tuple(axes_px.tolist()),
            tops_px=tuple(tops_px.tolist()),
            tilt_rad=tilt,
            zooms=motors.zooms,
            folded=folded,
        ).from_reference()

    # The fit is of the frames' corners on the detector, in which a tilted axis moves sideways.
    # A second pass knows by how much, and which tile is the reference.
    fitted = geometry(motor_axes, motor_tops, tilt_rad or 0.0)
    tops = motor_tops
    for is_final in (False, True):
        model = Model(len(motor_axes), fitted.reference, kinds)
        problem = _Problem(
            model, motor_axes - fitted.tilt_rad * tops, motor_tops, tops, half_width, tilt_rad
        )
        fit, rejected = problem.solve(links) if is_final else (problem.fit(links), [])
        tilt = fit.values[TILT] / half_width if tilt_rad is None else tilt_rad
        columns, rows = (fit.values[model.offsets(which)] for which in (AXIS, TOP))
        fitted, tops = geometry(columns + tilt * tops, rows - tilt * columns, tilt), rows
    for first, second in rejected:
        what = "The axis found in {}" if first == second else "The match of {} and {}"
        named = tuple(dict.fromkeys((first, second)))
        doubts.append((f"{what} contradicts the others, and was left out.", named))
    doubts += _axis_doubts(trusted, motor_axes if motors.is_absolute else None, motors.shape[1])
    lags_rad, side_px = fit.values[model.offsets(LAG)] / motors.radius_px, fit.values[DISTORTION]
    optics = {
        "lags_rad": tuple(lags_rad.tolist()) if lags_rad.any() else (),
        "distortion": Distortion.stretching(motors.shape, side_px) if side_px else None,
    }
    by_motors = geometry(motor_axes, motor_tops, 0.0)
    return AlignmentFit(
        fitted.model_copy(update=optics),
        by_motors,
        model,
        fit,
        motors.radius_px,
        signs,
        bool(trusted),
        not any(axis.is_distinct or axis.agrees for axis in trusted.values()),
        doubts,
    )


@dataclass(frozen=True)
class _Problem:
    model: Model
    motor_columns: Float64
    motor_rows: Float64
    tops: Float64
    half_width: float
    tilt_rad: float | None

    def solve(self, links: list[_Link]) -> tuple[Fit, list[tuple[int, int]]]:
        """Fit, leaving out the links that the others contradict. Also return their tiles."""
        kept = list(links)
        rejected: list[tuple[int, int]] = []
        by_motors = np.zeros(self.model.size)
        by_motors[self.model.offsets(AXIS)] = self.motor_columns
        by_motors[self.model.offsets(TOP)] = self.motor_rows
        while True:
            fit = self.fit(kept)
            measured = (link.misfit_px(self._of_link(link, fit.values)) for link in kept)
            misfits = np.array([px / max(noise_px, _MOST_MISFIT_PX) for px, noise_px in measured])
            if misfits.max(initial=0) <= 1:
                return fit, rejected
            # Around a loop all misfits are alike, so the motors say which match is the odd one.
            surprises = [
                link.misfit_px(self._of_link(link, by_motors))[0] * (len(set(link.tiles)) - 1)
                for link in kept
            ]
            worst = np.where(misfits > 0.7 * misfits.max(), np.add(surprises, 1), 0) * misfits
            rejected.append(kept.pop(int(worst.argmax())).tiles)

    def fit(self, links: list[_Link]) -> Fit:
        """The motors share one unknown offset across the axis wherever a link can tell it."""
        unit, count = np.eye(self.model.size) / MOTOR_SIGMA_PX, self.model.tiles
        apart = np.eye(count) - any(len(set(link.tiles)) == 1 for link in links) / count
        equations = [
            (apart @ unit[self.model.offsets(AXIS)], apart @ self.motor_columns / MOTOR_SIGMA_PX),
            (unit[self.model.offsets(TOP)], self.motor_rows / MOTOR_SIGMA_PX),
        ]
        for link in links:
            (rows, values), (mapping, offsets) = link.rows, self._mapping(link)
            equations.append((rows @ mapping, values - rows @ offsets))
        return self.model.fit(equations)

    def _mapping(self, link: _Link) -> Rows:
        """Relate a link's parameters to the model's. Opposite views are matched with a top of 0."""
        mapping = self.model.link(*link.tiles)
        offsets = np.zeros(len(mapping))
        if len(set(link.tiles)) == 1:
            axes, top_px = [AXIS, PER_TILE + AXIS], self.tops[link.tiles[0]]
            mapping[[TOP, PER_TILE + TOP]] = 0
            if self.tilt_rad is None:
                mapping[axes, TILT] = top_px / self.half_width
            else:
                offsets[axes] = top_px * self.tilt_rad
        return mapping, offsets

    def _of_link(self, link: _Link, values: Float64) -> Float64:
        mapping, offsets = self._mapping(link)
        return np.asarray(mapping @ values + offsets)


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
        return best, [(UNKNOWN_ORDER, (stacked[0].first, stacked[0].second))]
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
    is_proven = found[best].is_distinct and found[best].agrees
    if outside and abs(slips_px[best]) > near_px and not is_proven:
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


def in_degrees(tilt_rad: float) -> float:
    return round(math.degrees(tilt_rad), 5)
