import weakref
from collections import Counter

import numpy as np
import pytest
import pyvips
from PIL import Image

from teravox.slides.files.writing import PyramidWriter
from teravox.slides.pyramid import Pyramid, Tile
from teravox.slides.tiling import Source, finest_tiles, with_coarser_tiles
from tests.slides.support import names_in


def source_of(picture, top_down=False):
    def read(x, y, width, height):
        return picture.crop((x, y, x + width, y + height))

    return Source(*picture.size, read, top_down=top_down)


def test_the_papers_worked_example_holds():
    pyramid = Pyramid(93_707, 70_262)
    groups = Counter(pyramid.zoomify_path(tile).split("/")[0] for tile in pyramid.tiles())
    assert (len(pyramid.sizes_px), pyramid.tile_count) == (10, 134_841)
    assert list(groups) == [f"TileGroup{n}" for n in range(527)]
    assert list(groups.values()) == [256] * 526 + [185]
    assert pyramid.grids[:6] == ((1, 1), (2, 2), (3, 3), (6, 5), (12, 9), (23, 18))
    assert pyramid.zoomify_path(Tile(5, 22, 3)) == "TileGroup0/5-22-3.jpg"
    assert pyramid.zoomify_path(Tile(6, 0, 0)) == "TileGroup2/6-0-0.jpg"


@pytest.mark.parametrize("size", [(1, 1), (256, 256), (257, 3), (513, 1025), (4100, 3000)])
def test_tiles_have_libvips_names_and_sizes(tmp_path, size):
    ours = tmp_path / "ours"
    PyramidWriter(str(ours), 85, deep_zoom=True).convert(source_of(Image.new("L", size)))
    peer = pyvips.Image.black(*size)
    peer.dzsave(str(tmp_path / "peer"), layout="zoomify")
    peer.dzsave(str(tmp_path / "peer/slide"), tile_size=256, overlap=0)
    for pattern in ("TileGroup*/*", "slide_files/*/*"):
        assert names_in(ours, pattern) == names_in(tmp_path / "peer", pattern) != set()
        for name in names_in(ours, pattern):
            with Image.open(ours / name) as one, Image.open(tmp_path / "peer" / name) as other:
                assert one.size == other.size, name


@pytest.mark.parametrize("top_down", [False, True])
def test_each_tier_is_the_two_by_two_mean_of_the_next(top_down):
    pixels = np.random.default_rng(0).integers(0, 256, (601, 4611), np.uint8)
    source, pyramid = source_of(Image.fromarray(pixels), top_down), Pyramid(4611, 601)
    tiles = list(with_coarser_tiles(finest_tiles(source, pyramid), pyramid))
    assert sorted(tile for tile, _ in tiles) == sorted(pyramid.tiles())
    pictures = dict(tiles)
    for tier, (columns, rows) in reversed(list(enumerate(pyramid.grids))):
        found = np.block(
            [[np.asarray(pictures[tier, c, r]) for c in range(columns)] for r in range(rows)]
        )
        assert np.abs(found - pixels).max() <= 0.5
        even = np.pad(found, [(0, side % 2) for side in found.shape], "edge")
        pixels = even.reshape(len(even) // 2, 2, -1, 2).mean(axis=(1, 3))


@pytest.mark.parametrize(("top_down", "most_tiles"), [(False, 40), (True, 170)])
def test_only_a_row_of_tiles_is_held_at_once(top_down, most_tiles):
    pyramid = Pyramid(157 * 256, 16 * 256)
    source = Source(157 * 256, 16 * 256, lambda x, y, w, h: Image.new("L", (w, h)), None, top_down)
    made, new, peak = [], Image.new, 0

    def counted(mode, size):
        picture = new(mode, size)
        made.append(weakref.ref(picture))
        return picture

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Image, "new", counted)
        for _ in with_coarser_tiles(finest_tiles(source, pyramid), pyramid):
            made = [held for held in made if held() is not None]
            peak = max(peak, len(made))
    assert 8 < peak <= most_tiles < pyramid.tile_count / 15
