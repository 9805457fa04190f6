"""What the matching of frames finds."""

from teravox.frozen import Frozen

REFINED_PIXELS = 3 * 10**6
"""Of an overlap, over all the views that refine it."""
GOOD_SIGMA_PX = 0.1
"""Nothing slower is tried once a position is known this well."""
NEAR_PX = 10
"""Motors are trusted this far, or to a hundredth of the frame."""


class Measured(Frozen):
    value: float
    sigma: float


class Overlap(Frozen):
    """Where one frame's first pixel lies in another. None: the overlap does not tell."""

    down_px: Measured | None
    across_px: Measured | None
    score: float
    is_near: bool

    @property
    def support(self) -> float:
        """For the sense of the motors under which it was found."""
        return self.score if self.is_near else self.score / 2

    @property
    def sigma_px(self) -> float:
        return min(each.sigma for each in (self.down_px, self.across_px) if each)


class AxisMatch(Frozen):
    column_px: Measured
    """In the frame's middle row."""
    tilt_rad: Measured | None
    lever_px: float
    """The extent of the overlap that showed the tilt."""
    score: float
    is_distinct: bool

    @property
    def sigma_px(self) -> float:
        return self.column_px.sigma
