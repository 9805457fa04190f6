"""What the matching of frames finds."""

from teravox.frozen import Frozen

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


class Axis(Frozen):
    column_px: Measured
    """In the frame's middle row."""
    tilt_rad: Measured | None
    lever_px: float
    """The extent of the overlap that showed the tilt."""
    score: float
    is_distinct: bool
