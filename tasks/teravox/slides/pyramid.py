"""The shape of a tile pyramid, and the names that Zoomify and Deep Zoom give its tiles."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

TILES_PER_GROUP = 256

Rounding = Literal["up", "down"]


class TileIndex(NamedTuple):
    tier: int
    column: int
    row: int


@dataclass(frozen=True)
class TilePyramid:
    """Tier 0 fits one tile; each further tier is twice as wide, and the last is the slide."""

    width_px: int
    height_px: int
    tile_px: int = 256
    rounding: Rounding = "up"
    """Of odd sizes when halved: libvips and Teravox round up, Zoomify's own converter down."""

    @cached_property
    def sizes_px(self) -> tuple[tuple[int, int], ...]:
        """Width and height of each tier."""
        sizes = [(self.width_px, self.height_px)]
        extra = 1 if self.rounding == "up" else 0
        while max(sizes[0]) > self.tile_px:
            width, height = (max(1, (side + extra) // 2) for side in sizes[0])
            sizes.insert(0, (width, height))
        return tuple(sizes)

    @cached_property
    def grids(self) -> tuple[tuple[int, int], ...]:
        """Columns and rows of each tier."""
        return tuple((-(-w // self.tile_px), -(-h // self.tile_px)) for w, h in self.sizes_px)

    @property
    def finest(self) -> int:
        return len(self.sizes_px) - 1

    @property
    def tile_count(self) -> int:
        return sum(columns * rows for columns, rows in self.grids)

    def tiles(self) -> Iterator[TileIndex]:
        for tier, (columns, rows) in enumerate(self.grids):
            for row in range(rows):
                for column in range(columns):
                    yield TileIndex(tier, column, row)

    def tile_size_px(self, tile: TileIndex) -> tuple[int, int]:
        width, height = self.sizes_px[tile.tier]
        side = self.tile_px
        return min(side, width - tile.column * side), min(side, height - tile.row * side)

    def zoomify_path(self, tile: TileIndex) -> str:
        before = sum(columns * rows for columns, rows in self.grids[: tile.tier])
        number = before + tile.row * self.grids[tile.tier][0] + tile.column
        return f"TileGroup{number // TILES_PER_GROUP}/{tile.tier}-{tile.column}-{tile.row}.jpg"

    @property
    def levels_below_tier_0(self) -> int:
        """Deep Zoom goes on halving, down to a level 0 of one pixel."""
        return (max(self.sizes_px[0]) - 1).bit_length()

    def deep_zoom_path(self, tile: TileIndex) -> str:
        return f"slide_files/{tile.tier + self.levels_below_tier_0}/{tile.column}_{tile.row}.jpeg"

    def zoomify_xml(self) -> str:
        return (
            f'<IMAGE_PROPERTIES WIDTH="{self.width_px}" HEIGHT="{self.height_px}" '
            f'NUMTILES="{self.tile_count}" NUMIMAGES="1" VERSION="1.8" '
            f'TILESIZE="{self.tile_px}" />\n'
        )

    def deep_zoom_xml(self) -> str:
        return (
            '<?xml version="1.0" encoding="UTF-8"?>\n'
            '<Image xmlns="http://schemas.microsoft.com/deepzoom/2008" Format="jpeg" Overlap="0" '
            f'TileSize="{self.tile_px}">\n'
            f'  <Size Width="{self.width_px}" Height="{self.height_px}"/>\n</Image>\n'
        )
