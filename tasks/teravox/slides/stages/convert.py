"""Slides to pyramids, one task a slide."""

import math
from typing import ClassVar, Literal

from teravox import rates, storage
from teravox.checks import Check
from teravox.frozen import Frozen
from teravox.parallel import in_threads
from teravox.slides import checks
from teravox.slides.records import (
    SERIES,
    SLIDE_RECORD,
    THUMBNAIL,
    SlideIndex,
    SlideRecord,
)
from teravox.slides.stages.folders import FolderDetails, SlideFolder, input_hash
from teravox.stage import Estimate, Stage
from teravox.storage import journal
from teravox.storage.parts import PartRecord
from teravox.summary import Figure, Section, Summary, Table, abbreviated

_BYTES_PER_TILE = 8000
_PICTURES_IN_REPORT = 6
_TILES_PER_PIXEL = 4 / 3 / 256**2


class SlideInput(Frozen):
    name: str
    url: str
    fingerprint: str
    is_zoomify: bool
    size_bytes: int
    pixels: int
    """Guessed from the file's size: planning opens no slide, so that a bad one fails alone."""

    @property
    def width_px(self) -> int:
        """A guess too, on the wide side."""
        return math.isqrt(2 * self.pixels)


class Converted(Frozen):
    """A slide that was published, for the stages that follow."""

    recipe: str
    slide: SlideRecord


class Conversions(Frozen):
    format_version: Literal[1] = 1
    slides: tuple[Converted, ...]


def read_conversions(folder: str) -> tuple[Converted, ...]:
    return storage.read_model(f"{folder}/conversions.json", Conversions).slides


