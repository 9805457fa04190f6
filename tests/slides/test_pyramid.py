import tracemalloc
from collections import Counter

import numpy as np
import pytest
import pyvips
from PIL import Image

from teravox.slides.files.writing import PyramidWriter
from teravox.slides.pyramid import TileIndex, TilePyramid
from teravox.slides.tiling import BAND_PX, SlideImage, finest_tiles, halved, with_coarser_tiles
from tests.slides.support import names_in


def source_of(grey, band_px=BAND_PX):
    def box(x, y, width, height):
        return grey[y : y + height, x : x + width, None].copy()

    return SlideImage(*grey.shape[::-1], box, band_px=band_px)


def test_the_papers_worked_example_holds():
    pyramid = TilePyramid(93_707, 70_262)
    groups = Counter(pyramid.zoomify_path(tile).split("/")[0] for tile in pyramid.tiles())
    assert (len(pyramid.sizes_px), pyramid.tile_count) == (10, 134_841)
    assert list(groups) == [f"TileGroup{n}" for n in range(527)]
    assert list(groups.values()) == [256] * 526 + [185]
    assert pyramid.grids[:6] == ((1, 1), (2, 2), (3, 3), (6, 5), (12, 9), (23, 18))
    assert pyramid.zoomify_path(TileIndex(5, 22, 3)) == "TileGroup0/5-22-3.jpg"
    assert pyramid.zoomify_path(TileIndex(6, 0, 0)) == "TileGroup2/6-0-0.jpg"


@pytest.mark.parametrize("size", [(1, 1), (256, 256), (257, 3), (513, 1025), (4100, 3000)])
def test_tiles_have_libvips_names_and_sizes(tmp_path, size):
    ours = tmp_path / "ours"
    PyramidWriter(str(ours), 85, deep_zoom=True).convert(source_of(np.zeros(size[::-1], np.uint8)))
    peer = pyvips.Image.black(*size)
    peer.dzsave(str(tmp_path / "peer"), layout="zoomify")
    peer.dzsave(str(tmp_path / "peer/slide"), tile_size=256, overlap=0)
    for pattern in ("TileGroup*/*", "slide_files/*/*"):
        assert names_in(ours, pattern) == names_in(tmp_path / "peer", pattern) != set()
        for name in names_in(ours, pattern):
            with Image.open(ours / name) as one, Image.open(tmp_path / "peer" / name) as other:
                assert one.size == other.size, name


@pytest.mark.parametrize("band_px", [BAND_PX, 4611])
def test_each_tier_is_the_two_by_two_mean_of_the_next(band_px):
    pixels = np.random.default_rng(0).integers(0, 256, (601, 4611), np.uint8)
    source, pyramid = source_of(pixels, band_px), TilePyramid(4611, 601)
    tiles = list(with_coarser_tiles(finest_tiles(source, pyramid), pyramid))
    assert sorted(tile for tile, _ in tiles) == sorted(pyramid.tiles())
    pictures = dict(tiles)
    for tier, (columns, rows) in reversed(list(enumerate(pyramid.grids))):
        found = np.block(
            [[pictures[tier, c, r][..., 0] for c in range(columns)] for r in range(rows)]
        )
        assert np.abs(found - pixels).max() <= 0.5
        even = np.pad(found, [(0, side % 2) for side in found.shape], "edge")
        pixels = even.reshape(len(even) // 2, 2, -1, 2).mean(axis=(1, 3))


def test_halving_keeps_colours_apart():
    pixels = np.random.default_rng(0).integers(0, 256, (10, 14, 3), np.uint8)
    assert np.array_equal(
        halved(pixels), np.floor(pixels.reshape(5, 2, 7, 2, 3).mean((1, 3)) + 0.5)
    )


@pytest.mark.parametrize(("band_px", "most_rows"), [(BAND_PX, 256), (20_000, 900)])
def test_only_a_few_rows_of_tiles_are_held_at_once(band_px, most_rows):
    pyramid = TilePyramid(20_000, 4096)
    source = source_of(np.broadcast_to(np.uint8(7), (4096, 20_000)), band_px)
    tracemalloc.start()
    count = sum(1 for _ in with_coarser_tiles(finest_tiles(source, pyramid), pyramid))
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert count == pyramid.tile_count
    assert peak_bytes < most_rows * 20_000
