"""Flat fields, and what users of other tools report about broken pixels and frames."""

import numpy as np
import pytest

from teravox.errors import InputError
from teravox.simulation.acquisition import Faults, Setup
from teravox.simulation.ellipsoids import Ellipsoid, Ellipsoids
from teravox.simulation.recording import write_scan
from teravox.tomography.preprocessing.flats import blocked_frames
from teravox.tomography.preprocessing.normalise import correct
from tests.tomography.scan_jobs import (
    NO_RINGS,
    blob_counts,
    blob_error,
    blob_lines,
    stitched,
    write_dxchange,
)

ANGLES = np.arange(0, 180, 1.5)


def run(folder, frames, flats, darks, angles=ANGLES, /, **tables):
    scan = write_dxchange(folder / "scan.h5", frames, angles, flats, darks)
    return stitched(folder / "out", scan, **tables)


def test_broken_pixels_are_filled_and_counted(tmp_path):
    frames, flats, darks = blob_counts(ANGLES)
    flats[:, 2, 30], flats[:, 5, 0] = 100, 40
    flats[:, :, 61] = frames[:, :, 61] = 0
    frames[7, 3, 40], frames[9, 0, 95], frames[11, 4, 50:52] = np.nan, np.inf, 0
    frames[20, 6] = np.nan
    outcome = run(tmp_path, frames, flats, darks)
    assert blob_error(outcome) < 0.07
    repairs = outcome.result("repairs")
    assert repairs["dead_pixels"] == 10
    assert repairs["filled_pixels"] == 10 * 120 + 4 + 95


def test_a_stuck_pixel_is_filled(tmp_path):
    frames, flats, darks = blob_counts(ANGLES)
    frames[:, :, 40] = flats[:, :, 40] = 65535
    frames[:, 3, 55] = flats[:, 3, 55] = 20_000
    outcome = run(tmp_path, frames, flats, darks, rings=NO_RINGS)
    assert blob_error(outcome) < 0.04
    assert outcome.result("repairs")["dead_pixels"] == 9


def test_zingers_are_replaced_in_frames_and_flats(tmp_path):
    frames, flats, darks = blob_counts(ANGLES)
    frames[0, 0, 0], frames[50, 3, 44], frames[119, 7, 60:62] = 65535, 65535, 50_000
    flats[1, 4, 20], darks[2, 1, 70] = 65535, 9000
    outcome = run(tmp_path, frames, flats, darks, rings=NO_RINGS)
    assert blob_error(outcome) < 0.01
    assert outcome.result("repairs")["zingers"] == 4
    left = run(tmp_path, frames, flats, darks, rings=NO_RINGS, flats={"zingers": False})
    assert blob_error(left) > 0.5


def test_a_bright_speck_that_stays_is_no_zinger(tmp_path):
    frames, flats, darks = blob_counts(ANGLES)
    frames[np.arange(40, 60), 4, np.arange(20, 40)] *= 1.5
    assert run(tmp_path, frames, flats, darks).result("repairs")["zingers"] == 0


@pytest.mark.parametrize("blocked", [[30], [0], [119], list(range(50, 56))], ids=str)
def test_blocked_views_are_left_out_and_counted(tmp_path, blocked):
    frames, flats, darks = blob_counts(ANGLES)
    frames[blocked] = 100 + (0.3 if len(blocked) == 1 else 0) * (frames[blocked] - 100)
    outcome = run(tmp_path, frames, flats, darks)
    assert np.degrees(outcome.stored.angles_rad) == pytest.approx(np.delete(ANGLES, blocked))
    assert outcome.centre_px == pytest.approx(46.3, abs=0.05)
    assert blob_error(outcome) < 0.005
    assert f"Left out {len(blocked)} blocked" in outcome.warnings


def test_a_blocked_or_excluded_view_of_a_full_turn_comes_from_its_neighbours(tmp_path):
    angles = np.arange(0, 360, 1.5)
    frames, flats, darks = blob_counts(angles, columns=64, centre_px=8.4)
    frames[[10, 150]], frames[70] = 100, frames[0]
    outcome = run(tmp_path, frames, flats, darks, angles, scan={"exclude_frames": [70]})
    assert outcome.stored.angles == 120
    assert blob_error(outcome) < 0.005


