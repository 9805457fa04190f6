"""What users of other tools report about angles and centres."""

import h5py
import numpy as np
import pytest
import scipy.io
import tifffile

from teravox.errors import InputError
from teravox.tomography.alignment.angles import Turn
from tests.tomography.exact import back_projection, cone_chords, distances
from tests.tomography.scan_jobs import (
    NO_RINGS,
    blob_counts,
    blob_error,
    blob_volume,
    error_and_scale,
    plan,
    reconstructed,
    stitched,
    write_dxchange,
)

HALF = np.arange(0, 180, 1.5)
GOLDEN = np.arange(200) * 180 * 0.6180339887


def blob_scan(folder, angles_deg, recorded=None, **detector):
    frames, flats, darks = blob_counts(angles_deg, **detector)
    recorded = angles_deg if recorded is None else recorded
    return write_dxchange(folder / "scan.h5", frames, recorded, flats, darks)


@pytest.mark.parametrize(
    ("angles_deg", "unit"),
    [
        pytest.param(HALF, 1, id="degrees"),
        pytest.param(HALF, np.pi / 180, id="radians"),
        pytest.param(HALF + 16_740, 1, id="from 16,740 degrees"),
        pytest.param(HALF[::-1], 1, id="descending"),
        pytest.param((HALF + 300) % 360, 1, id="through zero"),
        pytest.param(HALF + 12 * np.sin(np.radians(2 * HALF)), 1, id="uneven"),
        pytest.param(np.r_[HALF[::3], HALF[1::3], HALF[2::3]], 1, id="interlaced"),
        pytest.param(GOLDEN % 180, 1, id="golden angles"),
        pytest.param(GOLDEN, 1, id="golden angles over many turns"),
        pytest.param(np.arange(0, 181, 1.5), 1, id="both 0 and 180"),
        pytest.param(np.arange(0, 361, 1.5), 1, id="both 0 and 360"),
        pytest.param(np.r_[HALF.repeat(2), HALF[:20]], 1, id="repeated views"),
        pytest.param(np.arange(0, 270, 1.5), 1, id="three quarters"),
        pytest.param(np.arange(121) * 360 / 121, 1, id="odd full turn"),
    ],
)
def test_every_way_of_turning_gives_the_same_volume(tmp_path, angles_deg, unit):
    scan = blob_scan(tmp_path, angles_deg, angles_deg * unit)
    outcome = reconstructed(tmp_path / "out", scan, scan={"pixel_size_um": 1})
    assert outcome.centre_px == pytest.approx(46.3, abs=0.03)
    error, scale = error_and_scale(outcome.volume, blob_volume(outcome.stored.columns))
    assert error < 0.015
    assert scale == pytest.approx(1, abs=0.005)


@pytest.mark.parametrize("frames", [240, 241])
@pytest.mark.parametrize("centre_px", [6.8, 31.2, 55.6], ids=["left", "middle", "right"])
def test_a_full_turn_is_joined_wherever_its_axis_is(tmp_path, centre_px, frames):
    scan = blob_scan(tmp_path, np.arange(frames) * 360 / frames, columns=64, centre_px=centre_px)
    outcome = stitched(tmp_path / "out", scan)
    assert outcome.centre_px == pytest.approx(centre_px, abs=0.03)
    assert outcome.stored.columns == round(2 * max(centre_px, 63 - centre_px)) + 1
    assert blob_error(outcome) < 0.006


def test_frames_of_an_odd_centred_turn_are_all_views(tmp_path):
    outcome = stitched(tmp_path / "out", blob_scan(tmp_path, np.arange(61) * 360 / 61))
    assert np.diff(outcome.stored.angles_rad) == pytest.approx(np.pi / 61)


def test_the_axis_of_a_half_turn_is_found_far_from_the_middle(tmp_path):
    outcome = stitched(tmp_path / "out", blob_scan(tmp_path, HALF, columns=200, centre_px=35.4))
    assert outcome.centre_px == pytest.approx(35.4, abs=0.03)


@pytest.mark.parametrize("angles_deg", [HALF[:80], None], ids=["120 degrees", "only air"])
def test_a_centre_that_the_data_do_not_show_is_never_passed_off_as_found(tmp_path, angles_deg):
    if angles_deg is None:
        noise = np.random.default_rng(1).poisson(5000, (244, 8, 96)).astype(np.uint16)
        scan = write_dxchange(tmp_path / "air.h5", noise[4:], np.arange(240) * 1.5, noise[:4])
    else:
        scan = blob_scan(tmp_path, angles_deg)
    outcome = stitched(tmp_path / "out", scan)
    assert outcome.centre_px == 47.5
    assert "axis is assumed in the middle" in outcome.warnings


def test_a_given_centre_is_used_and_one_off_the_detector_refused(tmp_path):
    scan = blob_scan(tmp_path, HALF)
    outcome = stitched(tmp_path / "out", scan, scan={"centre_px": 40.25})
    assert outcome.centre_px == outcome.stored.centre_px == 40.25
    with pytest.raises(InputError, match="centre_px = 400 lies outside"):
        plan(tmp_path / "out", scan, scan={"centre_px": 400})


def test_the_other_sense_of_rotation_mirrors_the_volume_and_is_reported(tmp_path):
    settings = {"rotation_sense": "reversed", "pixel_size_um": 1}
    outcome = reconstructed(tmp_path / "out", blob_scan(tmp_path, HALF), scan=settings)
    assert error_and_scale(outcome.volume, blob_volume(96)[:, ::-1])[0] < 0.015
    assert outcome.result("geometry")["rotation_sense"] == "reversed"


