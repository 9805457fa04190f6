"""Faults of the geometry that noise or a setting could hide from the fit and its checks."""

from dataclasses import replace

import pytest

from tests.tomography.alignment.test_calibration import HALF, MOSAIC, OFFSET, Scan, failed


@pytest.mark.parametrize(("true_deg", "stated_deg"), [(360, 180), (180, 360), (720, 360)])
def test_a_chance_match_does_not_pass_for_the_axis(tmp_path, true_deg, stated_deg):
    setup = replace(OFFSET, rotation_deg=true_deg, frames=120)
    scan = Scan(tmp_path, setup, stated_deg=stated_deg, photons=3e3)
    assert "axis" in failed(scan.aligned())


@pytest.mark.parametrize(("true_deg", "expected"), [(180, set()), (170, {"opposite views"})])
def test_the_outline_of_a_noisy_half_turn_does_not_hide_wrong_angles(tmp_path, true_deg, expected):
    setup = replace(HALF, rotation_deg=true_deg, frames=240)
    scan = Scan(tmp_path, setup, contrast=1, stated_deg=180, photons=5e3)
    assert failed(scan.aligned()) == expected


def test_a_hint_of_distortion_is_followed_up(tmp_path):
    scan = Scan(
        tmp_path,
        replace(OFFSET, columns=160, rows=32, frames=360, axis_px=20.3),
        distortion=0.03,
        photons=1e3,
    )
    assert scan.aligned().result("geometry")["distortion_px"] == pytest.approx(2.4, abs=0.8)


def test_jitter_that_the_job_leaves_uncorrected_is_doubted(tmp_path):
    outcome = Scan(tmp_path, replace(HALF, frames=240), jitter_px=(1.5, 0)).aligned(calibrate=[])
    assert "jitter" in failed(outcome)


def test_a_given_centre_is_doubted_if_the_data_show_another(tmp_path):
    scan = Scan(tmp_path, HALF, contrast=0.3, photons=3e3)
    assert "axis" in failed(scan.aligned(centre_px=scan.tiles[0].axis_px + 4))
    assert not failed(scan.aligned(centre_px=scan.tiles[0].axis_px))


@pytest.mark.parametrize("missing", ["z0_x0", "z1_x0"])
def test_a_height_that_lacks_its_inner_tile_is_not_dropped_in_silence(tmp_path, missing):
    setup = replace(MOSAIC, heights=2, rows=30, frames=120)
    assert failed(Scan(tmp_path, setup, missing=(missing,)).aligned()) == {"coverage"}


def test_a_drift_over_two_turns_is_not_also_taken_for_jitter(tmp_path):
    scan = Scan(tmp_path, replace(HALF, frames=480, rotation_deg=720), creep_px=(0, 7))
    outcome = scan.reconstructed()
    assert scan.contrast(outcome) > 0.95
    assert not failed(outcome)
