"""All tiers of a pyramid from one pass over the slide."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from teravox.slides.pyramid import TileIndex, TilePyramid

BAND_PX = 4096
"""How wide a piece is read at once. A decoder's cache then holds what two rows of tiles share."""

Pixels = NDArray[np.uint8]
"""Row, column and channel: one for grey, or three."""
TilePixels = tuple[TileIndex, Pixels]


@dataclass(frozen=True)
class SlideImage:
    """An open slide."""

    width_px: int
    height_px: int
    pixels: Callable[[int, int, int, int], Pixels]
    """Gives the box at x, y, width, height."""
    pixel_size_um: float | None = None
    band_px: int = BAND_PX
    """The width that is best read at once: all of it for PNG and JPEG, which decode in rows."""
    notes: tuple[str, ...] = ()

    def read(self, x: int, y: int, width: int, height: int) -> Image.Image:
        box = self.pixels(x, y, width, height)
        return Image.fromarray(box if box.shape[2] == 3 else box[..., 0])


def finest_tiles(source: SlideImage, pyramid: TilePyramid) -> Iterator[TilePixels]:
    """Cut the slide into tiles, in the order that keeps the least of it in memory."""
    side = pyramid.tile_px
    band_px = -(-source.band_px // side) * side
    for left in range(0, source.width_px, band_px):
        width = min(band_px, source.width_px - left)
        for top in range(0, source.height_px, side):
            strip = source.pixels(left, top, width, min(side, source.height_px - top))
            for x in range(0, width, side):
                tile = TileIndex(pyramid.finest, (left + x) // side, top // side)
                yield tile, strip[:, x : x + side]


def halved(pixels: Pixels) -> Pixels:
    """Average 2 × 2 pixels, rounding. An odd last row or column is repeated."""
    height, width, channels = pixels.shape
    if height % 2 or width % 2:
        return halved(np.pad(pixels, ((0, height % 2), (0, width % 2), (0, 0)), "edge"))
    # NumPy is quick only along long runs of memory. So every pixel is added to its right
    # neighbour, and every other sum is then picked as one item of `channels` bytes.
    rows = np.add(pixels[0::2], pixels[1::2], dtype=np.uint16).ravel()
    sums = rows[:-channels] + rows[channels:]
    sums += 2
    sums >>= 2
    picked = sums.astype(np.uint8).view(f"V{channels}")[::2].copy()
    return picked.view(np.uint8).reshape(height // 2, width // 2, channels)


def with_coarser_tiles(finest: Iterable[TilePixels], pyramid: TilePyramid) -> Iterator[TilePixels]:
    """Pass tiles on, in any order, each followed by the coarser ones that it completes."""
    unfinished: dict[TileIndex, tuple[Pixels, int]] = {}
    half_px = pyramid.tile_px // 2
    for tile, pixels in finest:
        yield tile, pixels
        while tile.tier > 0:
            parent = TileIndex(tile.tier - 1, tile.column // 2, tile.row // 2)
            begun = unfinished.pop(parent, None)
            canvas, missing = begun or _empty_tile(parent, pixels, pyramid)
            x, y = tile.column % 2 * half_px, tile.row % 2 * half_px
            canvas[y : y + half_px, x : x + half_px] = halved(pixels)
            if missing > 1:
                unfinished[parent] = canvas, missing - 1
                break
            tile, pixels = parent, canvas
            yield tile, pixels


def _empty_tile(tile: TileIndex, like: Pixels, pyramid: TilePyramid) -> tuple[Pixels, int]:
    """Allocate a tile's pixels, and count its children in the next finer tier."""
    columns, rows = pyramid.grids[tile.tier + 1]
    children = min(2, columns - 2 * tile.column) * min(2, rows - 2 * tile.row)
    width, height = pyramid.tile_size_px(tile)
    return np.empty((height, width, like.shape[2]), np.uint8), children
