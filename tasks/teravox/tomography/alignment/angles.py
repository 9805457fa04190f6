"""Which frames show which view. Frames are paired by angle, never by their place in a file."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from teravox.arrays import Float64, Indices, Mask, spread

TURN = 2 * np.pi
MORE_VIEWS = 1.15
"""A tile with this many times the views of the innermost gives the projections their angles."""
_SAME_STEPS = 0.02
"""Angles closer than this share of a step are one view."""
_NEAR_STEPS = 0.05
"""A frame this close to a wanted angle is used as it is."""
_STEADY_VIEWS = 8
_WIDEST_GAP_RAD = np.radians(45)
"""With a wider gap, the views do not go all the way round."""


@dataclass(frozen=True)
class Taps:
    """For each wanted angle, a few views and their weights."""

    views: Indices
    weights: Float64
    miss_steps: Float64
    """How far the nearest view is."""

    def __len__(self) -> int:
        return len(self.views)

    def __getitem__(self, chosen: Indices | Mask) -> "Taps":
        return Taps(self.views[chosen], self.weights[chosen], self.miss_steps[chosen])

    @property
    def nearest(self) -> Indices:
        """The view of the largest weight, for each angle."""
        return np.asarray(self.views[np.arange(len(self)), self.weights.argmax(axis=1)])

    def where(self, kept: Mask, other: "Taps") -> "Taps":
        return Taps(
            np.where(kept[:, None], self.views, other.views),
            np.where(kept[:, None], self.weights, other.weights),
            np.where(kept, self.miss_steps, other.miss_steps),
        )


@dataclass(frozen=True)
class Turn:
    """The distinct views of one tile, in the order of their angles."""

    angles_rad: Float64
    """Rising, over less than a turn."""
    frames: Indices
    """The frames' numbers, view by view."""
    starts: Indices
    """Where each view's frames begin in `frames`, and where the last one's end."""

    @classmethod
    def of(cls, angles_rad: Float64) -> "Turn":
        wrapped = np.mod(angles_rad + 1e-6, TURN) - 1e-6
        order = np.argsort(wrapped, kind="stable")
        gaps = np.diff(wrapped[order], prepend=wrapped[order[-1]] - TURN)
        # A mean gap, not a median: every view may have been taken several times.
        distinct = gaps > _SAME_STEPS * (TURN - gaps.max()) / len(gaps) + 1e-9
        first = int(gaps.argmax() if gaps.max() > _WIDEST_GAP_RAD else distinct.argmax())
        order, starts = np.roll(order, -first), np.flatnonzero(np.roll(distinct, -first))
        angles = wrapped[order[starts]]
        angles[angles < angles[0]] += TURN
        return cls(angles, order, np.append(starts, len(order)))

    def __len__(self) -> int:
        return len(self.angles_rad)

    def frames_of(self, view: int) -> Indices:
        return self.frames[self.starts[view] : self.starts[view + 1]]

    def without(self, left_out: Mask) -> "Turn":
        """Drop frames. `left_out` has an entry for each of `frames`."""
        counts = np.add.reduceat((~left_out).astype(np.intp), self.starts[:-1])
        starts = np.append(0, np.cumsum(counts[counts > 0]))
        return Turn(self.angles_rad[counts > 0], self.frames[~left_out], starts)

    @cached_property
    def step_rad(self) -> float:
        return float(np.median(np.diff(self.angles_rad))) if len(self) > 1 else TURN

    @property
    def span_rad(self) -> float:
        return float(self.angles_rad[-1] - self.angles_rad[0])

    @property
    def is_full(self) -> bool:
        return bool(TURN - self.span_rad <= _WIDEST_GAP_RAD + 1e-6)

    def taps(self, wanted_rad: Float64) -> Taps:
        """Interpolate in angle: cubic, but linear beside a gap and nearest beyond the ends."""
        count = len(self)
        wanted = self.angles_rad[0] + np.mod(wanted_rad - self.angles_rad[0], TURN)
        around = np.searchsorted(self.angles_rad, wanted, "right")[:, None] + np.arange(-2, 2)
        offsets = self.angles_rad[around % count] + around // count * TURN - wanted[:, None]
        gaps = np.diff(offsets)
        weights = np.ones_like(offsets)
        for own, other in np.argwhere(~np.eye(4, dtype=bool)):
            weights[:, own] *= offsets[:, other] / (offsets[:, other] - offsets[:, own])
        linear = offsets[:, ::-1] * [0, 1, -1, 0] / gaps[:, 1:2]
        uneven = gaps.max(axis=1) > 2.5 * gaps.min(axis=1)
        weights[uneven] = linear[uneven]
        miss_steps = np.abs(offsets).min(axis=1) / self.step_rad
        beyond = (wanted > self.angles_rad[-1]) & (not self.is_full)
        alone = (miss_steps <= _NEAR_STEPS) | beyond
        weights[alone] = np.eye(4)[np.abs(offsets[alone]).argmin(axis=1)]
        return Taps(around % count, weights, miss_steps)

    def taps_at(self, wanted_rad: float) -> tuple[Indices, Float64]:
        """Return the views and weights for one angle, quickly where a frame lies at it."""
        near_rad, first_rad = _NEAR_STEPS * self.step_rad, self.angles_rad[0]
        lowest = first_rad + (wanted_rad + near_rad - first_rad) % TURN - 2 * near_rad
        start, stop = self.angles_rad.searchsorted([lowest, lowest + 2 * near_rad])
        if stop - start == 1:
            return np.array([start]), np.ones(1)
        taps = self.taps(np.array([wanted_rad]))
        return taps.views[0], taps.weights[0]

    @cached_property
    def is_paired(self) -> bool:
        """Whether a view's opposite is, by and large, a frame too."""
        return bool(np.median(self.taps(self.angles_rad + np.pi).miss_steps) < 0.2)

    def opposite_views(self, most: int, steady: bool = False) -> tuple[Taps, Taps] | None:
        """Pair views 180° apart; None if the scan stops well short of that.

        Of a half turn there is one such pair. `steady` makes it of more frames, against noise.
        """
        firsts = self.angles_rad[self.angles_rad - self.angles_rad[0] < np.pi]
        if not self.is_full:
            firsts = firsts[firsts + np.pi <= self.angles_rad[-1] + _NEAR_STEPS * self.step_rad]
        if len(firsts) > steady:
            chosen = firsts[spread(len(firsts), most)]
            return self.taps(chosen), self.taps(chosen + np.pi)
        gap_rad = np.pi - self.span_rad
        if len(self) < 4 or gap_rad > max(2.5 * self.step_rad, np.radians(6)):
            return None
        # Both ends are extrapolated to the middle of the gap. Taken as they are, they would move
        # the centre by half of what the sample moves in one step.
        count = max(2, round(gap_rad / self.step_rad) + 1, _STEADY_VIEWS * steady)
        first, middle_rad = np.arange(min(count, len(self) // 2)), self.angles_rad[0] - gap_rad / 2
        last = len(self) - 1 - first
        return self._extrapolated(first, middle_rad), self._extrapolated(last, middle_rad + np.pi)

    def _extrapolated(self, views: Indices, to_rad: float) -> Taps:
        """Extrapolate these views to an angle beyond them, by a least-squares line."""
        weights = np.linalg.pinv(np.vander(self.angles_rad[views] - to_rad, 2))[1]
        return Taps(views[None], weights[None], np.zeros(1))


def half_turn_views(turn: Turn, both_halves: bool) -> Float64:
    """List the angles of the stitched projections of a parallel beam.

    `both_halves` adds the second half turn's angles, for a scan whose opposite views interleave.
    """
    since_first = turn.angles_rad - turn.angles_rad[0]
    first_half = since_first < np.pi - _SAME_STEPS * turn.step_rad
    views = turn.angles_rad[first_half]
    if turn.is_full:
        opposite = turn.angles_rad[~first_half] - np.pi
        miss_steps = turn.taps(opposite).miss_steps
        # An opposite frame also stands in where the first half has a hole.
        views = np.append(views, opposite[miss_steps > (_NEAR_STEPS if both_halves else 0.9)])
    return np.sort(views)


def helix_views(angles_rad: Float64) -> Float64:
    """List the angles of the stitched projections of a helix: those of its first half turn."""
    rising = np.unique(np.unwrap(angles_rad))
    return np.asarray(rising[rising - rising[0] < np.pi - np.median(np.diff(rising)) / 2])
