"""Air is put at zero where there is some, and nothing else is taken for air."""

import json

import h5py
import numpy as np
import pytest

from teravox.simulation.acquisition import Faults, Setup
from teravox.simulation.ellipsoids import Ellipsoid, Ellipsoids
from teravox.simulation.recording import write_scan
from tests.tomography.exact import disc_sinogram
from tests.tomography.quality.rough import (
    ANGLES,
    CENTRE_PX,
    COLUMNS,
    checks,
    counts,
    cylinder,
    failed,
    offsets,
    run,
)
from tests.tomography.scan_jobs import NO_RINGS, reconstructed, stitched

FLICKER = np.random.default_rng(1).normal(1, 0.05, len(ANGLES))


def disc(radius_px, at=(0, 0)):
    return disc_sinogram(COLUMNS, np.radians(ANGLES), radius_px, at, CENTRE_PX)[:, None]


@pytest.mark.parametrize(
    "faults",
    [
        {"flats": 0.1},
        {"flats": 1.015},
        {"flats": 0.4, "blur_px": 1.5},
        {"beam": np.linspace(1, 0.6, len(ANGLES))},
        {"beam": FLICKER, "flats": 0.8},
    ],
    ids=["short flats", "1.5%", "blurred noise", "dimming", "flicker"],
)
def test_air_is_put_at_zero_in_every_view(tmp_path, faults):
    outcome = run(tmp_path, *counts(cylinder(), **faults))
    assert np.abs(offsets(outcome, cylinder())).max() < 0.004
    factor = faults.get("flats", 1) / np.exp(np.log(faults.get("beam", 1)).mean())
    assert checks(outcome)["exposure"].value == pytest.approx(factor, rel=0.003)
    assert not failed(outcome)


@pytest.mark.parametrize(
    ("lines", "status"),
    [
        pytest.param(cylinder(), "passed", id="in air"),
        pytest.param(cylinder(30) + 0.02 * disc(9, (0, 55)), "passed", id="swinging out"),
        pytest.param(cylinder(66), "not applicable", id="just wider"),
        pytest.param(cylinder(250), "not applicable", id="four times wider"),
        pytest.param(cylinder(100) + 0.1 * disc(8), "not applicable", id="dense rod in liquid"),
    ],
)
def test_a_scan_with_true_flats_is_left_as_it_is(tmp_path, lines, status):
    recorded = counts(lines)
    outcome, off = (run(tmp_path, *recorded, flats=given) for given in ({}, {"exposure": 1}))
    assert (outcome.sinograms == off.sinograms).all()
    assert checks(outcome)["exposure"].status == status
    assert not failed(outcome)


@pytest.mark.parametrize(
    ("lines", "flats", "key"),
    [
        pytest.param(cylinder(), 2.5, "air", id="long flats"),
        pytest.param(cylinder(), 1.04, "air", id="4%"),
        pytest.param(cylinder() + 0.0004 * disc(700), 1, 1, id="wax"),
        pytest.param(cylinder() + 0.003 * (disc(200) - disc(190)), 1, 1, id="wide tube"),
    ],
)
def test_an_even_edge_darker_than_the_flats_is_doubted_until_the_key_says_what_it_is(
    tmp_path, lines, flats, key
):
    recorded = counts(lines, flats=flats)
    doubts = failed(run(tmp_path, *recorded))
    assert doubts.keys() == {"exposure"}
    assert f"flats.exposure = {json.dumps(key)}" in doubts["exposure"].advice
    settled = run(tmp_path, *recorded, flats={"exposure": key})
    assert np.abs(offsets(settled, lines)).max() < 0.004
    assert not failed(settled)


@pytest.mark.parametrize("inner_px", [60, 70])
def test_a_field_that_ends_at_the_wall_of_a_tube_is_left_alone_and_doubted(tmp_path, inner_px):
    lines = cylinder(40) + 0.01 * (disc(inner_px + 6) - disc(inner_px))
    outcome = run(tmp_path, *counts(lines))
    assert np.abs(offsets(outcome, lines)).max() < 0.002
    assert failed(outcome).keys() == {"field of view"}


def test_with_no_air_short_flats_are_doubted_early_and_the_key_cures_them(tmp_path):
    recorded = counts(cylinder(90), flats=0.5)
    assert "flats.exposure" in failed(run(tmp_path, *recorded), "exposure")["exposure"].advice
    cured = run(tmp_path, *recorded, flats={"exposure": 0.5})
    assert np.abs(offsets(cured, cylinder(90))).max() < 0.002
    assert not failed(cured)


def test_a_wrong_factor_is_kept_and_doubted_with_the_right_one(tmp_path):
    outcome = run(tmp_path, *counts(cylinder(), flats=0.8), flats={"exposure": 1})
    assert offsets(outcome, cylinder()) == pytest.approx(np.log(0.8), abs=0.002)
    assert failed(outcome).keys() == {"exposure", "air"}
    assert "set it to 0.8." in failed(outcome)["exposure"].advice


def test_with_neither_flats_nor_air_the_level_is_doubted(tmp_path):
    frames = np.rint(30_000 * np.exp(-cylinder(90))).astype(np.uint16)
    outcome = run(tmp_path, frames, None, None, scan={"flats": "none"})
    assert "scan.flats" in failed(outcome)["exposure"].advice


@pytest.mark.parametrize(("radius_px", "has_air"), [(70, True), (110, False)])
def test_the_outer_annulus_levels_a_mosaic_whose_tiles_differ(tmp_path, radius_px, has_air):
    setup = Setup(annuli=2, columns=56, rows=16, frames=48, annulus_overlap_px=20)
    rods = [Ellipsoid((r, r / 3, 8), (7, 7, 9), 1.0, 2) for r in range(-55, 60, 22)]
    body = Ellipsoids([Ellipsoid((1, 0, 8), (radius_px, radius_px, 200), 0.6, 1), *rods])
    tiles = write_scan(tmp_path / "scan", body, setup, Faults(photons=1e6), "dxchange")
    true = stitched(tmp_path / "true", tmp_path / "scan/*", rings=NO_RINGS)
    for tile, factor in zip(tiles, (1.4, 1.1), strict=True):
        with h5py.File(tmp_path / f"scan/{tile.name}.h5", "r+") as file:
            beam = factor * FLICKER[:48, None, None] * np.linspace(1, 0.9, 48)[:, None, None]
            file["exchange/data"][...] = np.rint((file["exchange/data"][()] - 100.0) * beam + 100)
    outcome = stitched(tmp_path / "out", tmp_path / "scan/*", rings=NO_RINGS)
    assert failed(outcome).keys() == (set() if has_air else {"exposure"})
    if has_air:
        assert np.abs(offsets(outcome, true.sinograms.swapaxes(0, 1))).max() < 0.002


@pytest.mark.real_data
def test_the_pins_air_comes_to_zero(tmp_path, real_data):
    """It transmits 0.71 beside the pin, and a little less at the edges."""
    folder = real_data / "tomography/diamond_pin_tiffs"
    outcome = reconstructed(tmp_path, folder, flats={"exposure": "air"})
    assert 1 / checks(outcome)["exposure"].value == pytest.approx(0.71, abs=0.03)
    assert abs(outcome.sinograms[2:12].mean()) < -np.log(0.71) / 8
    assert not failed(outcome)
