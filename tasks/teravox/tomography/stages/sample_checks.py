"""The checks that the stage flats makes of a few frames of each tile, and their pictures."""

from collections.abc import Sequence
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from teravox import figures, storage
from teravox.arrays import Counts, Float32, spread
from teravox.checks import Check
from teravox.scans.description import Tile
from teravox.tomography.quality.axis_direction import axis_direction_check
from teravox.tomography.quality.darks import MOST_PIXELS, PatternLeft, darks_check
from teravox.tomography.quality.saturation import saturated_pixels, saturation_check

_PIXELS = 2**16
_PICTURE_PX = 600
_RED = (230, 60, 50)

T = TypeVar("T", bound=np.generic)


def working_bytes(frame_pixels: int, frames: int) -> int:
    return 22 * min(frame_pixels, _PIXELS) * (frames + 2) + 130 * min(
        frame_pixels * frames, MOST_PIXELS
    )


def thinned(frames: NDArray[T]) -> NDArray[T]:
    """Keep as many evenly spaced rows as the checks need."""
    return frames[..., :: -(-frames.shape[-2] * frames.shape[-1] // _PIXELS), :]


def check_tile(
    stem: str,
    tile: Tile,
    counts: Float32,
    flat_counts: Sequence[Counts],
    transmissions: Float32,
    flat: Float32,
    dark: Float32,
) -> tuple[Check, ...]:
    """Check a tile. The pictures' URLs begin with `stem`, and the counts are `thinned`."""

    def showing(check: Check, name: str, picture: bytes, caption: str) -> Check:
        storage.write(f"{stem}-{name}", picture)
        return check.showing(f"{stem.rpartition('/')[2]}-{name}", caption)

    frames, flats = np.array([*flat_counts, *counts], np.float32), len(flat_counts)
    ceiling, full = saturated_pixels(frames, flats, thinned(flat) > 0, tile.saturation)
    saturation = saturation_check(tile.name, ceiling, full[:flats], full[flats:])
    if saturation.failed:
        shown = [0, flats + int(full[flats:].sum(axis=(1, 2)).argmax())][not flats :]
        pixels = np.dstack([figures.grey(np.vstack([*frames[shown]]))] * 3)
        pixels[np.vstack([*full[shown]])] = _RED
        caption = f"{'A flat above a' if flats else 'A'} projection, with saturated pixels in red."
        saturation = showing(saturation, "saturation.png", _png(pixels), caption)

    direction = axis_direction_check(tile.name, transmissions)
    if direction.failed:
        step = -(-max(flat.shape) // _PICTURE_PX)
        views = transmissions[spread(len(transmissions), 3), ::step, ::step]
        caption = "Three projections at spread angles. The specimen should turn about a vertical."
        direction = showing(direction, "axis.png", _png(figures.grey(np.hstack([*views]))), caption)

    if not flats or saturation.failed:
        reason = "It takes flats that are not saturated to tell an offset from light."
        return saturation, direction, Check.not_applicable("darks", reason)
    left = PatternLeft(thinned(transmissions), thinned(flat), thinned(dark))
    darks = darks_check(tile.name, left, float(np.median(thinned(flat))))
    if darks.failed:
        plot = figures.plot_svg({"left": left.curve()}, "transmission", "share of the pattern")
        caption = "The flat's pixel pattern that is left in the projections. It should be level."
        darks = showing(darks, "darks.svg", plot, caption)
    return saturation, direction, darks


def worst(of_tiles: Sequence[Sequence[Check]]) -> tuple[Check, ...]:
    """Keep, of each name, the check that is nearest to its limit or furthest beyond it."""
    kept = []
    for name in dict.fromkeys(check.name for own in of_tiles for check in own):
        checks = [check for own in of_tiles for check in own if check.name == name]
        check = max(checks, key=lambda c: (c.failed, (c.value or 0) / c.limit if c.limit else -1))
        if (failed := sum(each.failed for each in checks)) > 1:
            finding = f"{check.finding} {failed} of the {len(of_tiles)} tiles fail."
            check = check.model_copy(update={"finding": finding})
        kept.append(check)
    return tuple(kept)


def _png(pixels: NDArray[np.uint8]) -> bytes:
    zoom = max(1, _PICTURE_PX // max(pixels.shape[:2]))
    return figures.png(pixels.repeat(zoom, axis=0).repeat(zoom, axis=1), 2 * _PICTURE_PX)
