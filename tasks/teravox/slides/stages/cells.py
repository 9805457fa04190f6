"""Granulometry and cell density: cells are found band by band, then summed slide by slide."""

import math
from dataclasses import dataclass
from typing import ClassVar

from teravox import rates, storage
from teravox.formats import text
from teravox.parallel import in_threads
from teravox.slides.records import CELL_REPORT, CellReport, SlideRecord
from teravox.slides.settings import CellsSettings
from teravox.slides.stages.convert import read_conversions, some_of
from teravox.slides.stages.shelf import Receipt, Shelf, recipe_of
from teravox.slides.survey import ENOUGH_PX, Survey, survey_of
from teravox.stage import Estimate, Stage
from teravox.summary import Section, Summary, Table

_BYTES_PER_BLOCK_PIXEL = 70
_PIXELS_PER_CELL = 400


@dataclass(frozen=True)
class _Subject:
    slide: SlideRecord
    survey: Survey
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

    @property
    def publishes(self) -> tuple[str, ...]:
        return ("cells",)

    @property
    def _shelf(self) -> Shelf:
        return Shelf(self.output, "cells", seal=CELL_REPORT)

    def _subjects(self) -> list[_Subject]:
        """The slides whose cells can be measured. The size of a block changes no result."""
        subjects, settings = [], self.settings.model_dump()
        for one in read_conversions(self.converted):
            if survey := survey_of(one.slide, self.settings.diameter_um[0], self.block_px):
                recipe = recipe_of(self.revision, one.recipe, one.slide.pixel_size_um, settings)
                subjects.append(_Subject(one.slide, survey, recipe))
        return subjects

    def _is_current(self, subject: _Subject) -> bool:
        return self._shelf.current(subject.slide.name, subject.recipe) is not None


def block_bytes(block_px: int, settings: CellsSettings) -> int:
    """With the halo, on the finest tier that may be chosen."""
    smallest_um, largest_um = settings.diameter_um
    halo_px = 2 * ENOUGH_PX * (4.5 * largest_um / smallest_um + 4)
    return int((block_px + 2 * halo_px) ** 2 * _BYTES_PER_BLOCK_PIXEL)


def _band_url(folder: str, subject: _Subject, band: int) -> str:
    return f"{folder}/{subject.recipe}/{band}.npz"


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
        return sum(subject.survey.bands for subject in self._subjects())

    def run(self, index: int) -> None:
        from teravox.slides.files.scanning import Scanner
        from teravox.slides.files.zoomify import TileFolder

        for subject in self._subjects():
            if index < subject.survey.bands:
                break
            index -= subject.survey.bands
        if not self._is_current(subject):
            tiles = TileFolder(self.public(f"slides/{subject.slide.name}"), subject.slide.pyramid)
            cells = Scanner(tiles, subject.survey, self.settings).band(index)
            storage.write_npz(_band_url(self.folder, subject, index), cells=cells)


class TabulateCells(_CellStage):
    kind: ClassVar[str] = "slides.tabulate_cells"

    found: str
    """The folder of `FindCells`."""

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
        return len(self._subjects())

    def run(self, index: int) -> None:
        subject = self._subjects()[index]
        if not self._is_current(subject):
            self._shelf.claim(subject.slide.name, subject.recipe)
            self._tabulate(subject)
            self._shelf.note(
                subject.slide.name, Receipt(recipe=subject.recipe, slide=subject.slide)
            )

    def _tabulate(self, subject: _Subject) -> None:
        import numpy as np

        from teravox import figures
        from teravox.slides.density import Tally

        slide, folder = subject.slide, self._shelf.folder(subject.slide.name)
        pixel_size_um = subject.survey.pixel_size_um / subject.survey.shrink
        tally = Tally((slide.width_px, slide.height_px), pixel_size_um, self.settings)
        with storage.writing(f"{folder}/cells.csv") as file:
            file.write(b"x_px,y_px,diameter_um\n")
            for band in range(subject.survey.bands):
                cells = storage.read_npz(_band_url(self.found, subject, band))["cells"]
                tally.add(*cells.T)
                np.savetxt(file, cells, "%.1f,%.1f,%.2f")
        storage.write(f"{folder}/sizes.csv", text.csv_text(tally.size_rows()).encode())
        storage.write(f"{folder}/density.csv", text.csv_text(tally.bin_rows()).encode())
        report, pictures = tally.report()
        for overlay, picture in zip(report.overlays, pictures, strict=True):
            storage.write(f"{folder}/{overlay.file}", figures.png(picture))
        storage.write_model(f"{folder}/{CELL_REPORT}", report)

    def finish(self) -> Summary:
        subjects = self._subjects()
        looked_up = in_threads(self._report, subjects, 16)
        reports = {s.slide.name: r for s, r in zip(subjects, looked_up, strict=True) if r}
        self._shelf.keep_only(reports)
        measurable = {subject.slide.name for subject in subjects}
        names = [one.slide.name for one in read_conversions(self.converted)]
        warnings = []
        if passed_over := [name for name in names if name not in measurable]:
            warnings.append(
                f"No cells were measured on {some_of(passed_over)}: the pixel size is unknown, or "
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

    def _report(self, subject: _Subject) -> CellReport | None:
        url = f"{self._shelf.folder(subject.slide.name)}/{CELL_REPORT}"
        return storage.read_model(url, CellReport) if self._is_current(subject) else None
