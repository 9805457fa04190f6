import gc
import shutil
import threading
from functools import partial

import h5py
import hdf5plugin
import numpy as np
import pytest
import tifffile

from teravox import storage
from teravox.errors import InputError
from teravox.scans.files import TileReader
from teravox.storage.store import traffic
from tests.scans import writers
from tests.scans.writers import Raw, assert_holds, describe, frames

WRITERS = {
    "anatomix": writers.anatomix,
    "dxchange": writers.dxchange,
    "dxchange-gzip": partial(writers.dxchange, chunks=(5, 4, 14), compression="gzip"),
    "dxchange-bitshuffle": partial(writers.dxchange, **hdf5plugin.Bitshuffle()),
    "dxchange-chunked": partial(writers.dxchange, chunks=(5, 10, 14), dtype=">u2"),
    "nxtomo": writers.nxtomo,
    "nxtomo-linked-blosc": partial(writers.linked_nxtomo, **hdf5plugin.Blosc()),
    "nxtomo-virtual": writers.virtual_nxtomo,
    "tiff": writers.series,
    "tiff-big-endian": partial(writers.series, suffix=".TIFF", byteorder=">"),
    "tiff-lzw": partial(writers.series, compression="lzw", predictor=True, rowsperstrip=3),
    "tiff-tiled": partial(writers.series, compression="zlib", tile=(16, 16)),
    "tiff-stack": writers.stacks,
    "tiff-imagej-unlisted": partial(writers.stacks, imagej=True, truncate=True),
    "edf": partial(writers.series, suffix=".edf"),
    "edf-big-endian": partial(writers.series, suffix=".EDF", order=">"),
}


def upload(folder, bucket):
    for path in filter(lambda path: path.is_file(), folder.rglob("*")):
        storage.write(f"{bucket}/{path.relative_to(folder)}", path.read_bytes())


@pytest.mark.parametrize("kind", WRITERS)
def test_every_format_is_found_from_its_content_and_gives_the_same_scan(tmp_path, kind):
    named = WRITERS[kind](tmp_path / "scan", Raw())
    for files in (named, tmp_path / "*", *([named / "*"] if named.is_dir() else [])):
        (tile,) = describe(files).tiles
        assert_holds(tile, Raw())


@pytest.mark.service
@pytest.mark.parametrize(
    "kind",
    ["anatomix", "dxchange-chunked", "nxtomo-linked-blosc", "nxtomo-virtual", "tiff-lzw", "edf"],
)
def test_a_bucket_is_read_like_a_disk_links_included(tmp_path, s3_url, kind):
    (tmp_path / "raw").mkdir()
    WRITERS[kind](tmp_path / "raw/scan", Raw())
    upload(tmp_path, s3_url)
    shutil.rmtree(tmp_path / "raw")
    assert_holds(describe(f"{s3_url}/raw").tiles[0], Raw())


@pytest.mark.service
@pytest.mark.parametrize(
    "write", [writers.dxchange, partial(writers.dxchange, chunks=(1, 512, 1024)), writers.stacks]
)
def test_a_few_rows_on_a_bucket_cost_little_more_than_their_bytes(tmp_path, s3_url, write):
    large = partial(frames, rows=512, columns=1024)
    raw = Raw(large(12), before=large(1), after=large(1), darks=large(1))
    write(tmp_path / "scan", raw)
    upload(tmp_path, s3_url)
    start = traffic.totals()["read_bytes"]
    with TileReader(describe(f"{s3_url}/*").tiles[0]) as reader:
        rows = reader.projections([3, 9], slice(100, 132))
    np.testing.assert_array_equal(rows, raw.projections[[3, 9], 100:132])
    assert traffic.totals()["read_bytes"] - start < raw.projections.nbytes / 8


@pytest.mark.service
@pytest.mark.timeout(300, method="thread")
def test_garbage_from_h5py_cannot_deadlock_a_read_from_a_bucket(tmp_path, s3_url):
    path = WRITERS["dxchange-gzip"](tmp_path / "scan", Raw())
    upload(tmp_path, s3_url)
    (tile,) = describe(f"{s3_url}/scan.h5").tiles
    collecting = set()

    def note(*_):
        collecting.add(threading.current_thread())

    with TileReader(tile) as reader, h5py.File(path) as file:
        reader.projections([0])
        garbage = [file["exchange/data"]]
        garbage.append(garbage)
        del garbage
        gc.callbacks.append(note)
        try:
            for _ in range(40):
                storage.read(f"{s3_url}/scan.h5", 0, 8)
                reader.projections([11])
        finally:
            gc.callbacks.remove(note)
    assert collecting <= {threading.current_thread()}
    assert gc.isenabled()


