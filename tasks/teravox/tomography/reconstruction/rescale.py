"""Rescale attenuation to 16-bit grey levels."""

import math

import numpy as np
from numpy.typing import NDArray

from teravox.arrays import Float32
from teravox.jit import kernel

WHITE = 65535

_ROOM_BELOW, _ROOM_ABOVE = 0.1, 0.25
"""Shares of the span seen. Slices that were not sampled are likelier to hold something denser."""


def range_around(least: float, greatest: float) -> tuple[float, float]:
    """Choose a range of round numbers for a volume of which some slices have these extremes."""
    span = max(greatest - least, 1e-3 * abs(greatest), 1e-9)
    digits = 2 - math.floor(math.log10(span))
    return round(least - _ROOM_BELOW * span, digits), round(greatest + _ROOM_ABOVE * span, digits)


@kernel(fastmath=True)
def to_uint16(
    values: Float32, black: float, white: float, levels: NDArray[np.uint16]
) -> tuple[int, int]:
    """Round and clip (row, column) into `levels`, and count what was too low and too high."""
    scale = np.float32(WHITE / (white - black))
    offset, zero, top = np.float32(0.5 - black * scale), np.float32(0), np.float32(WHITE + 0.99)
    below = above = 0
    for row in range(len(values)):
        for x in range(values.shape[1]):
            grey = values[row, x] * scale + offset
            below += grey < zero
            above += grey > top
            levels[row, x] = np.int32(min(max(grey, zero), top))
    return below, above
