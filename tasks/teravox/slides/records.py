"""What is published beside the tiles, for the portal and for other programs."""

import re
from dataclasses import asdict
from typing import Annotated, Self

from pydantic import AfterValidator, PositiveFloat, PositiveInt

from teravox.frozen import Frozen, Versioned
from teravox.slides.pyramid import Rounding, TilePyramid

PROPERTIES = "ImageProperties.xml"
THUMBNAIL = "thumbnail.jpeg"
SLIDE_RECORD = "slide.json"
SERIES = "slides.json"
CELL_REPORT = "cells.json"


def _one_folder(name: str) -> str:
    if not re.fullmatch(r"[^/\x00]+", name) or name in (".", ".."):
        raise ValueError(f"{name!r} is not the name of a folder")
    return name


class SlideRecord(Versioned):
    """`slides/<name>/slide.json`."""

    name: Annotated[str, AfterValidator(_one_folder)]
    width_px: PositiveInt
    height_px: PositiveInt
    tile_px: PositiveInt = 256
    rounding: Rounding = "up"
    pixel_size_um: PositiveFloat | None = None

    @classmethod
    def of(cls, name: str, pyramid: TilePyramid, pixel_size_um: float | None) -> Self:
        return cls(name=name, pixel_size_um=pixel_size_um, **asdict(pyramid))

    @property
    def pyramid(self) -> TilePyramid:
        return TilePyramid(self.width_px, self.height_px, self.tile_px, self.rounding)


class SlideIndex(Versioned):
    """`slides.json`: the slides that were published, in the order of the job's files."""

    slides: tuple[SlideRecord, ...]


class Overlay(Frozen):
    """A PNG with one pixel for each bin, coloured from `low` to `high`."""

    file: str
    title: str
    unit: str
    low: float
    high: float
    colours: tuple[str, ...]


class CellReport(Versioned):
    """`cells/<name>/cells.json`."""

    count: int
    mean_diameter_um: float | None
    bin_px: float
    columns: int
    rows: int
    overlays: tuple[Overlay, ...]
    sizes: tuple[tuple[float, int], ...]
    """The granulometry: the lower edge of each class of diameters in µm, and its cells."""
