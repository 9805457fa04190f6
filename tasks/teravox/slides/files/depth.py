"""Converting any bit depth and number of channels to the 8-bit grey or RGB that JPEG holds."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pyvips
from numpy.typing import NDArray

_ROWS = 64


def window_of(pieces: Iterable[NDArray[Any]]) -> tuple[float, float]:
    """Choose the values shown as black and white.

    Cameras store 10, 12 or 14 bits in 16, so whole numbers are shown over the fewest bits that hold
    them. Sections of one series then mostly share a scale.
    """
    low, high, is_unsigned = np.inf, -np.inf, False
    for piece in pieces:
        is_unsigned = piece.dtype.kind == "u"
        finite = piece if is_unsigned else piece[np.isfinite(piece)]
        if finite.size:
            low, high = min(low, float(finite.min())), max(high, float(finite.max()))
    if is_unsigned:
        return 0, 2 ** max(8, int(high).bit_length()) - 1
    return (low, high) if low < high else (0, 1)


def window_note(window: tuple[float, float]) -> str:
    return f"it has more than 8 bits; values from {window[0]:g} to {window[1]:g} are shown"


def to_eight_bits(load: Callable[[], pyvips.Image]) -> tuple[pyvips.Image, tuple[str, ...]]:
    """Convert to 8 bits on white. A deeper image is loaded twice, first for its range."""
    image = load()
    colours = 3 if image.bands >= 3 else 1
    shown, notes = image if image.bands == colours else image[:colours], []
    if image.format != "uchar":
        scanned = load()[:colours]
        region, dtype = pyvips.Region.new(scanned), pyvips.vimage.FORMAT_TO_TYPESTR[image.format]
        low, high = window = window_of(
            np.frombuffer(region.fetch(0, y, image.width, min(_ROWS, image.height - y)), dtype)
            for y in range(0, image.height, _ROWS)
        )
        scale = 255 / (high - low)
        shown = shown.linear(scale, 0.5 - low * scale, uchar=True)
        notes.append(window_note(window))
    if image.bands == colours + 1 and image.format in ("uchar", "ushort"):
        alpha = image[colours].cast("uchar", shift=True)
        shown = alpha.ifthenelse(shown, 255, blend=True)
    elif image.bands > colours:
        notes.append(f"of its {image.bands} channels, only the first {colours} are shown")
    return shown, tuple(notes)
