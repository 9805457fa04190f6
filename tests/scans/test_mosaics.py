import h5py
import numpy as np
import pytest

from teravox.errors import InputError
from tests.scans import writers
from tests.scans.writers import Raw, assert_holds, describe, frames

TILES = {
    f"tile{number}": Raw(frames(12, number), before=frames(3, 500 * number), x_mm=x_mm, z_mm=z_mm)
    for number, x_mm, z_mm in ((1, -0.6, 0.0), (2, -1.8, 0.0), (10, -0.6, 1.25))
}
TABLE = "name,x_mm,z_mm\ntile10,-0.6,1.25\ntile1,-0.6,0\ntile2,-1.8,0\n"


def write_mosaic(folder, write):
    folder.mkdir(exist_ok=True)
    for name, raw in TILES.items():
        write(folder / name, raw)
    return folder / "tile*"


def assert_is_the_mosaic(tiles):
    for tile, raw in zip(tiles, TILES.values(), strict=True):
        assert (tile.axis_offset_mm, tile.height_mm) == pytest.approx((raw.x_mm, raw.z_mm))
        assert_holds(tile, raw)


@pytest.mark.parametrize("write", [writers.anatomix, writers.dxchange, writers.nxtomo])
def test_positions_come_from_the_files(tmp_path, write):
    scan = describe(write_mosaic(tmp_path, write))
    assert [tile.name for tile in scan.tiles] == list(TILES)
    assert_is_the_mosaic(scan.tiles)
    assert_is_the_mosaic(describe(tmp_path).tiles)


def test_the_entries_of_one_file_are_tiles_whichever_motor_is_upright(tmp_path):
    with h5py.File(tmp_path / "series.nx", "w") as file:
        for name, raw in TILES.items():
            entry = writers.nxtomo_entry(file, name, raw)
            entry.move("sample/y_translation", "sample/z_translation")
    assert_is_the_mosaic(describe(tmp_path / "series.nx").tiles)


@pytest.mark.parametrize("write", [writers.series, writers.stacks])
def test_series_take_their_positions_from_a_table_and_each_its_own_flats(tmp_path, write):
    files = write_mosaic(tmp_path, write)
    with pytest.raises(InputError, match=r"tile1/.*tile2/.*scan\.positions"):
        describe(files, pixel_size_um=1)
    (tmp_path / "at.csv").write_text(TABLE)
    with pytest.raises(InputError, match=r"scan\.pixel_size_um"):
        describe(files, positions=tmp_path / "at.csv")
    assert_is_the_mosaic(describe(files, positions=tmp_path / "at.csv", pixel_size_um=1).tiles)


TABLES = {
    "semicolons": "Mouse 4\n\nNAME;X (mm);Z (mm)\nTILE1;-0,6;0\ntile2;-1,8;0\ntile10;-0,6;1,25\n",
    "in order": "x_um\theight [µm]\n-600\t0\n-1800\t0\n-600\t1250\n",
    "pixels": "file x_px y_px\ntile1.h5 -1200 0\ntile2.h5 -3600 0\ntile10.h5 -1200 2500\n",
    "foreign paths": TABLE.replace("\ntile", "\nD:\\raw\\tile"),
}


@pytest.mark.parametrize("form", TABLES)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_table_overrides_the_files_however_it_was_saved(tmp_path, form, encoding):
    def unplaced(path, raw):
        writers.dxchange(path, Raw(raw.projections, before=raw.before, x_mm=5))

    (tmp_path / "at.csv").write_text(TABLES[form], encoding, newline="\r\n")
    files = write_mosaic(tmp_path, unplaced)
    assert_is_the_mosaic(describe(files, positions=tmp_path / "at.csv", pixel_size_um=0.5).tiles)


@pytest.mark.parametrize(
    ("table", "complaint"),
    [
        (TABLE.replace("tile2,", "tile3,"), "no row names .*tile2"),
        (TABLE + "tile2,0,0\n", "lines 4 and 5"),
        (TABLE.replace("-1.8", "-0.6"), "same motor positions"),
        ("a,b\n1,2\n", "x_mm and z_mm"),
    ],
)
def test_a_table_that_does_not_fit_is_refused(tmp_path, table, complaint):
    (tmp_path / "at.csv").write_text(table)
    with pytest.raises(InputError, match=complaint):
        describe(write_mosaic(tmp_path, writers.dxchange), positions=tmp_path / "at.csv")


@pytest.mark.parametrize(
    "respell",
    [
        lambda text: text.replace("\n", "\r\n\r\n").encode("utf-16"),
        lambda text: text.swapcase().replace(" = ", "=").encode("utf-8-sig"),
        lambda text: text.replace(".", ",").replace("microns", "µm").encode("cp1252"),
    ],
)
def test_a_par_file_reads_the_same_however_it_was_saved(tmp_path, respell):
    files = write_mosaic(tmp_path, writers.anatomix)
    for path in list(tmp_path.glob("*/*.par")):
        path.write_bytes(respell(path.read_text()))
        path.rename(path.with_suffix(".PAR"))
    scan = describe(files)
    assert scan.pixel_size_um == 0.65
    assert_is_the_mosaic(scan.tiles)


def test_several_distances_are_told_apart_by_order_or_by_the_files(tmp_path):
    far, near = (write_mosaic(tmp_path / name, writers.nxtomo) for name in ("far", "near"))
    scan = describe(near, far, distance_mm=[50, 80])
    assert all("near" in tile.projections.files()[0] for tile in scan.tiles)
    for path in (tmp_path / "far").iterdir():
        with h5py.File(path, "r+") as file:
            file["entry1/tomo_entry/instrument/detector/distance"][()] = 8
    found = describe(far, near)
    assert found.distances_mm == scan.distances_mm == (50, 80)
    for first, second in zip(found.tiles, found.further_tiles[0], strict=True):
        assert "far" in second.projections.files()[0]
        assert (first.axis_offset_mm, first.height_mm) == (second.axis_offset_mm, second.height_mm)
    with pytest.raises(InputError, match="3 tiles do not divide evenly among 2"):
        describe(near, distance_mm=[50, 80])


def test_tiles_of_different_scans_are_refused(tmp_path):
    files = write_mosaic(tmp_path, writers.dxchange)
    with h5py.File(tmp_path / "tile2.h5", "r+") as file:
        file["measurement/instrument/detection_system/objective/resolution"][0] = 1.3
    with pytest.raises(InputError, match=r"tile2\.h5 has 1\.3"):
        describe(files)
    writers.dxchange(tmp_path / "tile2", Raw(np.ones((12, 9, 14), "u2")))
    with pytest.raises(InputError, match=r"tile2\.h5.*14 × 9"):
        describe(files)
