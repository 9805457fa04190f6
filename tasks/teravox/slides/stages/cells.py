"""Granulometry and cell density: cells are found band by band, then summed slide by slide."""

import math
from dataclasses import dataclass
from typing import ClassVar

from teravox import rates, storage
from teravox.formats import text
from teravox.parallel import in_threads
from teravox.slides.blocks import SMALLEST_CELL_PX, BlockGrid, block_grid
from teravox.slides.records import CELL_REPORT, CellReport, SlideRecord
from teravox.slides.settings import CellsSettings
from teravox.slides.stages.convert import read_conversions
from teravox.slides.stages.folders import FolderDetails, SlideFolder, input_hash
from teravox.stage import Estimate, Stage, Unkeyed
from teravox.storage import journal
from teravox.summary import Section, Summary, Table, abbreviated

_BYTES_PER_BLOCK_PIXEL = 70
_PIXELS_PER_CELL = 400


@dataclass(frozen=True)
class _SlideToMeasure:
    slide: SlideRecord
    grid: BlockGrid
    recipe: str


class _CellStage(Stage):
    fails_alone: ClassVar[bool] = True
    incremental: ClassVar[bool] = True

    converted: str
    """The folder of `ConvertSlides`."""
    settings: CellsSettings
    block_px: int
    pixels: tuple[int, ...]
    """For estimates: of each slide, at the tier that will be read."""

    def _folder(self, name: str) -> SlideFolder:
        return SlideFolder(self, f"public/cells/{name}")

    def _slides(self) -> list[_SlideToMeasure]:
        """List the slides whose cells can be measured. The block size changes no result."""
        items, settings = [], self.settings.model_dump()
        for one in read_conversions(self.converted):
            if grid := block_grid(one.slide, self.settings.diameter_um[0], self.block_px):
                recipe = input_hash(self.revision, one.recipe, one.slide.pixel_size_um, settings)
                items.append(_SlideToMeasure(one.slide, grid, recipe))
        return items

    def _is_current(self, item: _SlideToMeasure) -> bool:
        return self._folder(item.slide.name).current(item.recipe) is not None


def block_bytes(block_px: int, settings: CellsSettings) -> int:
    """Estimate a block's memory with its halo, on the finest tier that may be chosen."""
    smallest_um, largest_um = settings.diameter_um
    halo_px = 2 * SMALLEST_CELL_PX * (4.5 * largest_um / smallest_um + 4)
    return int((block_px + 2 * halo_px) ** 2 * _BYTES_PER_BLOCK_PIXEL)


def _band_url(folder: str, item: _SlideToMeasure, band: int) -> str:
    return f"{folder}/{item.recipe}/{band}.npz"


class FindCells(_CellStage):
    kind: ClassVar[str] = "slides.find_cells"

    def estimate(self) -> Estimate:
        tasks = sum(math.ceil(math.sqrt(pixels) / self.block_px) for pixels in self.pixels)
        tiles = math.ceil(1.5 * sum(self.pixels) / 256**2)
        return Estimate(
            tasks=tasks,
            memory_bytes=block_bytes(self.block_px, self.settings),
            cpu_seconds=sum(self.pixels) * rates.CELL_PIXEL,
            read_bytes=tiles * 12_000,
            written_bytes=24 * sum(self.pixels) // _PIXELS_PER_CELL,
            reads=tiles,
            writes=tasks,
        )

    def begin(self) -> int:
        return sum(item.grid.bands for item in self._slides())

    def run(self, index: int) -> None:
        from teravox.slides.files.detection import CellDetector
        from teravox.slides.files.zoomify import TileFolder

        for item in self._slides():
            if index < item.grid.bands:
                break
            index -= item.grid.bands
        if not self._is_current(item):
            tiles = TileFolder(self.live(f"slides/{item.slide.name}"), item.slide.pyramid)
            cells = CellDetector(tiles, item.grid, self.settings).band(index)
            storage.write_npz(_band_url(self.folder, item, index), cells=cells)


