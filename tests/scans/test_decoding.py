"""What the stored values stand for."""

from dataclasses import replace

import h5py
import numpy as np
import pytest
import scipy.io
import tifffile

from teravox.errors import InputError
from teravox.scans.files import TileReader
from tests.scans import writers
from tests.scans.specimen import DARK, line_integrals, scanned
from tests.scans.writers import Raw, angles_deg, assert_holds, describe, frames

DEGREES = np.arange(36) * 5.0
SCAN = scanned(DEGREES, beam=5000)
STACKS = ("projections", "before", "after", "darks")


def changed(raw, change):
    return replace(raw, **{name: change(getattr(raw, name)) for name in STACKS})


def read(scan, part="projections"):
    (tile,) = scan.tiles
    with TileReader(tile) as reader:
        return reader.read(tile.flats[0].frames if part == "flats" else getattr(tile, part))


@pytest.mark.parametrize("darks", [np.zeros((1, 10, 14), "u2"), None, frames(2)])
def test_a_recorded_dark_level_stands_in_for_absent_or_blank_darks_only(tmp_path, darks):
    with h5py.File(path := writers.dxchange(tmp_path / "scan", Raw()), "r+") as file:
        del file["exchange/data_dark"]
        file.update({} if darks is None else {"exchange/data_dark": darks})
        file["process/acquisition/dark_fields/dark_field_value"] = [97.5]
    expected = darks if np.any(darks) else np.full((1, 10, 14), 97.5)
    np.testing.assert_array_equal(read(describe(path), "darks"), expected)
    assert (read(describe(path, dark_value=12), "darks") == 12).all()


def test_recorded_levels_are_not_applied_to_frames_that_were_normalised(tmp_path):
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        file["exchange/data"], file["exchange/theta"] = np.exp(-line_integrals(DEGREES)), DEGREES
        file["process/acquisition/dark_fields/dark_field_value"] = [100]
        file["process/acquisition/flat_fields/flat_field_value"] = [10_000]
    (tile,) = describe(tmp_path).tiles
    assert (tile.flats, tile.darks) == ((), None)


def esrf(folder, dark, dark_header="", flat=SCAN.before[0], flat_header="", header="", returns=0):
    for number, image in enumerate([*SCAN.projections, *SCAN.projections[:returns]]):
        writers.write_edf(folder / f"bone_{number:04}.edf", image, more=header)
    writers.write_edf(folder / "refHST0000.edf", flat, more=flat_header)
    writers.write_edf(folder / "darkend0000.edf", dark, more=dark_header)
    return folder


@pytest.mark.parametrize("key", ["no_summed", "NB_SUMMED", "acc_nb_frames"])
@pytest.mark.parametrize("flats_summed", [1, 4])
def test_summed_darks_and_flats_become_means(tmp_path, key, flats_summed):
    """The mean of summed flats may keep their header."""
    flat = SCAN.before[0] * flats_summed
    esrf(tmp_path, SCAN.darks[0] * 20, f"{key} = 20 ;\n", flat, f"{key}=4;\n")
    scan = describe(tmp_path, angle_range_deg=[0, 175])
    np.testing.assert_array_equal(read(scan, "darks"), SCAN.darks[:1])
    np.testing.assert_array_equal(read(scan, "flats"), SCAN.before[:1])


def test_exposures_that_every_frame_accumulates_are_not_divided_out(tmp_path):
    each = "acc_nb_frames = 3 ;\n"
    esrf(tmp_path, SCAN.darks[0] * 5, each + "no_summed = 5 ;\n", flat_header=each, header=each)
    scan = describe(tmp_path, angle_range_deg=[0, 175])
    np.testing.assert_array_equal(read(scan), SCAN.projections)
    np.testing.assert_array_equal(read(scan, "darks"), SCAN.darks[:1])
    np.testing.assert_array_equal(read(scan, "flats"), SCAN.before[:1])


def test_a_dark_with_fractions_is_a_mean_whatever_its_name(tmp_path):
    esrf(tmp_path, mean := SCAN.darks.mean(axis=0, dtype="f4"), "no_summed = 20 ;\n")
    np.testing.assert_array_equal(
        read(describe(tmp_path, angle_range_deg=[0, 175]), "darks")[0], mean
    )