class ConvertSlides(Stage):
    kind: ClassVar[str] = "slides.convert"
    fails_alone: ClassVar[bool] = True
    incremental: ClassVar[bool] = True
    kept: ClassVar[bool] = True
    has_checks: ClassVar[bool] = True

    slides: tuple[SlideInput, ...]
    pixel_size_um: float | None
    quality: int
    deep_zoom: bool
    strict: bool = False
    """Slides are published one by one, so each task holds back its own if that is blank."""

    @property
    def title(self) -> str:
        return "convert slides"

    @property
    def publishes(self) -> tuple[str, ...]:
        return (SERIES,)

    @property
    def items(self) -> dict[str, str]:
        return {self._folder(given.name).part: self._recipe(given) for given in self.slides}

    def _folder(self, name: str) -> SlideFolder:
        return SlideFolder(self, f"public/slides/{name}")

    def _recipe(self, given: SlideInput) -> str:
        return input_hash(self.revision, given.fingerprint, self.quality, self.deep_zoom)

    def estimate(self) -> Estimate:
        pixels = sum(given.pixels for given in self.slides)
        writes = math.ceil(pixels * _TILES_PER_PIXEL) * (1 + self.deep_zoom) + 5 * len(self.slides)
        # At worst whole rows: two strips, libvips' own lines, and the coarser tiers.
        strips_bytes = max(given.width_px for given in self.slides) * 256 * 17
        return Estimate(
            tasks=len(self.slides),
            memory_bytes=60 * 10**6 + min(strips_bytes, 500 * 10**6),
            cpu_seconds=pixels * rates.SLIDE_PIXEL,
            read_bytes=sum(given.size_bytes for given in self.slides),
            written_bytes=writes * _BYTES_PER_TILE,
            reads=sum(1 + given.size_bytes // 2**24 for given in self.slides),
            writes=writes,
        )

    def run(self, index: int) -> None:
        given = self.slides[index]
        folder, recipe = self._folder(given.name), self._recipe(given)
        record = folder.current(recipe)
        with folder.scratch() as scratch:
            is_new = record is None
            with journal.kept(scratch):
                record = record or folder.new_record(recipe, self._convert(given, scratch.url))
                storage.write_model(f"{scratch.url}/{SLIDE_RECORD}", self._published(record))
            is_held = self.strict and is_new
            thumbnail = storage.read(f"{scratch.url}/{THUMBNAIL}") if is_held else b""
            if is_held and checks.grey_span(thumbnail) < checks.LEAST_GREYS:
                storage.write(self._withheld_url(given), thumbnail)
            else:
                folder.replace(scratch, record)

    def _withheld_url(self, given: SlideInput) -> str:
        return f"{self.folder}/withheld/{given.name}.jpg"

    def _convert(self, given: SlideInput, url: str) -> FolderDetails:
        from teravox.slides.files.sources import open_slide
        from teravox.slides.files.writing import PyramidWriter
        from teravox.slides.files.zoomify import TileFolder, recorded_pixel_size_um

        writer = PyramidWriter(url, self.quality, self.deep_zoom)
        notes: tuple[str, ...] = ()
        if given.is_zoomify:
            pyramid = writer.adopt(TileFolder.open(given.url))
            pixel_size_um = recorded_pixel_size_um(given.url)
        else:
            with open_slide(given.url) as source:
                pyramid = writer.convert(source)
            pixel_size_um, notes = source.pixel_size_um, source.notes
        slide = SlideRecord.of(given.name, pyramid, pixel_size_um)
        return FolderDetails(slide=slide, notes=notes)

    def _published(self, record: PartRecord) -> SlideRecord:
        """Apply the job's pixel size. This comes last, so that changing it remakes no tile."""
        slide = FolderDetails.model_validate(record.details).slide
        return slide.model_copy(update={"pixel_size_um": self.pixel_size_um or slide.pixel_size_um})

    def finish(self) -> Summary:
        def look_up(given: SlideInput) -> tuple[Converted, tuple[str, ...]] | None:
            folder = self._folder(given.name)
            record = folder.published()
            if not record or (
                record.authors != (self._recipe(given),) and not folder.is_intact(record)
            ):
                return None
            converted = Converted(recipe=record.authors[0], slide=self._published(record))
            return converted, FolderDetails.model_validate(record.details).notes

        done, failed, warnings = [], [], []
        looked_up = in_threads(look_up, self.slides, storage.transfer_threads(self.output))
        for given, found in zip(self.slides, looked_up, strict=True):
            if found is None or found[0].recipe != self._recipe(given):
                failed.append(given.name)
                outcome = "its earlier version stays" if found else "is left out"
                warnings.append(f"Slide {given.name} could not be converted and {outcome}.")
            if found:
                done.append(found[0])
                warnings += [f"Slide {given.name}: {note}." for note in found[1]]
        slides = tuple(converted.slide for converted in done)
        storage.write_model(f"{self.folder}/conversions.json", Conversions(slides=tuple(done)))
        storage.write_model(self.public(SERIES), SlideIndex(slides=slides))
        if unscaled := [slide.name for slide in slides if slide.pixel_size_um is None]:
            warnings.append(
                f"The pixel size is unknown for {abbreviated(unscaled)}. Set slides.pixel_size_um "
                "to measure in µm."
            )
        published = {s.name: s.model_dump(exclude={"format_version", "name"}) for s in slides}
        return Summary(
            result={"slides": {"published": published, "failed": failed}},
            sections=(self._section(slides),) if slides else (),
            warnings=tuple(warnings),
            checks=self._checks(failed),
        )

    def _checks(self, unpublished: list[str]) -> tuple[Check, Check]:
        thumbnails = {
            one.name: self._withheld_url(one)
            if one.name in unpublished
            else f"{self._folder(one.name).url}/{THUMBNAIL}"
            for one in self.slides
        }
        failed = [name for name in unpublished if not storage.exists(thumbnails[name])]
        names = [name for name in thumbnails if name not in failed]

        def span(name: str) -> int:
            return checks.grey_span(storage.read(thumbnails[name]))

        found = in_threads(span, names, storage.transfer_threads(self.output))
        spans = dict(zip(names, found, strict=True))
        if (contrast := checks.contrast(spans)).failed:
            faintest = min(names, key=spans.__getitem__)
            storage.copy(thumbnails[faintest], f"{self.folder}/blank.jpg")
            contrast = contrast.showing("blank.jpg", f"All of slide {faintest}")
        return checks.conversion(failed), contrast

    def _section(self, slides: tuple[SlideRecord, ...]) -> Section:
        rows = tuple(
            (s.name, f"{s.width_px:,} × {s.height_px:,}", s.pixel_size_um or "unknown")
            for s in slides
        )
        figures = []
        for i, slide in enumerate(slides[:: math.ceil(len(slides) / _PICTURES_IN_REPORT)]):
            storage.copy(f"{self._folder(slide.name).url}/{THUMBNAIL}", f"{self.folder}/{i}.jpg")
            figures.append(Figure(file=f"{i}.jpg", caption=slide.name))
        advice = "To zoom into the slides and label them, run: teravox serve JOB"
        table = Table(columns=("Slide", "Pixels", "Pixel size (µm)"), rows=rows)
        return Section(title="Slides", parts=(advice, table, *figures))