def test_a_file_is_known_by_its_content_whatever_its_suffix(tmp_path):
    path = writers.nxtomo(tmp_path / "scan", Raw()).rename(tmp_path / "scan.tif")
    assert describe(path).format == "NXtomo"


def test_values_are_converted_from_the_units_recorded_and_the_job_overrides_them(tmp_path):
    path = writers.nxtomo(tmp_path / "scan", Raw())
    scan = describe(path)
    assert (scan.pixel_size_um, scan.energy_kev, scan.distances_mm) == (0.65, 38, (50,))
    other = describe(path, pixel_size_um=2, energy_kev=20, distance_mm=7, source_distance_mm=90)
    assert (other.pixel_size_um, other.energy_kev, other.distances_mm) == (2, 20, (7,))
    assert other.source_distances_mm == (90,)
    assert other.tiles == scan.tiles


def test_the_description_of_a_long_series_stays_short(tmp_path):
    raw = Raw(frames(300), np.arange(300) * 0.6)
    scan = describe(writers.series(tmp_path / "scan", raw, ".edf"), exclude_frames=[[40, 60]])
    assert len(scan.model_dump_json()) < 2500


def test_the_fingerprint_follows_the_files(tmp_path):
    folder = writers.series(tmp_path / "scan", Raw())
    first = describe(folder).tiles[0].fingerprint
    (folder / "notes.txt").write_text("Beam lost at noon")
    assert describe(folder).tiles[0].fingerprint == first
    tifffile.imwrite(folder / "dark_1.tif", frames(1)[0], compression="zlib")
    assert describe(folder).tiles[0].fingerprint != first


def test_excluded_frames_take_their_angles_along_and_the_flats_keep_their_place(tmp_path):
    raw, kept = Raw(), [1, 2, 3, 7, 8, 9, 10, 11]
    scan = describe(writers.nxtomo(tmp_path / "scan", raw), exclude_frames=[0, [4, 6]])
    assert_holds(scan.tiles[0], Raw(raw.projections[kept], raw.angles[kept]))


def test_rotation_sense_and_row_order_can_be_reversed(tmp_path):
    path = writers.dxchange(tmp_path / "scan", Raw())
    scan = describe(path, rotation_sense="Reversed", row_order="bottom-first")
    np.testing.assert_allclose(writers.angles_deg(scan), -Raw().angles)
    with TileReader(scan.tiles[0]) as reader:
        np.testing.assert_array_equal(reader.projections(), Raw().projections[:, ::-1])


def test_frames_keyed_invalid_or_for_alignment_are_left_out(tmp_path):
    raw = Raw()
    path = writers.nxtomo(tmp_path / "scan", raw)
    with h5py.File(path, "r+") as file:
        keys = raw.keyed()[1]
        keys[[8, 16]] = 3, -1
        file["entry1/tomo_entry/instrument/detector/image_key_control"] = keys
    scan = describe(path)
    assert_holds(
        scan.tiles[0], Raw(np.delete(raw.projections, [3, 11], 0), np.delete(raw.angles, [3, 11]))
    )
    assert "2 frames" in scan.warnings[0]


def test_an_unknown_layout_is_read_if_its_names_are_plain_or_the_job_gives_them(tmp_path):
    raw, path = Raw(), tmp_path / "scan.hdf5"
    with h5py.File(path, "w") as file:
        file["run/camera"], file["run/stage/omega"] = raw.projections, raw.angles
        file["run/flat_pre"], file["run/flat_post"] = raw.before, raw.after
        file["run/darks"] = raw.darks
    assert_holds(describe(path).tiles[0], raw)
    with h5py.File(path, "r+") as file:
        file["run/second"], file["run/m7"] = raw.projections + 1, raw.angles + 1
    with pytest.raises(InputError, match=r"/run/camera, /run/second.*scan\.datasets"):
        describe(path)
    scan = describe(path, datasets={"frames": "run/second", "angles": "/run/m7"})
    assert_holds(scan.tiles[0], Raw(raw.projections + 1, raw.angles + 1))
    with pytest.raises(InputError, match=r"no dataset /nope\. Set scan\.datasets\.darks"):
        describe(path, datasets={"frames": "run/second", "darks": "/nope"})