class TabulateCells(_CellStage):
    kind: ClassVar[str] = "slides.tabulate_cells"

    found: str
    """The folder of `FindCells`."""
    names: Unkeyed[tuple[str, ...]] = ()
    """Of the slides, on which `converted` depends already."""

    @property
    def items(self) -> dict[str, str]:
        return {self._folder(name).part: "" for name in self.names}

    def estimate(self) -> Estimate:
        cells = sum(self.pixels) // _PIXELS_PER_CELL
        return Estimate(
            tasks=len(self.pixels),
            memory_bytes=50 * 10**6 + min(max(self.pixels) // 10, 400 * 10**6),
            cpu_seconds=cells * rates.DENSITY_CELL,
            read_bytes=24 * cells,
            written_bytes=24 * cells,
            reads=len(self.pixels),
            writes=8 * len(self.pixels),
        )

    def begin(self) -> int:
        return len(self._slides())

    def run(self, index: int) -> None:
        item = self._slides()[index]
        folder = self._folder(item.slide.name)
        with folder.scratch() as scratch:
            if (record := folder.current(item.recipe)) is None:
                record = folder.new_record(item.recipe, FolderDetails(slide=item.slide))
                with journal.kept(scratch):
                    self._tabulate(item, scratch.url)
            folder.replace(scratch, record)

    def _tabulate(self, item: _SlideToMeasure, folder: str) -> None:
        import numpy as np

        from teravox import figures
        from teravox.slides.density import CellHistogram

        slide = item.slide
        pixel_size_um = item.grid.pixel_size_um / item.grid.downsample
        histogram = CellHistogram((slide.width_px, slide.height_px), pixel_size_um, self.settings)
        with storage.writing(f"{folder}/cells.csv") as file:
            file.write(b"x_px,y_px,diameter_um\n")
            for band in range(item.grid.bands):
                cells = storage.read_npz(_band_url(self.found, item, band))["cells"]
                histogram.add(*cells.T)
                np.savetxt(file, cells, "%.1f,%.1f,%.2f")
        storage.write(f"{folder}/sizes.csv", text.csv_text(histogram.size_rows()).encode())
        storage.write(f"{folder}/density.csv", text.csv_text(histogram.bin_rows()).encode())
        report, pictures = histogram.report()
        for overlay, picture in zip(report.overlays, pictures, strict=True):
            storage.write(f"{folder}/{overlay.file}", figures.png(picture))
        storage.write_model(f"{folder}/{CELL_REPORT}", report)

    def finish(self) -> Summary:
        items = self._slides()
        looked_up = in_threads(self._report, items, 16)
        reports = {s.slide.name: r for s, r in zip(items, looked_up, strict=True) if r}
        measurable = {item.slide.name for item in items}
        names = [one.slide.name for one in read_conversions(self.converted)]
        for name in {*names} - measurable:
            self._folder(name).take_down()
        warnings = []
        if skipped := [name for name in names if name not in measurable]:
            warnings.append(
                f"No cells were measured on {abbreviated(skipped)}: the pixel size is unknown, or "
                "over half the smallest of slides.cells.diameter_um."
            )
        rows = tuple((name, r.count, r.mean_diameter_um or "") for name, r in reports.items())
        table = Table(columns=("Slide", "Cells", "Mean diameter (µm)"), rows=rows)
        numbers = {
            n: r.model_dump(include={"count", "mean_diameter_um"}) for n, r in reports.items()
        }
        return Summary(
            result={"cells": numbers},
            sections=(Section(title="Cells", parts=(table,)),) if rows else (),
            warnings=tuple(warnings),
        )

    def _report(self, item: _SlideToMeasure) -> CellReport | None:
        url = f"{self._folder(item.slide.name).url}/{CELL_REPORT}"
        return storage.read_model(url, CellReport) if self._is_current(item) else None
