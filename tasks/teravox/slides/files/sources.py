"""Opening a slide of any format. Only the scan is read: a label or macro may show a name."""

import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
import openslide
import pyvips
import tifffile
from PIL import Image

from teravox import storage, urls
from teravox.errors import InputError
from teravox.formats import text
from teravox.formats.tiff import MAGIC, check_complete, input_errors
from teravox.slides.files import tiff
from teravox.slides.files.depth import to_eight_bits
from teravox.slides.files.finding import companions
from teravox.slides.tiling import BAND_PX, Pixels, SlideImage

_ROWS_AT_ONCE = 16
"""libvips keeps several times what is asked for, at each step of its pipeline."""


@contextmanager
def open_slide(url: str) -> Iterator[SlideImage]:
    """Open a slide. Any decoder's error, now or while reading, becomes an `InputError`."""
    with _on_disk(url) as path, ExitStack() as stack:
        try:
            yield _open_by_format(url, path, stack)
        except (openslide.OpenSlideError, pyvips.Error) as error:
            lines = (line.strip() for line in str(error).replace(str(path), path.name).splitlines())
            reason = "; ".join(dict.fromkeys(filter(None, lines)))[:300]
            raise InputError(
                f"{url} is cut off, damaged or not a slide ({reason}). Copy or export it again."
            ) from error


@contextmanager
def _on_disk(url: str) -> Iterator[Path]:
    files = [url]
    for part in companions(url):
        files += [entry.url for entry in storage.walk(part)] or [part]
    if urls.is_local(url):
        for file in files:
            storage.opening(file)
        yield Path(url)
        return
    with tempfile.TemporaryDirectory(prefix="teravox-") as scratch:
        for file in files:
            target = scratch + file.removeprefix(urls.parent(url))
            if urls.is_within(target, scratch):
                storage.copy(file, target)
        yield Path(scratch, urls.name(url))


def _open_by_format(url: str, path: Path, stack: ExitStack) -> SlideImage:
    vendor = openslide.OpenSlide.detect_format(path)
    if vendor not in (None, "generic-tiff", "aperio"):
        return _through_openslide(stack.enter_context(openslide.OpenSlide(path)))
    if not storage.read(str(path), 0, 4).startswith(MAGIC):
        return _through_vips(path, top_down=True)
    with input_errors(url):
        file = stack.enter_context(tifffile.TiffFile(path))
        page = file.pages.first
        check_complete(file, file.pages)  # A slide without its label is a failed copy too.
        pixel_size_um, notes = tiff.pixel_size_um(file), tiff.notes(file)
    if vendor == "aperio" and not tiff.has_jpeg_tiles(page):
        return _through_openslide(stack.enter_context(openslide.OpenSlide(path)))
    if tiff.has_jpeg_tiles(page) or tiff.is_beyond_libvips(page):
        source = tiff.decoded(url, page)
    else:
        source = _through_vips(path, top_down=not page.is_tiled)
    return replace(source, pixel_size_um=pixel_size_um, notes=source.notes + notes)


def _through_openslide(slide: openslide.OpenSlide) -> SlideImage:
    properties = slide.properties
    background = f"#{properties.get('openslide.background-color', 'ffffff')}"
    # MIRAX and Leica place the scan somewhere on a canvas the size of the glass.
    left, top = (int(properties.get(f"openslide.bounds-{axis}", 0)) for axis in "xy")
    width_px = int(properties.get("openslide.bounds-width", slide.dimensions[0]))
    height_px = int(properties.get("openslide.bounds-height", slide.dimensions[1]))

    def read(x: int, y: int, width: int, height: int) -> Pixels:
        scanned = slide.read_region((left + x, top + y), 0, (width, height))
        picture = Image.new("RGB", scanned.size, background)
        picture.paste(scanned, mask=scanned)
        return np.asarray(picture)

    pixel_size_um = text.to_number(properties.get("openslide.mpp-x", "")) or 0
    return SlideImage(
        width_px, height_px, read, pixel_size_um if 0 < pixel_size_um < 1000 else None
    )


def _through_vips(path: Path, top_down: bool) -> SlideImage:
    pyvips.cache_set_max(0)  # It would hand back a file that has been read to its end, or replaced.
    pyvips.concurrency_set(1)

    def load() -> pyvips.Image:
        access = "sequential" if top_down else "random"
        # As a source, since brackets at the end of a file's name would be read as options.
        file = pyvips.Source.new_from_file(str(path))
        image = pyvips.Image.new_from_source(file, "", access=access, fail_on="error")
        return (
            image.colourspace("srgb") if image.interpretation in ("cmyk", "lab", "labs") else image
        )

    image, notes = to_eight_bits(load)
    region = pyvips.Region.new(image)

    def read(x: int, y: int, width: int, height: int) -> Pixels:
        box = np.empty((height, width, image.bands), np.uint8)
        for top in range(0, height, _ROWS_AT_ONCE):
            rows = box[top : top + _ROWS_AT_ONCE]
            rows.data.cast("B")[:] = region.fetch(x, y + top, width, len(rows))
        return box

    pixel_size_um = tiff.scanned_pixel_um(image.xres)
    band_px = image.width if top_down else BAND_PX
    return SlideImage(image.width, image.height, read, pixel_size_um, band_px, notes)
