"""The terms of the geometry's model, and their fit to linear equations.

Every term counts in pixels of its effect, so that priors and thresholds compare.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple, get_args

import numpy as np
from numpy.polynomial import legendre

from teravox.arrays import Float64
from teravox.frozen import Frozen

DRIFT_DEGREE = 3
AXIS, TOP, LAG, MOVED_X, MOVED_Y = range(5)
"""The first parameters of a tile. `LAG` is its angle offset times the mosaic's radius."""
DRIFT_DOWN, DRIFT_ACROSS = 5, 5 + DRIFT_DEGREE
"""Where the Legendre coefficients of a drift in time begin."""
PER_TILE = 5 + 2 * DRIFT_DEGREE
TILT, DISTORTION = -2, -1
"""The last parameters, of the whole scan: what they move at the frame's side."""
PER_LINK = 2 * PER_TILE + 2
"""The parameters of two tiles and of the scan."""

Kind = Literal["angle offset", "displacement", "drift down", "drift across", "tilt", "distortion"]
KINDS: tuple[Kind, ...] = get_args(Kind)
TILT_ALONE: tuple[Kind, ...] = ("tilt",)
_SUPPORT_DEVIATIONS = 4.5
_PRIOR_PX = 50.0
_DRIFT_PRIORS_PX = (10.0, 3.0, 1.5)
_LEAST_DRIFTS_PX = {"drift down": (0.1, 0.1, 0.1), "drift across": (0.15, 0.5, 3.0)}
"""By degree. A bent drift across is mostly a sinusoid, which moves the volume but blurs nothing."""

Rows = tuple[Float64, Float64]
"""Equations: rows · parameters = values, each with an error of 1."""


class Equations(Frozen):
    """The `Rows` of one link, as they are stored."""

    rows: tuple[tuple[float, ...], ...]
    values: tuple[float, ...]

    @classmethod
    def of(cls, rows: Float64, values: Float64) -> "Equations":
        return cls(rows=tuple(map(tuple, rows.tolist())), values=tuple(values.tolist()))

    def arrays(self) -> Rows:
        return np.reshape(self.rows, (-1, PER_LINK)), np.array(self.values)


class Term(NamedTuple):
    kind: Kind
    tile: int | None
    """None: of the whole scan."""
    indices: tuple[int, ...]
    least_px: float
    """A smaller term is taken for none."""
    prior_px: float = _PRIOR_PX


def shift_design(angles_rad: Float64, times: Float64) -> Float64:
    """Map a tile's parameters to how far its pictures move: (frame, down or right, parameter)."""
    design = np.zeros((len(times), 2, PER_TILE))
    design[:, 1, MOVED_X], design[:, 1, MOVED_Y] = np.cos(angles_rad), np.sin(angles_rad)
    curves = legendre.legvander(times, DRIFT_DEGREE)[:, 1:]
    design[:, 0, DRIFT_DOWN:DRIFT_ACROSS], design[:, 1, DRIFT_ACROSS:] = curves, curves
    return design


@dataclass(frozen=True)
class Fit:
    values: Float64
    covariance: Float64
    used: tuple[Term, ...]
    unused: dict[Term, tuple[float, float]]
    """The first parameter of each, and its standard deviation, when it was left out."""

    def sigma(self, combination: Float64) -> float:
        return float(np.sqrt(abs(combination @ self.covariance @ combination)))

    def of_kind(self, kind: Kind) -> tuple[float, float] | None:
        """Give a term of the whole scan and its deviation, used or not, if the data show it."""
        for term in (each for each in (*self.used, *self.unused) if each.kind == kind):
            (index,) = term.indices
            value, sigma = self.unused.get(term) or (
                self.values[index],
                self.covariance[index, index] ** 0.5,
            )
            if sigma < term.prior_px / 2:
                return float(value), float(sigma)
        return None