@pytest.mark.parametrize("each", ["", "acc_nb_frames = 3 ;\n"])
def test_an_esrf_info_file_gives_the_dark_count_and_the_angles_without_return_views(tmp_path, each):
    esrf(tmp_path, SCAN.darks[0] * 20, each, flat_header=each, header=each, returns=3)
    (tmp_path / "bone_.info").write_text("ScanRange=   180\nTOMO_N=   36\nDARK_N=  20\nEnergy= 19")
    scan = describe(tmp_path)
    np.testing.assert_array_equal(read(scan, "darks"), SCAN.darks[:1])
    np.testing.assert_allclose(angles_deg(scan), DEGREES)
    assert scan.energy_kev == 19


@pytest.mark.parametrize("beam", [29_000, 30_000, 45_000, 59_000])
def test_counts_that_overflow_a_signed_type_are_read_as_unsigned(tmp_path, beam):
    raw = scanned(DEGREES, beam)
    path = writers.dxchange(tmp_path / "scan", changed(raw, lambda x: x.view("i2")))
    assert_holds(describe(path).tiles[0], raw)
    assert describe(path, signed=True).tiles[0].dtype == "int16"


def test_negative_values_far_from_the_middle_rows_stay_negative(tmp_path):
    raw = changed(
        scanned(DEGREES, 29_000, rows=160), lambda counts: counts.clip(0, 32e3).astype("i2")
    )
    raw.projections[:, :4, 30:40] = -5
    assert_holds(describe(writers.dxchange(tmp_path / "scan", raw)).tiles[0], raw)


@pytest.mark.parametrize("beam", [200, 29_000])
@pytest.mark.parametrize("mark", [-1, -2, -32_768, -9000, None])
def test_truly_signed_values_stay_as_they_are(tmp_path, beam, mark):
    def signed(counts):
        values = counts.astype("i2") - (0 if mark in (-1, -2, -32_768) else DARK)
        if mark:
            values[:, 2, 30:34] = mark
        return values

    raw = changed(scanned(DEGREES, beam), signed)
    assert_holds(describe(writers.dxchange(tmp_path / "scan", raw)).tiles[0], raw)


def test_one_numbering_is_refused_with_the_numbers_that_then_split_it(tmp_path):
    for number, image in enumerate(SCAN.keyed()[0], 7):
        tifffile.imwrite(tmp_path / f"rat{number:03}.tif", image)
    numbers = r"dark_frames = \[\[0, 1\]\] and scan\.flat_frames = \[\[2, 4\], \[41, 43\]\]"
    with pytest.raises(InputError, match=numbers):
        describe(tmp_path, angle_range_deg=[0, 175])
    keys = {"angle_range_deg": [0, 175], "dark_frames": [0, 1]}
    assert_holds(describe(tmp_path, flat_frames=[[2, 4], [41, 43]], **keys).tiles[0], SCAN)
    with pytest.raises(InputError, match=r"frames 0 to 43, so \[41, 44\]"):
        describe(tmp_path, flat_frames=[[41, 44]], **keys)


@pytest.mark.parametrize(("factor", "scale"), [(1, 1), (0.1, 1), (4, 1), (2e3, 1e-3), (2e-6, 1e6)])
def test_line_integrals_of_any_scale_are_refused_until_the_job_says_so(tmp_path, factor, scale):
    truth = line_integrals(DEGREES, rows=1) * factor
    tifffile.imwrite(path := tmp_path / "sinogram.tif", truth[:, 0].astype("f4"))
    with pytest.raises(InputError, match=r'scan\.values = "line-integrals"'):
        describe(path, angle_range_deg=[0, 175])
    scan = describe(path, angle_range_deg=[0, 175], values="line-integrals")
    np.testing.assert_allclose(-np.log(read(scan)), truth * scale, atol=1e-6)


def test_a_matlab_sinogram_is_read_with_its_angles(tmp_path):
    truth = np.exp(-line_integrals(DEGREES, rows=1))
    scipy.io.savemat(
        tmp_path / "slice.mat", {"sino": truth[:, 0].T, "angles": DEGREES, "note": "x"}
    )
    scan = describe(tmp_path, exclude_frames=[3])
    np.testing.assert_array_equal(read(scan), np.delete(truth, 3, axis=0))
    np.testing.assert_allclose(angles_deg(scan), np.delete(DEGREES, 3))


@pytest.mark.parametrize("write", [writers.dxchange, writers.series, writers.anatomix])
def test_frames_with_a_horizontal_axis_are_read_upright(tmp_path, write):
    path = write(tmp_path / "scan", changed(Raw(), lambda x: x.swapaxes(1, 2)))
    assert_holds(describe(path, axis="horizontal").tiles[0], Raw())
