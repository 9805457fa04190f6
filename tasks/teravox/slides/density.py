"""From cells to maps and tables: how many there are, and how large, in each bin of a slide."""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray
from PIL import ImageColor

from teravox.arrays import Float64
from teravox.errors import InputError
from teravox.slides.records import CellReport, Overlay
from teravox.slides.settings import CellsSettings

MAX_BINS = 4_000_000
_COLOURS = ("#28135c", "#2a6f9e", "#27b08b", "#a6d94a", "#fff06b")  # lighter at every step


Row = tuple[str | int | float, ...]


class CellHistogram:
    """Counts and sizes of a slide's cells, accumulated band by band."""

    def __init__(self, size_px: tuple[int, int], pixel_size_um: float, settings: CellsSettings):
        self.bin_px = settings.bin_um / pixel_size_um
        self.pixel_size_um = pixel_size_um
        columns, rows = (math.ceil(side / self.bin_px - 1e-9) for side in size_px)
        if columns * rows > MAX_BINS:
            raise InputError(
                f"slides.cells.bin_um = {settings.bin_um:g} gives {columns:,} × {rows:,} bins, and "
                f"the limit is {MAX_BINS:,}. Choose larger bins."
            )
        self.x_edges_px = np.minimum(np.arange(columns + 1) * self.bin_px, size_px[0]) - 0.5
        self.y_edges_px = np.minimum(np.arange(rows + 1) * self.bin_px, size_px[1]) - 0.5
        self.counts = np.zeros((rows, columns))
        self.diameter_sums_um = np.zeros((rows, columns))
        self.class_edges_um = _class_edges_um(*settings.diameter_um)
        self.class_counts = np.zeros(len(self.class_edges_um) - 1, int)
        self.class_areas_um2 = np.zeros(len(self.class_counts))

    def add(self, x_px: Float64, y_px: Float64, diameters_um: Float64) -> None:
        bins = _class_of(y_px, self.y_edges_px), _class_of(x_px, self.x_edges_px)
        np.add.at(self.counts, bins, 1)
        np.add.at(self.diameter_sums_um, bins, diameters_um)
        classes = _class_of(diameters_um, self.class_edges_um)
        np.add.at(self.class_counts, classes, 1)
        np.add.at(self.class_areas_um2, classes, np.pi / 4 * diameters_um**2)

    @property
    def density_per_mm2(self) -> Float64:
        """Bins at the slide's edge count with their true, smaller area."""
        areas_px = np.outer(np.diff(self.y_edges_px), np.diff(self.x_edges_px))
        density: Float64 = self.counts / (areas_px * (self.pixel_size_um / 1000) ** 2)
        return density

    @property
    def mean_diameters_um(self) -> Float64:
        return self.diameter_sums_um / np.maximum(self.counts, 1)

    def size_rows(self) -> Iterator[Row]:
        yield "from_diameter_um", "to_diameter_um", "cells", "share_of_cell_area"
        shares = self.class_areas_um2 / (self.class_areas_um2.sum() or 1)
        edges = self.class_edges_um.tolist()
        for i, count in enumerate(self.class_counts.tolist()):
            yield edges[i], edges[i + 1], count, round(float(shares[i]), 5)

    def bin_rows(self) -> Iterator[Row]:
        yield "x_px", "y_px", "cells", "cells_per_mm2", "mean_diameter_um"
        xs, ys = (((e[1:] + e[:-1]) / 2).round(1) for e in (self.x_edges_px, self.y_edges_px))
        density, diameters = self.density_per_mm2.round(1), self.mean_diameters_um.round(2)
        for (row, column), count in np.ndenumerate(self.counts):
            mean_um = float(diameters[row, column]) if count else ""
            yield xs[column], ys[row], int(count), float(density[row, column]), mean_um

    def report(self) -> tuple[CellReport, list[NDArray[np.uint8]]]:
        """Summarise, with an RGBA image for each overlay that is transparent where no cell is."""
        maps = [
            self._overlay("density.png", "Cell density", "cells/mm²", self.density_per_mm2),
            self._overlay("diameter.png", "Mean diameter", "µm", self.mean_diameters_um),
        ]
        count = int(self.counts.sum())
        report = CellReport(
            count=count,
            mean_diameter_um=round(self.diameter_sums_um.sum() / count, 2) if count else None,
            bin_px=self.bin_px,
            columns=self.counts.shape[1],
            rows=self.counts.shape[0],
            overlays=tuple(overlay for overlay, _ in maps),
            sizes=tuple(
                zip(self.class_edges_um.tolist(), self.class_counts.tolist(), strict=False)
            ),
        )
        return report, [picture for _, picture in maps]

    def _overlay(
        self, file: str, title: str, unit: str, values: Float64
    ) -> tuple[Overlay, NDArray[np.uint8]]:
        filled = self.counts > 0
        ends = np.percentile(values[filled], (1, 99)) if filled.any() else (0, 0)
        low, high = (float(f"{end:.3g}") for end in ends)
        stops = np.linspace(low, max(high, low + 1e-6), len(_COLOURS))
        ramps = np.array([ImageColor.getrgb(colour) for colour in _COLOURS]).T
        rgba = np.dstack([*(np.interp(values, stops, ramp) for ramp in ramps), 255 * filled])
        overlay = Overlay(file=file, title=title, unit=unit, low=low, high=high, colours=_COLOURS)
        return overlay, rgba.round().astype(np.uint8)


def _class_edges_um(smallest_um: float, largest_um: float) -> Float64:
    """Choose 10 to 30 size classes of a round width: 1 µm for the default range."""
    min_step = (largest_um - smallest_um) / 30
    decade = 10.0 ** math.floor(math.log10(min_step))
    step = next(decade * m for m in (1, 2, 5, 10) if decade * m >= min_step)
    edges = np.arange(math.floor(smallest_um / step), math.ceil(largest_um / step) + 1) * step
    return edges.round(6).astype(np.float64)


def _class_of(values: Float64, edges: Float64) -> NDArray[np.intp]:
    return np.clip(np.searchsorted(edges, values, side="right") - 1, 0, len(edges) - 2)