@dataclass(frozen=True)
class Model:
    """The parameters of all tiles, then the drift that they share, then the scan's.

    The reference tile defines the angles and where the specimen lies.
    """

    tiles: int
    reference: int
    kinds: Collection[Kind]

    @property
    def size(self) -> int:
        return (self.tiles + 1) * PER_TILE + 2

    def offsets(self, which: int) -> slice:
        """Select `AXIS` or `TOP` of every tile."""
        return slice(which, self.tiles * PER_TILE, PER_TILE)

    def link(self, first: int, second: int) -> Float64:
        """Map the parameters to those of a link."""
        own, matrix = np.arange(PER_TILE), np.zeros((PER_LINK, self.size))
        for start, tile in ((0, first), (PER_TILE, second)):
            matrix[start + own, tile * PER_TILE + own] = 1
            matrix[start + own[DRIFT_DOWN:], self.tiles * PER_TILE + own[DRIFT_DOWN:]] = 1
        matrix[TILT, TILT] = matrix[DISTORTION, DISTORTION] = 1
        return matrix

    def of_tile(self, tile: int) -> Float64:
        return self.link(tile, tile)[:PER_TILE]

    @cached_property
    def terms(self) -> list[Term]:
        terms = [Term("tilt", None, (self.size + TILT,), 0.03)]
        terms.append(Term("distortion", None, (self.size + DISTORTION,), 0.3, 10))
        drifts: dict[Kind, int] = {"drift down": DRIFT_DOWN, "drift across": DRIFT_ACROSS}
        for tile in (*(t for t in range(self.tiles) if t != self.reference), None):
            start = (self.tiles if tile is None else tile) * PER_TILE
            if tile is not None:
                terms.append(Term("angle offset", tile, (start + LAG,), 0.25))
                terms.append(Term("displacement", tile, (start + MOVED_X, start + MOVED_Y), 0.1))
            terms += [
                Term(
                    kind, tile, (start + first + degree,), _LEAST_DRIFTS_PX[kind][degree], prior_px
                )
                for kind, first in drifts.items()
                for degree, prior_px in enumerate(_DRIFT_PRIORS_PX)
            ]
        return [term for term in terms if term.kind in self.kinds]

    @property
    def free(self) -> list[int]:
        """List the parameters that may be other than zero."""
        offsets = (
            index for which in (AXIS, TOP) for index in range(self.size)[self.offsets(which)]
        )
        return [*offsets, *(index for term in self.terms for index in term.indices)]

    def fit(self, equations: Sequence[Rows], selecting: bool = True) -> Fit:
        """Solve by least squares, leaving out one by one the terms that the data do not support.

        The equations must settle every offset.
        """
        rows, values = (np.concatenate(part) for part in zip(*equations, strict=True))
        information, used, free = rows.T @ rows, list(self.terms), self.free
        for term in used:
            information[term.indices, term.indices] += term.prior_px**-2
        covariance = np.zeros_like(information)
        covariance[np.ix_(free, free)] = np.linalg.inv(information[np.ix_(free, free)])
        found, unused = covariance @ (rows.T @ values), {}
        while selecting and used:
            support, weakest = min((_support(t, found, covariance), i) for i, t in enumerate(used))
            if support >= 1:
                break
            own = list(used[weakest].indices)
            block = covariance[np.ix_(own, own)]
            unused[used.pop(weakest)] = float(found[own[0]]), float(abs(block[0, 0]) ** 0.5)
            gain = covariance[:, own] @ np.linalg.inv(block)
            found, covariance = found - gain @ found[own], covariance - gain @ covariance[own]
            found[own], covariance[own], covariance[:, own] = 0, 0, 0
        return Fit(found, covariance, tuple(used), unused)


def _support(term: Term, found: Float64, covariance: Float64) -> float:
    """Compare a term with its noise and with the least size that matters. 1 is enough."""
    first, last = term.indices[0], term.indices[-1] + 1
    own, block = found[first:last], covariance[first:last, first:last]
    squared = own[0] ** 2 / block[0, 0] if len(own) == 1 else own @ np.linalg.solve(block, own)
    size = float(own @ own) ** 0.5 / term.least_px
    return min(float(abs(squared) ** 0.5) / _SUPPORT_DEVIATIONS, size)
