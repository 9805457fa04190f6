"""Section images and masks. An image may be anything that `[slides]` takes, Zoomify included."""

import io
import warnings
from collections.abc import Sequence

import numpy as np
import tifffile
from numpy.typing import NDArray
from PIL import Image

from teravox import storage
from teravox.errors import InputError
from teravox.parallel import in_threads
from teravox.slides.files import TileFolder
from teravox.slides.files.finding import suffix
from teravox.slides.files.sources import open_slide
from teravox.slides.files.zoomify import is_zoomify

PREVIEW_PX = 1600
"""The longer side of the pictures that the anchoring page shows."""

_BAND_PIXELS = 2**23
_UNREADABLE = (OSError, ValueError, SyntaxError, Image.DecompressionBombError)


def image_sizes(locations: Sequence[str]) -> list[tuple[int, int]]:
    """Read each image's width and height, from its header alone where the format allows."""
    with warnings.catch_warnings(action="ignore", category=Image.DecompressionBombWarning):
        return list(in_threads(_image_size, locations, threads=8))


def _image_size(url: str) -> tuple[int, int]:
    if storage.is_folder(url) and is_zoomify(url):
        pyramid = TileFolder.open(url).pyramid
        return pyramid.width_px, pyramid.height_px
    try:
        with storage.open_file(url) as file:
            if suffix(url) in ("tif", "tiff", "svs", "ndpi"):
                with tifffile.TiffFile(file, name="image") as tiff:
                    return tiff.pages.first.imagewidth, tiff.pages.first.imagelength
            return Image.open(file).size
    except (*_UNREADABLE, IndexError):
        with open_slide(url) as slide:
            return slide.width_px, slide.height_px


def read_preview(url: str) -> Image.Image:
    """Read a whole image in bands, downsampled so that no side exceeds `PREVIEW_PX`."""
    if storage.is_folder(url):
        return TileFolder.open(url).overview(PREVIEW_PX)
    with open_slide(url) as slide:
        width, height = slide.width_px, slide.height_px
        factor = max(1, max(width, height) // PREVIEW_PX)
        rows = factor * max(1, _BAND_PIXELS // (width * factor))
        small = Image.new("RGB", (-(-width // factor), -(-height // factor)))
        for top in range(0, height, rows):
            band = slide.read(0, top, width, min(rows, height - top))
            small.paste(band.reduce(factor), (0, top // factor))
    scale = min(1.0, PREVIEW_PX / max(width, height))
    size = (max(1, round(width * scale)), max(1, round(height * scale)))
    return small.resize(size, Image.Resampling.BILINEAR, (0, 0, width / factor, height / factor))


def jpeg(picture: Image.Image) -> bytes:
    buffer = io.BytesIO()
    picture.save(buffer, "JPEG", quality=90)
    return buffer.getvalue()


def resize_longest(picture: Image.Image, longest_px: int) -> NDArray[np.uint8]:
    """Resize to exactly this longer side, so that anchoring treats all images alike."""
    scale = longest_px / max(picture.size)
    size = (max(1, round(picture.width * scale)), max(1, round(picture.height * scale)))
    return np.asarray(picture.resize(size, Image.Resampling.BILINEAR))


def read_mask(url: str, colour: tuple[int, int, int] | None) -> NDArray[np.bool_]:
    """Read as foreground the pixels of `colour`, or else all but the commonest value."""
    try:
        with warnings.catch_warnings(action="ignore", category=Image.DecompressionBombWarning):
            image = Image.open(io.BytesIO(storage.read(url)))
            if image.format == "JPEG":
                raise ValueError("JPEG blurs the edges of objects")
            in_colour = colour or image.mode == "P"
            pixels = np.atleast_3d(np.asarray(image.convert("RGB") if in_colour else image))
    except _UNREADABLE as error:
        raise InputError(f"{url} is no whole image ({error}). Save the mask as a PNG.") from None
    if colour:
        return np.asarray((pixels == colour).all(axis=-1))
    step = max(1, max(pixels.shape) // 300)
    sample = pixels[::step, ::step].reshape(-1, pixels.shape[2])
    seen, counts = np.unique(sample, axis=0, return_counts=True)
    return np.asarray((pixels != seen[counts.argmax()]).any(axis=-1))
