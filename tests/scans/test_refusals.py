import os
import struct
import tracemalloc

import h5py
import pytest
import tifffile

from teravox.errors import InputError
from tests.scans import writers
from tests.scans.test_formats import WRITERS
from tests.scans.test_mosaics import write_mosaic
from tests.scans.writers import Raw, describe

PARTS = [
    ("anatomix", "scan.nxs"),
    ("anatomix", "post_dark.nxs"),
    ("nxtomo-linked-blosc", "camera/pco.hdf"),
    ("nxtomo-virtual", "writer1.h5"),
    ("tiff", "img_7.tif"),
    ("tiff-lzw", "img_7.tif"),
    ("edf", "img_7.edf"),
]


@pytest.mark.parametrize(("kind", "part"), PARTS)
def test_a_missing_file_is_named(tmp_path, kind, part):
    folder = WRITERS[kind](tmp_path / "scan", Raw())
    (folder / part).unlink()
    with pytest.raises(InputError, match=part):
        describe(folder)


@pytest.mark.parametrize(
    ("kind", "part"),
    [*PARTS, ("tiff-stack", "white_matter.tif"), ("tiff-imagej-unlisted", "white_matter.tif")],
)
@pytest.mark.parametrize("share", [0, 0.01, 0.6, 0.97])
def test_a_cut_off_file_is_named(tmp_path, kind, part, share):
    folder = WRITERS[kind](tmp_path / "scan", Raw())
    os.truncate(folder / part, int(share * (folder / part).stat().st_size))
    with pytest.raises(InputError, match=f"{part}.*(cut off|damaged)"):
        describe(folder)


@pytest.mark.parametrize("part", ["pre_ref.nxs", "post_ref.nxs", "tile2.par"])
def test_a_file_that_only_one_tile_lacks_is_named(tmp_path, part):
    files = write_mosaic(tmp_path, writers.anatomix)
    (tmp_path / "tile2" / part).unlink()
    with pytest.raises(InputError, match=f"tile2/{part}"):
        describe(files)


def test_one_bad_file_among_tiles_is_not_passed_over(tmp_path):
    files = write_mosaic(tmp_path, writers.dxchange)
    os.truncate(tmp_path / "tile2.h5", 3000)
    with pytest.raises(InputError, match=r"tile2\.h5: the file is cut off"):
        describe(files)


def test_missing_darks_can_be_declared(tmp_path):
    folder = writers.anatomix(tmp_path / "scan", Raw())
    with h5py.File(folder / "post_dark.nxs", "w") as file:
        file["other"] = 1
    with pytest.raises(InputError, match=r'post_dark\.nxs: no dataset /dark_0.*darks = "none"'):
        describe(folder)
    assert describe(folder, darks="none").tiles[0].darks is None


def replace_dataset(path, name, **options):
    with h5py.File(path, "r+") as file:
        del file[name]
        return file.create_dataset(name, **options).name


def test_frames_that_were_never_written_are_not_read_as_zeros(tmp_path):
    path = writers.dxchange(tmp_path / "scan", Raw())
    replace_dataset(path, "exchange/data", shape=(12, 10, 14), dtype="u2", chunks=(1, 10, 14))
    with h5py.File(path, "r+") as file:
        file["exchange/data"][:9] = 5
    with pytest.raises(InputError, match="not all of that was ever written"):
        describe(path)


def test_an_unknown_compression_is_named(tmp_path):
    path = writers.dxchange(tmp_path / "scan", Raw())
    unknown = {"compression": 31_999, "allow_unknown_filter": True}
    replace_dataset(path, "exchange/data", data=Raw().projections, **unknown)
    with pytest.raises(InputError, match=r"filter 31999.*HDF5_PLUGIN_PATH"):
        describe(path)


def test_links_in_a_circle_are_refused(tmp_path):
    circle = h5py.SoftLink("/entry1/tomo_entry/instrument/detector/data")
    with pytest.raises(InputError, match="circle"):
        describe(writers.nxtomo(tmp_path / "scan", Raw(), circle))


def absurd_hdf5(name, shape):
    def write(folder):
        path = writers.dxchange(folder / "scan", Raw())
        replace_dataset(path, name, shape=shape, dtype="f4", chunks=(1,) * len(shape))
        return path

    return write


def absurd_tiff(side):
    def write(folder):
        path = writers.series(folder / "scan", Raw()) / "img_0.tif"
        with tifffile.TiffFile(path) as tiff:
            offsets = [tiff.pages[0].tags[tag].valueoffset for tag in (256, 257)]
        data = bytearray(path.read_bytes())
        for offset in offsets:
            struct.pack_into("<I", data, offset, side)
        path.write_bytes(data)
        return path.parent

    return write


def absurd_edf(folder):
    path = writers.series(folder / "scan", Raw(), ".edf") / "img_0.edf"
    path.write_bytes(path.read_bytes().replace(b"Dim_1 = 14", b"Dim_1 = 99999999999"))
    return path.parent


@pytest.mark.parametrize(
    "write",
    [
        absurd_hdf5("exchange/data", (12, 10**6, 10**6)),
        absurd_hdf5("exchange/data", (10**12, 10, 14)),
        absurd_hdf5("exchange/data", (900_000, 16_000, 16_000)),
        absurd_hdf5("exchange/data_white", (10**10, 10, 14)),
        absurd_hdf5("exchange/theta", (10**11,)),
        absurd_tiff(2**31),
        absurd_tiff(16_000),
        absurd_edf,
    ],
)
def test_a_header_that_claims_an_absurd_size_is_refused_before_memory_is_taken(tmp_path, write):
    files = write(tmp_path)
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=r"scan\.h5|img_0"):
            describe(files)
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


def test_a_pattern_that_matches_nothing_and_a_folder_with_no_scan_are_named(tmp_path):
    with pytest.raises(InputError, match=r"raw/\*: no such file or folder"):
        describe(tmp_path / "raw/*")
    (tmp_path / "notes.txt").write_text("nothing")
    with pytest.raises(InputError, match="no projections were found"):
        describe(tmp_path)
