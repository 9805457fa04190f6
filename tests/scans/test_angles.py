from dataclasses import replace

import h5py
import numpy as np
import pytest

from teravox.errors import InputError
from teravox.scans.angles import likely_unit
from tests.scans import writers
from tests.scans.specimen import line_integrals, scanned
from tests.scans.writers import Raw, angles_deg, describe, frames

EVEN = np.arange(12) * 15.0
ORDERS = {
    "half a turn": (EVEN, 180),
    "after 46 turns": (16_740 + EVEN, 180),
    "descending": (90 - EVEN, 180),
    "interlaced": (np.r_[EVEN[::2], EVEN[1::2]], 180),
    "uneven": (EVEN + np.r_[0, 3, -2, 0, 0, 0, 4, 1, 0, -3, 0, 0], 180),
    "both ends of a turn": (np.linspace(0, 360, 12), 360),
    "each view twice": (np.repeat(EVEN[::2], 2), 180),
}


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("unit", [np.asarray, np.radians])
def test_angles_with_no_unit_are_understood_in_any_order(tmp_path, order, unit):
    truth, covered_deg = ORDERS[order]
    scan = describe(writers.dxchange(tmp_path / "scan", Raw(angles=unit(truth))))
    np.testing.assert_allclose(angles_deg(scan), truth, atol=1e-9)
    assert scan.tiles[0].angles.covered_deg == pytest.approx(covered_deg, abs=0.5)


def test_an_encoder_that_wraps_at_a_full_turn_is_unwrapped(tmp_path):
    scan = describe(writers.dxchange(tmp_path / "scan", Raw(angles=(300 + EVEN) % 360)))
    np.testing.assert_allclose(angles_deg(scan), 300 + EVEN)


@pytest.mark.parametrize(("values", "label"), [(EVEN, "rad"), (np.radians(EVEN), "degrees")])
def test_a_unit_that_cannot_be_true_is_overruled_with_a_warning(tmp_path, values, label):
    path = writers.dxchange(tmp_path / "scan", Raw(angles=values))
    with h5py.File(path, "r+") as file:
        file["exchange/theta"].attrs["units"] = label
    scan = describe(path)
    np.testing.assert_allclose(angles_deg(scan), EVEN)
    assert "labelled" in scan.warnings[0]


@pytest.mark.parametrize(
    "recorded",
    [
        np.pad(EVEN, (10, 10), "edge"),
        np.r_[EVEN, 180],
        np.r_[EVEN, np.zeros(5)],
        np.r_[EVEN, np.full(5, np.nan)],
    ],
)
def test_more_angles_than_frames_work_where_the_rest_is_padding(tmp_path, recorded):
    scan = describe(writers.dxchange(tmp_path / "scan", Raw(angles=recorded)))
    np.testing.assert_allclose(angles_deg(scan), EVEN)
    assert f"Of {len(recorded)} angles" in scan.warnings[0]


@pytest.mark.parametrize("count", [9, 20])
def test_angles_that_cannot_be_paired_name_the_file_and_the_key(tmp_path, count):
    path = writers.dxchange(tmp_path / "scan", Raw(angles=np.arange(count) * 9.0))
    with pytest.raises(InputError, match=rf"scan\.h5 has {count} angles.*angle_range_deg"):
        describe(path)
    np.testing.assert_allclose(angles_deg(describe(path, angle_range_deg=[0, 165])), EVEN)


def test_an_angle_that_is_no_number_is_refused_until_its_frame_is_excluded(tmp_path):
    path = writers.dxchange(tmp_path / "scan", Raw(angles=np.where(EVEN == 45, np.nan, EVEN)))
    with pytest.raises(InputError, match=r"projection 3 .*exclude_frames"):
        describe(path)
    np.testing.assert_allclose(angles_deg(describe(path, exclude_frames=[3])), np.delete(EVEN, 3))


LISTED = [0, 45.5, 91, 136.25]
TEXTS = {
    "plain": "0\n45.5\n91\n136.25\n",
    "blank lines and a comment": "# read back\n\n0\n45.5\n\n 91 \n1.3625e2",
    "decimal commas": "0\n45,5\n91\n136,25\n",
    "a title": "Scan 7, second try\nANGLE (deg)\n0\n45.5\n91\n136.25\n",
    "one line": "0, 45.5, 91, 136.25\n",
    "numbered": "1\t0\n2\t45.5\n3\t91\n4\t136.25\n",
    "with file names": "img_0.tif 0\nimg_1.tif 45.5\nimg_2.tif 91\nimg_3.tif 136.25\n",
    "a table": "Frame;Theta;Current\n0;0;300,1\n1;45,5;300\n2;91;299,8\n3;136,25;299\n",
    "commas": "frame,angle\n0,0\n1,45.5\n2,91\n3,136.25\n",
}