def test_a_dense_corner_that_swings_through_a_tile_is_no_blocked_view():
    levels = 1 - 0.5 * np.exp(-((np.arange(720) - 100) ** 2) / 50)
    levels[400:403] = 0.6
    assert np.flatnonzero(blocked_frames(levels)).tolist() == [400, 401, 402]


def test_line_integrals_in_place_of_intensities_are_pointed_out(tmp_path):
    frames = (blob_lines(ANGLES, 96, 46.3) - 0.02).astype(np.float32)
    assert (
        "not line integrals" in run(tmp_path, frames, None, None, scan={"flats": "none"}).warnings
    )


def test_darks_that_are_lit_and_flats_that_are_not_are_left_out(tmp_path):
    frames, flats, darks = blob_counts(ANGLES)
    darks[0], darks[3], flats[2] = frames[0], flats[0], darks[1]
    outcome = run(tmp_path, frames, flats, darks)
    assert blob_error(outcome) < 0.002
    assert [outcome.result("repairs")[key] for key in ("false_darks", "false_flats")] == [2, 1]


def test_flats_swapped_with_darks_are_refused(tmp_path):
    frames, flats, darks = blob_counts(ANGLES)
    with pytest.raises(InputError, match=r"flats are dark.*scan\.flats"):
        run(tmp_path, frames, darks, flats)


@pytest.mark.parametrize(("beam", "dtype"), [(1, np.float32), (30_000, np.uint16)])
def test_frames_with_no_flats_are_normalised_by_their_air(tmp_path, beam, dtype):
    frames = (beam * np.exp(-blob_lines(ANGLES, 128, 60.6))).astype(dtype)
    outcome = run(tmp_path, frames, None, None, scan={"flats": "none"})
    assert blob_error(outcome) < 0.005
    assert ("taken for air" in outcome.warnings) == (beam > 1)


def test_the_median_flat_ignores_a_flat_with_the_sample_in_it(tmp_path):
    frames, flats, darks = blob_counts(ANGLES)
    flats[0] = frames[0]
    errors = [
        blob_error(run(tmp_path, frames, flats, darks, rings=NO_RINGS, flats={"mode": mode}))
        for mode in ("mean", "median")
    ]
    assert errors[1] < 0.001 < 0.1 < errors[0]


@pytest.mark.parametrize(
    ("mode", "faults", "share"),
    [
        ("interpolated", Faults(drift=0.1), 0.04),
        ("pca", Faults(drift=0.05, wobble_px=1.5, photons=1e7), 1 / 3),
    ],
)
def test_a_changing_beam_is_followed(tmp_path, mode, faults, share):
    setup = Setup(columns=64, rows=32, frames=40, rotation_deg=180, flats=12)
    body = Ellipsoids([Ellipsoid((4, -3, 14), (20, 16, 30), 2.0, 1)])
    [tile] = write_scan(tmp_path / "scan", body, setup, faults)
    true = -np.log(body.transmission(setup, tile, setup.angles())).swapaxes(0, 1)
    given = {"rings": NO_RINGS, "scan": {"centre_px": tile.axis_px, "tilt_deg": 0}}
    errors = [
        stitched(tmp_path / "out", tmp_path / "scan/*", flats=each, **given).sinograms - true
        for each in ({"mode": name, "exposure": 1} for name in ("mean", mode))
    ]
    assert np.linalg.norm(errors[1]) < share * np.linalg.norm(errors[0])


@pytest.mark.parametrize("flipped", [False, True])
def test_the_kernel_is_the_flat_field_formula_and_finds_rows_that_outshine_their_neighbours(
    flipped,
):
    rng = np.random.default_rng(0)
    frames = rng.integers(20_000, 21_000, (3, 20, 77), np.uint16)
    frames[0, [0, 7, 12], [76, 30, 1]] = frames[2, 12, 1] = 40_000
    dark, flat = rng.uniform([[[90]], [[29_000]]], [[[110]], [[30_000]]], (2, 20, 77)).astype("f4")
    out, (own, *others) = np.empty_like(dark), frames[:, ::-1].copy() if flipped else frames
    filled, rows = correct(own, tuple(others), flipped, (dark, 1 / flat), 0.05, out)
    assert out == pytest.approx((frames[0] - dark) / flat, rel=1e-6)
    assert (filled, rows.tolist()) == (0, [0, 7])
