"""The readers of scans, volumes and slides agree on what a complete TIFF is."""

from contextlib import closing

import numpy as np
import pytest
import tifffile

from teravox.errors import InputError
from teravox.scans.files.tiff import TiffFile
from teravox.slides.files.sources import open_slide
from teravox.volumes.files import inspect_volume

PIXELS = np.random.default_rng(0).integers(1, 255, (3, 32, 32), np.uint8)


def open_as_scan(path):
    with closing(TiffFile(str(path))) as file:
        file.check_complete()


def open_as_volume(path):
    inspect_volume(str(path))


def open_as_slide(path):
    with open_slide(str(path)):
        pass


STACK_READERS = [open_as_scan, open_as_volume]
READERS = [*STACK_READERS, open_as_slide]


def write_pages(path, planes=PIXELS, **options):
    for plane in planes:
        tifffile.imwrite(path, plane, append=True, metadata=None, **options)
    return path


@pytest.mark.parametrize("options", [{}, {"compression": "zlib"}, {"byteorder": ">"}])
@pytest.mark.parametrize("reader", READERS)
def test_a_whole_file_is_accepted_and_one_without_its_end_refused(tmp_path, reader, options):
    reader(path := write_pages(tmp_path / "a.tif", **options))
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(InputError, match=r"a\.tif.*cut off"):
        reader(path)


@pytest.mark.parametrize("reader", STACK_READERS)
def test_a_stack_is_refused_wherever_it_is_cut(tmp_path, reader):
    whole = (path := write_pages(tmp_path / "a.tif")).read_bytes()
    for length in range(0, len(whole), 7):
        path.write_bytes(whole[:length])
        with pytest.raises(InputError):
            reader(path)


@pytest.mark.parametrize("reader", READERS)
def test_omitted_tiles_are_not_taken_for_a_lost_end(tmp_path, reader):
    tiles = iter([PIXELS[0], None, None, None])
    tifffile.imwrite(path := tmp_path / "a.tif", tiles, shape=(64, 64), dtype="u1", tile=(32, 32))
    reader(path)


def test_a_volume_does_not_need_its_thumbnail(tmp_path):
    path = write_pages(tmp_path / "a.tif", PIXELS[:1])
    write_pages(path, PIXELS[:1, :16, :16], subfiletype=1)
    path.write_bytes(path.read_bytes()[:-20])
    open_as_volume(path)