@pytest.mark.parametrize("form", TEXTS)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_an_angle_list_reads_the_same_however_it_was_saved(tmp_path, form, encoding):
    path = writers.dxchange(tmp_path / "scan", Raw(frames(4)))
    newline = "\n" if encoding == "utf-8" else "\r\n"
    (tmp_path / "list.txt").write_text(TEXTS[form], encoding, newline=newline)
    np.testing.assert_allclose(angles_deg(describe(path, angles=tmp_path / "list.txt")), LISTED)


def test_a_line_that_is_no_angle_is_named(tmp_path):
    path = writers.dxchange(tmp_path / "scan", Raw(frames(4)))
    (tmp_path / "list.txt").write_text("0\n45\n9O\n135\n")
    with pytest.raises(InputError, match=r"list\.txt, line 3: '9O'"):
        describe(path, angles=tmp_path / "list.txt")


@pytest.mark.parametrize("text", ["frame,angle\n0,\n1,45\n2,90\n3,135\n", "frame\n0\n1\n2\n3\n"])
def test_frame_numbers_are_never_taken_for_angles(tmp_path, text):
    path = writers.dxchange(tmp_path / "scan", Raw(frames(4)))
    (tmp_path / "list.csv").write_text(text)
    with pytest.raises(InputError, match=r"list\.csv"):
        describe(path, angles=tmp_path / "list.csv")


@pytest.mark.parametrize("count", [150, 151, 300, 301, 170])
def test_steps_of_1_2_degrees_are_not_taken_for_a_golden_angle(count):
    golden_rad = np.pi * (3 - 5**0.5) / 2
    assert likely_unit(np.arange(count) * 1.2) == "degrees"
    assert likely_unit(np.arange(count) * golden_rad) == "radians"


GOLDEN = np.arange(55) * 111.2461 % 180
INTERLACED = np.arange(60).reshape(-1, 4).T.ravel() * 6.0


def test_a_leaping_list_for_frames_that_do_not_close_a_turn_is_kept_and_noted(tmp_path):
    raw = replace(scanned(np.sort(GOLDEN * 0.8)), angles=GOLDEN * 0.8)
    (warning,) = describe(writers.dxchange(tmp_path / "scan", raw)).warnings
    assert "not listed in the order" in warning


def test_small_round_steps_are_degrees_even_if_labelled_radians():
    assert likely_unit(np.arange(3800) * 0.05, "radians") == "degrees"


@pytest.mark.parametrize("passes", [2, 4])
def test_an_interlaced_scan_whose_axis_drifts_keeps_its_angles(tmp_path, passes):
    listed = np.arange(360).reshape(-1, passes).T.ravel() / 2
    views = [line_integrals([a], centre_px=35 + i / 90)[0] for i, a in enumerate(listed)]
    raw = scanned(listed)
    raw = replace(raw, projections=(raw.before[0] * np.exp(-np.array(views))).astype("u2"))
    np.testing.assert_allclose(angles_deg(describe(writers.dxchange(tmp_path / "s", raw))), listed)


@pytest.mark.parametrize("listed", [GOLDEN, INTERLACED])
@pytest.mark.parametrize("frames_are", ["as listed", "sorted", "of a sample that swells"])
def test_angles_are_sorted_only_if_their_frames_were(tmp_path, listed, frames_are):
    truth = np.sort(listed) if frames_are == "sorted" else listed
    raw = replace(scanned(truth), angles=listed)
    if "swells" in frames_are:
        growth = np.linspace(0, 1, len(listed))[:, None, None] * np.hanning(72) ** 2
        raw.projections = (raw.projections * np.exp(-4 * growth)).astype("u2") + 100
    scan = describe(writers.dxchange(tmp_path / "scan", raw))
    np.testing.assert_allclose(angles_deg(scan) % 360, truth)
    assert bool(scan.warnings) == (frames_are != "as listed")
