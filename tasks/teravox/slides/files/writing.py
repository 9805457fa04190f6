"""Writing a slide's tiles. The file that describes a pyramid comes after all its tiles."""

from dataclasses import dataclass

import imagecodecs
import numpy as np

from teravox import storage, urls
from teravox.parallel import in_threads
from teravox.slides.files.zoomify import TileFolder, transfer_threads
from teravox.slides.pyramid import TileIndex, TilePyramid
from teravox.slides.records import PROPERTIES, THUMBNAIL
from teravox.slides.tiling import (
    Pixels,
    SlideImage,
    TilePixels,
    finest_tiles,
    halved,
    with_coarser_tiles,
)

THUMBNAIL_PX = 512


@dataclass(frozen=True)
class PyramidWriter:
    folder: str
    quality: int
    deep_zoom: bool

    def convert(self, source: SlideImage) -> TilePyramid:
        pyramid = TilePyramid(source.width_px, source.height_px)
        self._tile(source, pyramid, zoomify=True)
        self._write_metadata(pyramid, pyramid.zoomify_xml().encode())
        return pyramid

    def adopt(self, existing: TileFolder) -> TilePyramid:
        """Copy a Zoomify folder's tiles byte for byte, and nothing else that lies in it."""
        pyramid = existing.pyramid

        def copy(tile: TileIndex) -> None:
            self._write(pyramid.zoomify_path(tile), existing.tile_bytes(tile))

        list(in_threads(copy, pyramid.tiles(), transfer_threads(existing.url, self.folder)))
        if self.deep_zoom:  # It always rounds up, so the old coarser tiles may not fit.
            size_px = pyramid.width_px, pyramid.height_px
            source = SlideImage(
                *size_px, lambda *box: np.asarray(existing.read(pyramid.finest, *box))
            )
            self._tile(source, TilePyramid(*size_px), zoomify=False)
        self._write_metadata(pyramid, storage.read(urls.join(existing.url, PROPERTIES)))
        return pyramid

    def _tile(self, source: SlideImage, pyramid: TilePyramid, zoomify: bool) -> None:
        def save(item: TilePixels) -> None:
            tile, pixels = item
            data = self._jpeg(pixels)
            if zoomify:
                self._write(pyramid.zoomify_path(tile), data)
            if self.deep_zoom:
                self._write(pyramid.deep_zoom_path(tile), data)
            if self.deep_zoom and tile.tier == 0:
                for tier in range(-1, -1 - pyramid.levels_below_tier_0, -1):
                    pixels = halved(pixels)
                    self._write(pyramid.deep_zoom_path(TileIndex(tier, 0, 0)), self._jpeg(pixels))

        tiles = with_coarser_tiles(finest_tiles(source, pyramid), pyramid)
        list(in_threads(save, tiles, transfer_threads(self.folder)))
        if self.deep_zoom:
            self._write("slide.dzi", pyramid.deep_zoom_xml().encode())

    def _write_metadata(self, pyramid: TilePyramid, properties: bytes) -> None:
        thumbnail = TileFolder(self.folder, pyramid).overview(THUMBNAIL_PX)
        self._write(THUMBNAIL, self._jpeg(np.asarray(thumbnail)))
        self._write(PROPERTIES, properties)

    def _jpeg(self, pixels: Pixels) -> bytes:
        # As libvips does: from quality 90 on, colour keeps its full resolution.
        subsampling = "444" if self.quality >= 90 or pixels.shape[2] == 1 else "420"
        return bytes(imagecodecs.jpeg8_encode(pixels, self.quality, subsampling=subsampling))

    def _write(self, path: str, data: bytes) -> None:
        storage.write(f"{self.folder}/{path}", data)
