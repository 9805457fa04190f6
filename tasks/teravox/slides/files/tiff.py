"""TIFF through tifffile: microscopes' pixel sizes, JPEG tiles, and the codecs libvips lacks."""

import re
from functools import lru_cache
from typing import Any

import numpy as np
import tifffile
from numpy.typing import NDArray

from teravox import figures
from teravox.formats import text, units
from teravox.formats.tiff import input_errors, ome_size_um
from teravox.slides.files.depth import window_note, window_of
from teravox.slides.tiling import BAND_PX, Pixels, SlideImage

# None, the three fax codes, LZW, both JPEGs, both deflates, and PackBits.
_LIBVIPS_CODECS = (1, 2, 3, 4, 5, 6, 7, 8, 32946, 32773)
_GREY_RGB_OR_YCBCR = (1, 2, 6)
_MM_IN_UNIT = {2: 25.4, 3: 10.0}
_COARSEST_SCAN_UM = 60


def pixel_size_um(file: tifffile.TiffFile) -> float | None:
    """Read the pixel size from OME, ImageJ or Aperio metadata, or else the resolution tags."""
    page = file.pages.first
    size_um = 0.0
    if "PhysicalSizeX=" in page.description:
        size_um = ome_size_um(page.description, "X")
    elif found := re.search(r"\|MPP = ([^|]+)", page.description):
        size_um = text.to_number(found[1]) or 0
    elif file.imagej_metadata and page.resolution[0]:
        unit_um = units.micrometres(str(file.imagej_metadata.get("unit")))
        size_um = 1 / page.resolution[0] * (unit_um or 0)
    if (size_um := round(size_um, 6)) > 0:
        return size_um
    return scanned_pixel_um(page.resolution[0] / _MM_IN_UNIT.get(page.resolutionunit, np.inf))


def scanned_pixel_um(pixels_per_mm: float) -> float | None:
    """Convert a resolution. Under 420 dpi it is a program's default (72, 96, 300): None."""
    return round(1000 / pixels_per_mm, 6) if pixels_per_mm * _COARSEST_SCAN_UM > 1000 else None


def notes(file: tifffile.TiffFile) -> tuple[str, ...]:
    if len(file.pages) > 1 and file.pages[1].shape == file.pages.first.shape:
        return ("it holds several planes or channels; only the first is shown",)
    return ()


def has_jpeg_tiles(page: tifffile.TiffPage) -> bool:
    """Recognise the commonest slide, which decodes here in half the time of OpenSlide."""
    return page.is_tiled and page.compression == 7 and page.photometric in _GREY_RGB_OR_YCBCR


def is_beyond_libvips(page: tifffile.TiffPage) -> bool:
    return page.compression not in _LIBVIPS_CODECS


def decoded(url: str, page: tifffile.TiffPage) -> SlideImage:
    """Read a page through tifffile, one tile or strip at a time."""
    planes, _, height_px, width_px, samples = page.shaped
    tile_height = page.tilelength or min(page.rowsperstrip, height_px)
    tile_width = page.tilewidth or width_px
    rows, columns = -(-height_px // tile_height), -(-width_px // tile_width)
    colours = 3 if planes * samples >= 3 else 1

    def segment(index: int) -> NDArray[Any]:
        page.parent.filehandle.seek(page.dataoffsets[index])
        data = page.parent.filehandle.read(page.databytecounts[index]) or None
        with input_errors(url):
            pixels, _, shape = page.decode(data, index, jpegtables=page.jpegtables)
        # A scanner leaves out tiles of bare glass, which is white in a colour picture.
        glass = 255 if colours == 3 and page.dtype == np.uint8 else 0
        return np.full(shape[1:], glass, page.dtype) if pixels is None else np.asarray(pixels[0])

    def piece(row: int, column: int) -> NDArray[Any]:
        parts = [segment((p * rows + row) * columns + column) for p in range(min(planes, colours))]
        pixels = parts[0] if len(parts) == 1 else np.dstack(parts)
        return pixels[: height_px - row * tile_height, : width_px - column * tile_width, :colours]

    every = (piece(row, column) for row in range(rows) for column in range(columns))
    window = None if page.dtype == np.uint8 else window_of(every)

    band_px = BAND_PX if page.is_tiled else width_px

    @lru_cache(maxsize=band_px // tile_width + 2)
    def shown(row: int, column: int) -> Pixels:
        return figures.grey(piece(row, column), window) if window else piece(row, column)

    def read(x: int, y: int, width: int, height: int) -> Pixels:
        box = np.empty((height, width, colours), np.uint8)
        for row in range(y // tile_height, (y + height - 1) // tile_height + 1):
            for column in range(x // tile_width, (x + width - 1) // tile_width + 1):
                top, left = row * tile_height - y, column * tile_width - x
                part = shown(row, column)[max(-top, 0) : height - top, max(-left, 0) : width - left]
                box[max(top, 0) : top + tile_height, max(left, 0) : left + tile_width] = part
        return box

    noted = (window_note(window),) if window else ()
    return SlideImage(width_px, height_px, read, band_px=band_px, notes=noted)
