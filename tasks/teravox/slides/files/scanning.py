"""Finding the cells of a published slide, one block at a time."""

import math
from dataclasses import dataclass

import numpy as np

from teravox.slides.files.zoomify import TileFolder
from teravox.slides.granulometry import Cells, Sieve, find_cells
from teravox.slides.settings import CellsSettings
from teravox.slides.survey import Survey


@dataclass(frozen=True)
class Scanner:
    folder: TileFolder
    survey: Survey
    settings: CellsSettings

    def cells_are_dark(self) -> bool:
        """Most of a slide is ground, so a bright slide has dark cells."""
        if self.settings.appearance != "auto":
            return self.settings.appearance == "dark"
        pyramid = self.folder.pyramid
        overview = self.folder.read(0, 0, 0, *pyramid.sizes_px[0]).convert("L")
        return bool(np.median(np.asarray(overview)) > 80)

    def band(self, index: int) -> Cells:
        """x and y in pixels of the full-size slide, and the diameter in µm."""
        survey, dark = self.survey, self.cells_are_dark()
        columns = math.ceil(survey.size_px[0] / survey.block_px)
        cells = np.concatenate([self._block(index, column, dark) for column in range(columns)])
        cells[:, :2] = (cells[:, :2] + 0.5) * survey.shrink - 0.5
        cells[:, 2] *= survey.pixel_size_um
        return cells

    def _block(self, row: int, column: int, dark: bool) -> Cells:
        survey = self.survey
        smallest_px, largest_px = (d / survey.pixel_size_um for d in self.settings.diameter_um)
        sieve = Sieve(smallest_px, largest_px, self.settings.min_contrast)
        start = np.array([column, row]) * survey.block_px
        low = np.maximum(start - sieve.halo_px, 0)
        high = np.minimum(start + survey.block_px + sieve.halo_px, survey.size_px)
        picture = self.folder.read(survey.tier, *low.tolist(), *(high - low).tolist())
        # A dye absorbs in one channel or glows in one, so the strongest channel shows it best.
        red, green, blue = (np.asarray(channel) for channel in picture.split())
        if dark:
            stain = 255 - np.minimum(np.minimum(red, green), blue)
        else:
            stain = np.maximum(np.maximum(red, green), blue)
        x, y = (start - low).tolist()
        core = slice(y, y + survey.block_px), slice(x, x + survey.block_px)
        cells = find_cells((stain / 255).astype(np.float32), sieve, core)
        cells[:, :2] += low
        return cells
