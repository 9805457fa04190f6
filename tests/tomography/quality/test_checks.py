"""Each fault of the grey values fails its own check, and sound scans fail none."""

import numpy as np
import pytest
import tifffile
from scipy import ndimage

from teravox.tomography.quality.consistency import ViewMoments, row_moments
from teravox.tomography.stages.flats import Flats
from tests.support.jobs import run_stages
from tests.tomography.quality.rough import (
    ANGLES,
    CENTRE_PX,
    COLUMNS,
    checks,
    counts,
    cylinder,
    failed,
    run,
)
from tests.tomography.scan_jobs import Outcome, plan, stitched, write_dxchange


def sampled(folder, frames, flats, darks, **scan):
    """Run the stage flats alone."""
    path = write_dxchange(folder / "scan.h5", frames, ANGLES, flats, darks)
    stages = [each for each in plan(folder, path, scan=scan)[0] if isinstance(each, Flats)]
    return Outcome(stages, run_stages(stages), None)


@pytest.mark.parametrize(("ceiling", "photons"), [(4095, 4200), (16_000, 16_000), (65535, 55_000)])
def test_saturation_is_found_at_any_ceiling(tmp_path, ceiling, photons):
    sound = counts(cylinder(), photons=photons // 2)
    recorded = [np.minimum(each * (2.3 if ceiling > 2e4 else 2.0), ceiling) for each in sound]
    found = failed(sampled(tmp_path, *(each.astype(np.uint16) for each in recorded)))
    assert found.keys() == {"saturation"}
    assert found["saturation"].value == pytest.approx(100 * np.mean(recorded[1] == ceiling), abs=2)
    assert not failed(sampled(tmp_path, *sound))
    assert "saturation" in failed(sampled(tmp_path, *sound, saturation=photons // 2))


def test_projections_may_saturate_where_the_flats_do_not(tmp_path):
    frames, flats, darks = counts(cylinder(), flats=0.5, photons=4500)
    assert "saturation" in failed(sampled(tmp_path, np.minimum(frames, 4095), flats, darks))


def test_an_even_beam_with_no_noise_is_no_ceiling(tmp_path):
    frames = np.rint(50_000 * np.exp(-cylinder())).astype(np.uint16)
    assert not failed(sampled(tmp_path, frames, np.full_like(frames[:2], 50_000), 0 * frames[:2]))


@pytest.mark.parametrize(("share", "cause"), [(0, "missing"), (1.8, "a sum"), (1, None)])
def test_wrong_darks_show_in_the_gain_pattern(tmp_path, share, cause):
    frames, flats, darks = counts(cylinder(depth=1), photons=10_000, dark=1200)
    check = checks(sampled(tmp_path, frames, flats, (darks * share).astype(np.uint16)))["darks"]
    true = -np.log((np.exp(-0.9) + 0.12 * (1 - share)) / (1 + 0.12 * (1 - share))) / 0.9
    assert check.value == pytest.approx(100 * abs(true - 1), abs=4)
    assert cause in check.advice if cause else check.status == "passed"


def test_a_camera_on_its_side_is_named_and_the_key_cures_it(tmp_path):
    sideways = [each.swapaxes(1, 2) for each in counts(cylinder())]
    assert (
        'scan.axis = "horizontal"' in failed(sampled(tmp_path, *sideways))["axis direction"].advice
    )
    assert not failed(sampled(tmp_path, *sideways, axis="horizontal"))


def test_stripes_that_wander_over_a_centred_cylinder_are_no_camera_on_its_side(tmp_path):
    shifts = np.random.default_rng(0).uniform(-2, 2, (len(ANGLES), 1, 1))
    stripes = 0.05 * np.sin((np.arange(16)[:, None] + shifts) / 2)
    assert not failed(sampled(tmp_path, *counts(cylinder()[:1] + stripes)))


def moments_of(lines, depth=0.5):
    moments = np.array([row_moments(np.exp(-view).astype("f4"), 3) for view in lines], float)
    views = ViewMoments(moments, np.radians(ANGLES), COLUMNS, CENTRE_PX, depth)
    return {each.check.name: each.check for each in (views.air(), *views.mass())}


def test_the_moments_of_a_sound_scan_are_exact_beside_rows_that_lack_views():
    lines = cylinder()
    lines[:, :3] = lines[:40, 3] = 0
    found = moments_of(lines)
    assert [check.status for check in found.values()] == ["passed"] * 3
    assert max(check.value for check in found.values()) < 0.1


def test_beam_hardening_of_a_dense_plate_is_no_fault():
    angles = np.radians(ANGLES)[:, None, None]
    half_px = np.hypot(40 * np.cos(angles), 12 * np.sin(angles))
    across = (np.arange(COLUMNS) - CENTRE_PX - 8 * np.cos(angles)) / half_px
    lines = 30 / half_px * np.sqrt(np.maximum(1 - across**2, 0))
    found = moments_of(lines - 0.08 * lines**2, depth=1.5)
    assert found["view total"].value > 5
    assert not any(check.failed for check in found.values())


def test_a_specimen_that_loses_mass_fails_the_view_total(tmp_path):
    lines = cylinder() * np.where(ANGLES > 130, 0.88, 1)[:, None, None]
    found = failed(run(tmp_path, *counts(lines)))
    assert found.keys() == {"view total"}
    assert found["view total"].value == pytest.approx(12, abs=0.3)


def test_a_specimen_that_strays_in_mid_turn_fails_the_centre_of_mass(tmp_path):
    lines = cylinder()
    lines[20:35] = np.roll(lines[20:35], -4, axis=2)
    assert failed(run(tmp_path, *counts(lines))).keys() == {"centre of mass"}


def test_a_wrong_axis_leaves_what_no_sinusoid_can_fit(tmp_path):
    """Over half a turn, a constant c is left with an RMS of c·√(1 − 8/π²)."""
    outcome = run(tmp_path, *counts(cylinder()), scan={"centre_px": CENTRE_PX + 3})
    stray_px = failed(outcome)["centre of mass"].value
    assert stray_px == pytest.approx(3 * (1 - 8 / np.pi**2) ** 0.5, rel=0.05)


@pytest.mark.parametrize(
    ("tables", "applies"),
    [
        ({"phase": {"method": "paganin", "delta_beta": 900}}, [True] * 3),
        ({"reconstruction": {"binning": 3, "crop_z_px": (1, 3)}}, [True] * 3),
        ({"phase": {"method": "ctf"}}, [False] * 3),
        ({"scan": {"source_distance_mm": 500}}, [True, False, False]),
    ],
    ids=["paganin", "binned crop", "hologram", "cone"],
)
def test_the_checks_of_views_apply_where_their_physics_does(tmp_path, tables, applies):
    scan = {"pixel_size_um": 1, "energy_kev": 20, "distance_mm": 30} | tables.get("scan", {})
    found = checks(run(tmp_path, *counts(cylinder()), **tables | {"scan": scan}))
    statuses = [found[name].status for name in ("air", "view total", "centre of mass")]
    assert statuses == ["passed" if each else "not applicable" for each in applies]


def test_many_blocked_frames_are_doubted_and_a_few_are_not(tmp_path):
    frames, flats, darks = counts(cylinder())
    frames[10:80:20] = darks[0]
    assert not failed(run(tmp_path, frames, flats, darks))
    frames[2:80:4] = darks[0]
    assert failed(run(tmp_path, frames, flats, darks)).keys() == {"blocked frames"}


@pytest.mark.real_data
@pytest.mark.parametrize("name", ["tooth_aps", "neutron_360"])
def test_measured_scans_with_good_slices_pass(tmp_path, real_data, name):
    source, scan = real_data / "tomography" / name, {}
    if name == "neutron_360":
        frames, scan = tifffile.imread(next(source.glob("*.tif")))[:, None], {"flats": "none"}
        source = write_dxchange(tmp_path / "scan.h5", frames, np.linspace(0, 360, 459))
    outcome = stitched(tmp_path / "out", source, scan=scan)
    assert checks(outcome)["view total"].status == "passed"
    assert not failed(outcome)


def test_values_no_brighter_than_the_dark_are_doubted_with_a_picture(tmp_path):
    frames, flats, darks = counts(cylinder())
    frames[40:, :, 50:70] = 0
    assert "filled pixels" in failed(run(tmp_path, frames, flats, darks))


def test_the_noise_of_a_lone_dark_is_no_offset(tmp_path):
    frames, flats, darks = counts(cylinder(depth=1), photons=1000, dark=300)
    rng = np.random.default_rng(2)
    noisy = [np.uint16(each + rng.normal(0, 20, each.shape)) for each in (frames, flats, darks[:1])]
    assert not failed(sampled(tmp_path, *noisy))


@pytest.mark.parametrize("fringes", [0, 500])
def test_a_faint_specimen_is_not_doubted_for_its_fringes_or_the_flats_noise(tmp_path, fringes):
    lines = ndimage.gaussian_filter1d(cylinder(depth=0.006), 1)
    lines -= np.log1p(fringes * ndimage.correlate1d(lines, [1, -2, 1]))
    assert not failed(run(tmp_path, *counts(lines, photons=5000)))


def test_a_specimen_that_swings_into_one_edge_leaves_the_other_as_air(tmp_path):
    assert not failed(run(tmp_path, *counts(cylinder(61))))


def test_blurred_noise_holds_no_zingers(tmp_path):
    frames, flats, darks = counts(cylinder(), photons=10**4, dark=0)
    rng = np.random.default_rng(1)
    noisy = [
        np.uint16(each * (1 + ndimage.gaussian_filter(rng.normal(0, 0.5, each.shape), (0, 2, 2))))
        for each in (frames, flats)
    ]
    assert run(tmp_path, *noisy, 0 * darks).result("repairs")["zingers"] < 10
