"""On which tier a slide's cells are measured, and in what blocks."""

import math
from dataclasses import dataclass

from teravox.slides.records import SlideRecord

SMALLEST_CELL_PX = 4
"""Across the smallest cell. A finer tier costs four times as much and finds the same cells."""
_MIN_CELL_PX = 2


@dataclass(frozen=True)
class BlockGrid:
    tier: int
    downsample: int
    """Pixels of the full-size slide along one of this tier."""
    size_px: tuple[int, int]
    pixel_size_um: float
    block_px: int

    @property
    def bands(self) -> int:
        """Rows of blocks; each is a task."""
        return math.ceil(self.size_px[1] / self.block_px)


def block_grid(slide: SlideRecord, smallest_um: float, block_px: int) -> BlockGrid | None:
    """Choose the tier; None if the pixel size is unknown or too coarse for the smallest cell."""
    if slide.pixel_size_um is None or slide.pixel_size_um * _MIN_CELL_PX > smallest_um:
        return None
    pyramid = slide.pyramid
    spare = math.floor(math.log2(smallest_um / SMALLEST_CELL_PX / slide.pixel_size_um))
    halvings = min(max(spare, 0), pyramid.finest)
    tier, downsample = pyramid.finest - halvings, 2**halvings
    return BlockGrid(
        tier, downsample, pyramid.sizes_px[tier], slide.pixel_size_um * downsample, block_px
    )