def test_binning_keeps_values_and_the_axis(tmp_path):
    scan, binning = blob_scan(tmp_path, HALF), {"binning": 2}
    outcome = reconstructed(tmp_path / "out", scan, reconstruction=binning)
    assert outcome.stored.pixel_size_um == 2
    true = blob_volume(96).reshape(4, 2, 48, 2, 48, 2).mean(axis=(1, 3, 5))
    assert error_and_scale(outcome.volume, true)[0] < 0.04


def test_views_between_frames_are_exact_for_a_cubic_in_the_angle():
    rng = np.random.default_rng(0)
    angles = np.radians(np.arange(0, 360, 3) + rng.uniform(-0.6, 0.6, 120))
    turn, wanted = Turn.of(rng.permutation(angles)), rng.uniform(1, 5, 200)
    taps = turn.taps(wanted)
    between = taps.miss_steps > 0.05
    found = (turn.angles_rad[taps.views] ** 3 * taps.weights).sum(axis=1)
    assert found[between] == pytest.approx(wanted[between] ** 3)
    for angle, views, weights in zip(wanted, taps.views, taps.weights, strict=True):
        one, own = turn.taps_at(angle)
        assert one @ own == pytest.approx(views @ weights)


def test_a_cone_beam_keeps_its_whole_turn_and_finds_its_axis(tmp_path):
    angles = np.arange(0, 360, 3.0)
    balls = [(10, -8, 1, 11, 0.02), (-12, 6, -4, 6, 0.03), (2, 15, 6, 4, 0.03)]
    lines = cone_chords(balls, np.radians(angles), (32, 64), 200.0, 29.8, 15.5).swapaxes(0, 1)
    scan = write_dxchange(tmp_path / "cone.h5", np.exp(-lines), angles, np.ones((2, 32, 64)))
    optics = {"pixel_size_um": 3000, "source_distance_mm": 200, "distance_mm": 400}
    outcome = reconstructed(tmp_path / "out", scan, scan=optics, rings=NO_RINGS)
    assert outcome.centre_px == pytest.approx(29.8, abs=0.15)
    assert outcome.result("geometry")["tilt_deg"] == 0
    inside = distances(outcome.volume.shape[-1], (10, -8)) < 8
    assert outcome.volume[16][inside].mean() == pytest.approx(0.02, rel=0.02)
    crop = {"crop_z_px": (15, 18), "range": outcome.result("volume")["range"]}
    part = reconstructed(tmp_path / "out", scan, scan=optics, rings=NO_RINGS, reconstruction=crop)
    assert part.stored.rows < outcome.stored.rows
    assert part.volume == pytest.approx(outcome.volume[15:18], abs=2e-6)


@pytest.mark.real_data
def test_the_tooth_has_its_known_centre_and_the_scale_of_a_plain_back_projection(
    tmp_path, real_data
):
    folder = real_data / "tomography/tooth_aps"
    outcome = reconstructed(tmp_path, folder, scan={"pixel_size_um": 1000})
    assert outcome.centre_px == pytest.approx(295.9, abs=0.5)
    with h5py.File(next(folder.glob("*.h5"))) as file:
        data, flat, dark = (file[f"exchange/data{k}"][:, 0] for k in ("", "_white", "_dark"))
        angles = np.radians(file["exchange/theta"][()])
    lines = -np.log((data - dark.mean(axis=0)) / (flat - dark).mean(axis=0))
    plain, inside = back_projection(lines, angles, outcome.centre_px), distances(640) < 250
    ours = outcome.volume[0][inside]
    assert ours @ plain[inside] / (plain[inside] ** 2).sum() == pytest.approx(1, abs=0.02)


@pytest.mark.real_data
@pytest.mark.parametrize(("left", "right"), [(0, 300), (0, 280), (190, 503), (215, 503), (0, 503)])
def test_crops_of_the_neutron_scan_give_its_centre(tmp_path, real_data, left, right):
    whole = tifffile.imread(next((real_data / "tomography/neutron_360").glob("*.tif")))
    scan = write_dxchange(
        tmp_path / "crop.h5", whole[:, None, left:right], np.linspace(0, 360, 459)
    )
    outcome = stitched(tmp_path / "out", scan, scan={"flats": "none"})
    assert left + outcome.centre_px == pytest.approx(244.8, abs=0.3)
    assert outcome.stored.angles == 229


@pytest.mark.real_data
def test_the_pin_has_its_known_centre_and_is_a_disc_in_clear_air(tmp_path, real_data):
    outcome = reconstructed(tmp_path, real_data / "tomography/diamond_pin_tiffs")
    assert outcome.centre_px == pytest.approx(85.8, abs=0.4)
    assert outcome.result("repairs")["dead_pixels"] == 1
    image = outcome.volume[70]
    dense = np.argwhere(image > image.max() / 2)
    radii = np.hypot(*(dense - dense.mean(axis=0)).T)
    assert radii.max() < 1.15 * np.sqrt(len(dense) / np.pi)


@pytest.mark.real_data
def test_a_noisy_half_turn_of_one_row_gives_its_centre(tmp_path, real_data):
    stored = scipy.io.loadmat(real_data / "tomography/dendrite_rings/RealDataDend.mat")
    frames = np.exp(-stored["sinoRD"].T[:, None] / 1000)
    scan = write_dxchange(tmp_path / "scan.h5", frames, stored["anglesRad"].ravel())
    outcome = stitched(tmp_path / "out", scan, scan={"flats": "none"})
    assert outcome.centre_px == pytest.approx(627.75, abs=0.5)
