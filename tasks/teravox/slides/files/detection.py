"""Finding the cells of a published slide, one block at a time."""

import math
from dataclasses import dataclass

import numpy as np

from teravox.slides.blocks import BlockGrid
from teravox.slides.files.zoomify import TileFolder
from teravox.slides.granulometry import CellCriteria, Cells, find_cells
from teravox.slides.settings import CellsSettings


@dataclass(frozen=True)
class CellDetector:
    folder: TileFolder
    grid: BlockGrid
    settings: CellsSettings

    def cells_are_dark(self) -> bool:
        """Tell the polarity. Most of a slide is background, so a bright slide has dark cells."""
        if self.settings.appearance != "auto":
            return self.settings.appearance == "dark"
        pyramid = self.folder.pyramid
        overview = self.folder.read(0, 0, 0, *pyramid.sizes_px[0]).convert("L")
        return bool(np.median(np.asarray(overview)) > 80)

    def band(self, index: int) -> Cells:
        """Detect a band's cells: x and y in full-size pixels, and the diameter in µm."""
        grid, dark = self.grid, self.cells_are_dark()
        columns = math.ceil(grid.size_px[0] / grid.block_px)
        cells = np.concatenate([self._block(index, column, dark) for column in range(columns)])
        cells[:, :2] = (cells[:, :2] + 0.5) * grid.downsample - 0.5
        cells[:, 2] *= grid.pixel_size_um
        return cells

    def _block(self, row: int, column: int, dark: bool) -> Cells:
        grid = self.grid
        smallest_px, largest_px = (d / grid.pixel_size_um for d in self.settings.diameter_um)
        criteria = CellCriteria(smallest_px, largest_px, self.settings.min_contrast)
        start = np.array([column, row]) * grid.block_px
        low = np.maximum(start - criteria.halo_px, 0)
        high = np.minimum(start + grid.block_px + criteria.halo_px, grid.size_px)
        picture = self.folder.read(grid.tier, *low.tolist(), *(high - low).tolist())
        # A dye absorbs in one channel or glows in one, so the strongest channel shows it best.
        red, green, blue = (np.asarray(channel) for channel in picture.split())
        if dark:
            stain = 255 - np.minimum(np.minimum(red, green), blue)
        else:
            stain = np.maximum(np.maximum(red, green), blue)
        x, y = (start - low).tolist()
        core = slice(y, y + grid.block_px), slice(x, x + grid.block_px)
        cells = find_cells((stain / 255).astype(np.float32), criteria, core)
        cells[:, :2] += low
        return cells
