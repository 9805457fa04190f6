"""How the specimen turned and moved before a tile, frame by frame."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from teravox.arrays import Float64, Indices, Mask, spread
from teravox.tomography.alignment.angles import TURN, Taps, Turn

STILL_PX = 0.25
"""Frames whose pictures moved less than this against each other are combined as they are."""
_SMALL_STEP_RAD = np.radians(4.1)


@dataclass(frozen=True)
class Trajectory:
    """The turns of a helix show other heights, so its angles count on beyond 360°."""

    angles_rad: Float64
    """By frame."""
    shifts_px: Float64
    """(frame, 2): how far down and right the picture has moved."""
    is_helical: bool = False
    left_out: Mask | None = None
    """By frame."""

    @cached_property
    def turn(self) -> Turn:
        """The views. Those of a helix are squeezed into half a turn, so that none coincide."""
        whole = Turn.of(self._squeezed(self.unwrapped_rad))
        return whole if self.left_out is None else whole.without(self.left_out[whole.frames])

    @cached_property
    def unwrapped_rad(self) -> Float64:
        return np.unwrap(self.angles_rad) if self.is_helical else self.angles_rad

    @cached_property
    def views_rad(self) -> Float64:
        """The angle of each view of `turn`."""
        if not self.is_helical:
            return self.turn.angles_rad
        return self.unwrapped_rad[self.turn.frames[self.turn.starts[:-1]]]

    @cached_property
    def step_rad(self) -> float:
        return float(np.median(np.diff(self.views_rad)))

    @property
    def laps(self) -> bool:
        """Whether it goes round more than once in small steps, at one height."""
        steps_rad = np.diff(np.unwrap(self.angles_rad))
        is_steady = np.abs(steps_rad).max() < _SMALL_STEP_RAD
        return bool(is_steady and abs(steps_rad.sum()) > 1.1 * TURN and not self.is_helical)

    @cached_property
    def times(self) -> Float64:
        """Of the frames, from −1 to 1."""
        return np.linspace(-1, 1, len(self.angles_rad))

    def taps(self, angles_rad: Float64) -> Taps:
        return self.turn.taps(self._squeezed(angles_rad))

    def passes(self, angle_rad: float) -> dict[int, float]:
        """List the angles at which a view was taken, by the number of their turn."""
        if not self.is_helical:
            return {0: angle_rad}
        low, high = self.views_rad[[0, -1]] + np.array([-0.51, 0.51]) * self.step_rad
        turns = range(int(np.ceil((low - angle_rad) / TURN)), int((high - angle_rad) // TURN) + 1)
        return {number: angle_rad + number * TURN for number in turns}

    def taps_at(self, angle_rad: float) -> tuple[Indices, Float64]:
        return self.turn.taps_at(float(self._squeezed(np.array(angle_rad))))

    def shares(self, views: Indices, weights: Float64) -> tuple[Indices, Float64]:
        """Spread the weights of views over their frames, given as places in `Turn.frames`."""
        starts, used = self.turn.starts, weights != 0
        places = [np.arange(starts[view], starts[view + 1]) for view in views[used]]
        counts = [len(own) for own in places]
        return np.concatenate(places), np.repeat(weights[used] / counts, counts)

    def common_shift(self, places: Indices, shares: Float64) -> tuple[Float64, bool]:
        """Give the shift of a sum of frames, and tell whether they all have it."""
        shifts_px = self.shifts_px[self.turn.frames[places]]
        if np.ptp(shifts_px, axis=0).max() < STILL_PX:
            return shares @ shifts_px, True
        return shifts_px[shares.argmax()], False

    def opposite_views(self, most: int, steady: bool = False) -> tuple[Taps, Taps] | None:
        """Pair views 180° apart, the earlier first. None if the scan has none."""
        if self.is_helical:
            firsts = self.views_rad[self.views_rad + np.pi <= self.views_rad[-1]]
            chosen = firsts[spread(len(firsts), most)]
            pair = (self.taps(chosen), self.taps(chosen + np.pi)) if len(chosen) else None
        else:
            pair = self.turn.opposite_views(most, steady)
        if pair is None:
            return None
        one, other = (self.turn.frames[self.turn.starts[taps.nearest]] for taps in pair)
        return pair[0].where(one < other, pair[1]), pair[1].where(one < other, pair[0])

    def _squeezed(self, angles_rad: Float64) -> Float64:
        if not self.is_helical:
            return angles_rad
        low, high = self._ends_rad
        return 1 + np.maximum(angles_rad - low, 0) * (np.pi / (high - low))

    @cached_property
    def _ends_rad(self) -> tuple[float, float]:
        return float(self.unwrapped_rad.min()), float(self.unwrapped_rad.max())
