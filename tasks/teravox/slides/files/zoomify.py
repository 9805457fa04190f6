"""Reading a Zoomify folder, whoever wrote it."""

import io
import re
from dataclasses import dataclass
from typing import Self

from PIL import Image
from pydantic import ValidationError

from teravox import storage, urls
from teravox.errors import InputError
from teravox.formats import text
from teravox.parallel import in_threads, thread_count
from teravox.slides.pyramid import TileIndex, TilePyramid
from teravox.slides.records import PROPERTIES, SLIDE_RECORD, SlideRecord

_MAX_SIDE_PX = 2**24


def transfer_threads(*locations: str) -> int:
    """Choose the number of threads. Tiles are small, so a bucket needs many requests at once."""
    return thread_count() if all(map(urls.is_local, locations)) else 32


def is_zoomify(url: str) -> bool:
    return storage.exists(urls.join(url, PROPERTIES))


@dataclass(frozen=True)
class TileFolder:
    url: str
    pyramid: TilePyramid

    @classmethod
    def open(cls, url: str) -> Self:
        """Open a folder. How tiers were rounded is not recorded, so probe the last tile of each."""
        sizes_px = _read_properties(urls.join(url, PROPERTIES))
        missing = []
        for pyramid in (TilePyramid(*sizes_px, "up"), TilePyramid(*sizes_px, "down")):
            corners = [TileIndex(t, c - 1, r - 1) for t, (c, r) in enumerate(pyramid.grids)]
            paths = map(pyramid.zoomify_path, corners)
            missing.append([path for path in paths if not storage.exists(urls.join(url, path))])
            if not missing[-1]:
                return cls(url, pyramid)
        raise _incomplete(url, min(missing, key=len)[0])

    def tile_bytes(self, tile: TileIndex) -> bytes:
        path = self.pyramid.zoomify_path(tile)
        try:
            data = storage.read(urls.join(self.url, path))
        except FileNotFoundError:
            raise _incomplete(self.url, path) from None
        if not data.startswith(b"\xff\xd8") or b"\xff\xd9" not in data:  # JPEG's start and end
            raise _incomplete(self.url, path)
        return data

    def read(self, tier: int, x: int, y: int, width: int, height: int) -> Image.Image:
        """Read the RGB pixels of a box within a tier."""
        side = self.pyramid.tile_px
        tiles = [
            TileIndex(tier, column, row)
            for row in range(y // side, (y + height - 1) // side + 1)
            for column in range(x // side, (x + width - 1) // side + 1)
        ]
        canvas = Image.new("RGB", (width, height))
        pictures = in_threads(self._picture, tiles, transfer_threads(self.url))
        for tile, picture in zip(tiles, pictures, strict=True):
            canvas.paste(picture, (tile.column * side - x, tile.row * side - y))
        return canvas

    def overview(self, longest_px: int) -> Image.Image:
        """Read the whole slide, shrunk so that no side exceeds `longest_px`."""
        sizes = self.pyramid.sizes_px
        tier = next((t for t, size in enumerate(sizes) if max(size) >= longest_px), len(sizes) - 1)
        picture = self.read(tier, 0, 0, *sizes[tier])
        picture.thumbnail((longest_px, longest_px), Image.Resampling.LANCZOS)
        return picture

    def _picture(self, tile: TileIndex) -> Image.Image:
        data = self.tile_bytes(tile)
        try:
            picture = Image.open(io.BytesIO(data), formats=["JPEG"]).convert("RGB")
        except OSError:
            raise _incomplete(self.url, self.pyramid.zoomify_path(tile)) from None
        # Where both roundings give the same names, an edge tile may be a pixel short.
        wanted = self.pyramid.tile_size_px(tile)
        short = picture.width < wanted[0] or picture.height < wanted[1]
        return picture.resize(wanted) if short else picture


def recorded_pixel_size_um(url: str) -> float | None:
    """Read the pixel size that Teravox stores beside the tiles, as Zoomify has none."""
    try:
        return storage.read_model(urls.join(url, SLIDE_RECORD), SlideRecord).pixel_size_um
    except (FileNotFoundError, ValidationError):  # another program's file of that name
        return None


def _read_properties(url: str) -> tuple[int, int, int]:
    """Read width, height and tile size. NUMTILES is ignored: many converters miscount it."""
    found = re.findall(
        r"(\w+)\s*=\s*[\"']\s*(\d{1,9})\s*[\"']", text.decode(storage.read(url), url)
    )
    values = {"TILESIZE": 256} | {key.upper(): int(value) for key, value in found}
    width, height, tile = (values.get(key, 0) for key in ("WIDTH", "HEIGHT", "TILESIZE"))
    if not (min(width, height) > 0 and max(width, height) <= _MAX_SIDE_PX and 16 <= tile <= 4096):
        raise InputError(
            f"{url}: WIDTH, HEIGHT and TILESIZE are {width}, {height} and {tile}, which no slide "
            "has. Restore the file, or convert the original slide."
        )
    return width, height, tile


def _incomplete(url: str, path: str) -> InputError:
    return InputError(
        f"{url}: the tile {path} is missing or cut off. Copy the Zoomify folder again, or convert "
        "the original slide."
    )
