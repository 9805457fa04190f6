"""All tiers of a pyramid from one pass over the slide."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

from PIL import Image

from teravox.slides.pyramid import Pyramid, Tile

BAND_PX = 4096
"""How wide a piece is read at once. A decoder's cache then holds what two rows of tiles share."""

Pictured = tuple[Tile, Image.Image]


@dataclass(frozen=True)
class Source:
    """An open slide."""

    width_px: int
    height_px: int
    read: Callable[[int, int, int, int], Image.Image]
    """Gives the RGB or grey pixels at x, y, width, height."""
    pixel_size_um: float | None = None
    top_down: bool = False
    """It decodes only in whole rows from the top, as PNG and JPEG do."""
    notes: tuple[str, ...] = ()


def finest_tiles(source: Source, pyramid: Pyramid) -> Iterator[Pictured]:
    """Cut the slide up, in the order that keeps the least of it in memory."""
    side = pyramid.tile_px
    band_px = source.width_px if source.top_down else max(1, BAND_PX // side) * side
    for left in range(0, source.width_px, band_px):
        width = min(band_px, source.width_px - left)
        for top in range(0, source.height_px, side):
            strip = source.read(left, top, width, min(side, source.height_px - top))
            for x in range(0, width, side):
                tile = Tile(pyramid.finest, (left + x) // side, top // side)
                yield tile, strip.crop((x, 0, min(x + side, width), strip.height))
            del strip  # or two strips of a wide slide would be held at once


def with_coarser_tiles(finest: Iterable[Pictured], pyramid: Pyramid) -> Iterator[Pictured]:
    """Pass tiles on, in any order, each followed by the 2 × 2 means that it completes."""
    unfinished: dict[Tile, tuple[Image.Image, int]] = {}
    half_px = pyramid.tile_px // 2
    for tile, picture in finest:
        yield tile, picture
        while tile.tier > 0:
            parent = Tile(tile.tier - 1, tile.column // 2, tile.row // 2)
            canvas, missing = unfinished.pop(parent, None) or _blank(parent, picture.mode, pyramid)
            canvas.paste(picture.reduce(2), (tile.column % 2 * half_px, tile.row % 2 * half_px))
            if missing > 1:
                unfinished[parent] = canvas, missing - 1
                break
            tile, picture = parent, canvas
            yield tile, picture


def _blank(tile: Tile, mode: str, pyramid: Pyramid) -> tuple[Image.Image, int]:
    """A canvas for a tile, and how many finer tiles lie under it."""
    columns, rows = pyramid.grids[tile.tier + 1]
    children = min(2, columns - 2 * tile.column) * min(2, rows - 2 * tile.row)
    return Image.new(mode, pyramid.tile_size_px(tile)), children
