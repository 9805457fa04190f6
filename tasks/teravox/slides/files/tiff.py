"""TIFF through tifffile: microscopes' pixel sizes, JPEG tiles, and the codecs libvips lacks."""

import html
import re
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from numpy.typing import NDArray

from teravox import figures
from teravox.formats import text
from teravox.slides.files.depth import window_note, window_of
from teravox.slides.tiling import BAND_PX, Pixels, Source

_MAGIC = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
# None, the three fax codes, LZW, both JPEGs, both deflates, and PackBits.
_LIBVIPS_CODECS = (1, 2, 3, 4, 5, 6, 7, 8, 32946, 32773)
_GREY_RGB_OR_YCBCR = (1, 2, 6)
_MM_IN_UNIT = {2: 25.4, 3: 10.0}
_COARSEST_SCAN_UM = 60
_UM_IN = {
    "nm": 1e-3,
    "um": 1,
    "µm": 1,
    "μm": 1,
    "\\u00b5m": 1,
    "micron": 1,
    "microns": 1,
    "mm": 1e3,
}


class DamagedError(Exception):
    """The file is a TIFF, but not a whole one."""


@contextmanager
def reporting_damage() -> Iterator[None]:
    """tifffile and its codecs have no common error."""
    try:
        yield
    except (ValueError, LookupError, RuntimeError, struct.error) as error:
        raise DamagedError(error) from error


def is_tiff(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) in _MAGIC


def whole_first_page(file: tifffile.TiffFile) -> tifffile.TiffPage:
    """Every page is checked: a file that has lost its end is a failed copy, whatever is left."""
    handle, layout = file.filehandle, file.tiff
    for page in file.pages:
        needed = max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=True)))
        if needed > handle.size:
            raise DamagedError(f"it has {handle.size:,} bytes of at least {needed:,}")
    handle.seek(file.pages.next_page_offset or 0)
    (next_page,) = struct.unpack(layout.offsetformat, handle.read(layout.offsetsize))
    if not file.pages or next_page >= handle.size:
        raise DamagedError("a table of its contents lies beyond its end")
    return file.pages.first


def pixel_size_um(file: tifffile.TiffFile) -> float | None:
    """From OME, ImageJ or Aperio, or else from the plain resolution tags."""
    page = file.pages.first
    size, unit = None, "um"
    if found := re.search(r'PhysicalSizeX="([^"]+)"|\|MPP = ([^|]+)', page.description):
        size = text.to_number(found[1] or found[2])
        if named := re.search(r'PhysicalSizeXUnit="([^"]+)"', page.description):
            unit = html.unescape(named[1])
    elif file.imagej_metadata and page.resolution[0]:
        size, unit = 1 / page.resolution[0], str(file.imagej_metadata.get("unit"))
    size_um = round((size or 0) * _UM_IN.get(unit.lower(), 0), 6)
    if size_um > 0:
        return size_um
    return scanned_pixel_um(page.resolution[0] / _MM_IN_UNIT.get(page.resolutionunit, np.inf))


def scanned_pixel_um(pixels_per_mm: float) -> float | None:
    """Coarser than 420 dpi is a drawing program's default (72, 96, 300), not a measurement."""
    return round(1000 / pixels_per_mm, 6) if pixels_per_mm * _COARSEST_SCAN_UM > 1000 else None


def notes(file: tifffile.TiffFile) -> tuple[str, ...]:
    if len(file.pages) > 1 and file.pages[1].shape == file.pages.first.shape:
        return ("it holds several planes or channels; only the first is shown",)
    return ()


def has_jpeg_tiles(page: tifffile.TiffPage) -> bool:
    """The commonest slide of all, which decodes here in half the time that OpenSlide takes."""
    return page.is_tiled and page.compression == 7 and page.photometric in _GREY_RGB_OR_YCBCR


def is_beyond_libvips(page: tifffile.TiffPage) -> bool:
    return page.compression not in _LIBVIPS_CODECS


def decoded(page: tifffile.TiffPage) -> Source:
    """Through tifffile, one tile or strip at a time."""
    planes, _, height_px, width_px, samples = page.shaped
    tall = page.tilelength or min(page.rowsperstrip, height_px)
    wide = page.tilewidth or width_px
    rows, columns = -(-height_px // tall), -(-width_px // wide)
    colours = 3 if planes * samples >= 3 else 1

    def segment(index: int) -> NDArray[Any]:
        page.parent.filehandle.seek(page.dataoffsets[index])
        data = page.parent.filehandle.read(page.databytecounts[index]) or None
        with reporting_damage():
            pixels, _, shape = page.decode(data, index, jpegtables=page.jpegtables)
        # A scanner leaves out tiles of bare glass, which is white in a colour picture.
        glass = 255 if colours == 3 and page.dtype == np.uint8 else 0
        return np.full(shape[1:], glass, page.dtype) if pixels is None else np.asarray(pixels[0])

    def piece(row: int, column: int) -> NDArray[Any]:
        parts = [segment((p * rows + row) * columns + column) for p in range(min(planes, colours))]
        pixels = parts[0] if len(parts) == 1 else np.dstack(parts)
        return pixels[: height_px - row * tall, : width_px - column * wide, :colours]

    every = (piece(row, column) for row in range(rows) for column in range(columns))
    window = None if page.dtype == np.uint8 else window_of(every)

    band_px = BAND_PX if page.is_tiled else width_px

    @lru_cache(maxsize=band_px // wide + 2)
    def shown(row: int, column: int) -> Pixels:
        return figures.grey(piece(row, column), window) if window else piece(row, column)

    def read(x: int, y: int, width: int, height: int) -> Pixels:
        box = np.empty((height, width, colours), np.uint8)
        for row in range(y // tall, (y + height - 1) // tall + 1):
            for column in range(x // wide, (x + width - 1) // wide + 1):
                top, left = row * tall - y, column * wide - x
                part = shown(row, column)[max(-top, 0) : height - top, max(-left, 0) : width - left]
                box[max(top, 0) : top + tall, max(left, 0) : left + wide] = part
        return box

    noted = (window_note(window),) if window else ()
    return Source(width_px, height_px, read, band_px=band_px, notes=noted)