def test_sinograms_are_read_as_projections(tmp_path):
    raw = Raw()
    path = writers.dxchange(tmp_path / "scan", Raw(raw.projections.swapaxes(0, 1)))
    with h5py.File(path, "r+") as file:
        file["exchange/data"].attrs["axes"] = "y:theta:x"
    assert_holds(describe(path).tiles[0], raw)
    tifffile.imwrite(tmp_path / "one.tif", raw.projections[:, 4])
    scan = describe(tmp_path / "one.tif", angle_range_deg=[0, 165], flats="none")
    with TileReader(scan.tiles[0]) as reader:
        np.testing.assert_array_equal(reader.projections(), raw.projections[:, 4:5])


def test_esrf_flats_are_placed_by_their_numbers(tmp_path):
    raw = Raw()
    for number, image in enumerate(raw.projections):
        writers.write_edf(tmp_path / f"bone_{number:04d}.edf", image)
    for at_frame in (0, 6, 12):
        writers.write_edf(tmp_path / f"refHST{at_frame:04d}.edf", raw.before[at_frame // 6])
    writers.write_edf(tmp_path / "darkend0000.edf", raw.darks)
    (tile,) = describe(tmp_path, angle_range_deg=[0, 165]).tiles
    assert [each.at_frame for each in tile.flats] == [0, 6, 12]
    with TileReader(tile) as reader:
        np.testing.assert_array_equal(reader.read(tile.flats[1].frames), raw.before[1:2])
        np.testing.assert_array_equal(reader.read(tile.darks), raw.darks)


def bare_dxchange(path, projections):
    with h5py.File(path, "w") as file:
        file["exchange/data"], file["exchange/theta"] = projections, Raw().angles
    return path


def test_flats_and_darks_in_other_files_are_found_beside_the_scan_or_named(tmp_path):
    raw, path = Raw(), bare_dxchange(tmp_path / "scan.h5", Raw().projections)
    for stem, data in (("flat_1", raw.before), ("flat_2", raw.after), ("dark", raw.darks)):
        with h5py.File(tmp_path / f"{stem}.h5", "w") as file:
            file["entry/data/data"] = data
    assert_holds(describe(tmp_path).tiles[0], raw)
    (tmp_path / "other").mkdir()
    earlier = writers.nxtomo(tmp_path / "other" / "1041", Raw(before=frames(2, 7), after=frames(0)))
    (tile,) = describe(path, flats=earlier, darks="None").tiles
    assert tile.darks is None
    with TileReader(tile) as reader:
        np.testing.assert_array_equal(reader.read(tile.flats[0].frames), frames(2, 7))


def test_no_flats_is_accepted_for_transmissions_and_otherwise_names_the_key(tmp_path):
    path = bare_dxchange(tmp_path / "scan.h5", Raw().projections)
    with pytest.raises(InputError, match=r'scan\.h5: no flats.*scan\.flats = "none"'):
        describe(path)
    assert describe(path, flats="none").tiles[0].flats == ()
    scan = describe(bare_dxchange(path, np.full((12, 10, 14), 0.9, "f4")))
    assert scan.tiles[0].flats == ()
    assert "transmissions" in scan.warnings[0]


def test_flats_may_have_folders_of_their_own_but_never_come_from_another_scan(tmp_path):
    folder = writers.series(tmp_path / "tomo", Raw())
    for stem, place in (
        ("flat_before", "Flats_pre"),
        ("flat_after", "flats_post"),
        ("dark", "dark"),
    ):
        (tmp_path / place).mkdir()
        for number, path in enumerate(sorted(folder.glob(f"{stem}*"))):
            path.rename(tmp_path / place / f"img_{number}.tif")
    for files in (folder, tmp_path, tmp_path / "*"):
        (tile,) = describe(files).tiles
        assert_holds(tile, Raw())
    shutil.rmtree(tmp_path / "flats_post")
    (tmp_path / "Flats_pre").rename(tmp_path / "mouse_ref")
    with pytest.raises(InputError, match="no flats were found"):
        describe(folder)
