"""Each term of the geometry comes out at its true value, and only where there is such a fault."""

from dataclasses import replace

import h5py
import numpy as np
import pytest
import tifffile
from scipy import ndimage

from benchmarks.rough_score import score_slices
from teravox import storage
from teravox.simulation.acquisition import Faults, Setup, true_views
from teravox.simulation.recording import write_scan
from teravox.simulation.tissue import Tissue
from teravox.tomography.alignment.distortion import Distortion
from teravox.tomography.alignment.poses import FramePose, Patch
from teravox.tomography.stitching.resampling import FrameResampler
from tests.support.jobs import run_stages
from tests.tomography.exact import cone_chords
from tests.tomography.scan_jobs import NO_RINGS, Outcome, plan, reconstructed, write_dxchange

MOSAIC = Setup(annuli=2, columns=72, rows=20, frames=300, axis_px=14.3, pixel_size_um=10)
OFFSET = replace(MOSAIC, annuli=1, columns=96, frames=240)
HALF = replace(OFFSET, columns=128, frames=130, rotation_deg=180, axis_px=61.8)
TILE_KEYS = {"name", "axis_px", "top_px"}


class Scan:
    def __init__(self, folder, setup, wall_px=0.0, contrast=2.0, **faults):
        self.folder, self.setup = folder, setup
        self.faults = Faults(**{"photons": 1e5, "slip_px": 1.5, "seed": 5} | faults)
        is_offset = setup.radius_px > 0.6 * setup.columns
        field_px = setup.radius_px if is_offset else setup.columns - 1 - setup.radius_px
        self.tissue = Tissue(
            field_px - 10 - wall_px, setup.height_px, 0.2, contrast, 10, (2.5, -1.5), wall_px
        )
        layout = "nxtomo" if setup.rise_px else "dxchange"
        self.tiles = write_scan(folder / "scan", self.tissue.specimen, setup, self.faults, layout)

    def aligned(self, **keys):
        return aligned(self.folder, self.folder / "scan/*", **keys)

    def reconstructed(self, **keys):
        keys = {"scan": {"pixel_size_um": 10, **keys}, "rings": NO_RINGS}
        return reconstructed(self.folder / "out", self.folder / "scan/*", **keys)

    def contrast(self, outcome, slices=(10,)):
        score = score_slices(outcome.volume, self.tissue, list(slices))
        assert score.mean == pytest.approx(1, abs=0.02)
        return score.contrast


def aligned(folder, files, **keys):
    """Run a scan's stages as far as the check of its geometry."""
    stages, _ = plan(folder / "out", files, scan={"pixel_size_um": 10, **keys})
    stages = stages[: [stage.title for stage in stages].index("agreement") + 1]
    return Outcome(stages, run_stages(stages), None)


def failed(outcome):
    """The names of the failed checks, each of which must have its advice and its picture."""
    names = set()
    for stage, summary in zip(outcome.stages, outcome.summaries, strict=True):
        for check in (each for each in summary.checks if each.failed):
            assert "scan." in check.advice
            assert len(storage.read(f"{stage.folder}/{check.picture}")) > 100
            names.add(check.name)
    return names


def test_a_clean_mosaic_needs_no_term_but_its_offsets(tmp_path):
    outcome = Scan(tmp_path, replace(MOSAIC, heights=2, rows=26)).aligned()
    geometry = outcome.result("geometry")
    assert [tile.keys() for tile in geometry["tiles"]] == [TILE_KEYS] * 4
    assert geometry["tilt_deg"] == geometry["distortion_px"] == 0
    statuses = {check.name: check.status for each in outcome.summaries for check in each.checks}
    assert statuses["opposite views"] == statuses["overlaps"] == statuses["coverage"] == "passed"


def test_displacement_lag_and_distortion_are_found_together_within_their_stated_errors(tmp_path):
    scan = Scan(tmp_path, MOSAIC, displacement_px=4, lag_deg=2.5, distortion=-0.04)
    outcome, true = scan.reconstructed(), scan.tiles[1]
    geometry = outcome.result("geometry")
    inner, outer = geometry["tiles"]
    assert inner.keys() == TILE_KEYS
    assert geometry["distortion_px"] == pytest.approx(-0.04 * 35.5, abs=0.15)
    assert outer["axis_px"] == pytest.approx(true.axis_px, abs=0.2)
    lag_sigma, moved_sigmas = outer["angle_offset_sigma_deg"], outer["displacement_sigma_px"]
    assert abs(outer["angle_offset_deg"] - true.lag_deg) < 4 * lag_sigma + 0.01 < 0.1
    missed_px = np.abs(np.subtract(outer["displacement_px"], true.displaced_px)).max()
    assert missed_px < 4 * max(moved_sigmas) + 0.02 < 0.2
    assert scan.contrast(outcome) > 0.97
    assert not failed(outcome)
    assert "overlaps" in failed(scan.aligned(calibrate=[]))


def test_a_bent_drift_is_undone_and_doubted_if_it_is_left(tmp_path):
    scan = Scan(tmp_path, OFFSET, creep_px=(-7, 2.5), creep_bend=0.5)
    outcome = scan.reconstructed()
    assert outcome.result("geometry")["tiles"][0]["drift_px"] == pytest.approx((-7, 2.5), abs=0.2)
    assert scan.contrast(outcome) > 0.97
    assert not failed(outcome)
    assert "opposite views" in failed(scan.aligned(calibrate=["jitter"]))


@pytest.mark.parametrize("axis_px", [14.3, 80.4])
def test_neither_a_tube_nor_the_detectors_pattern_captures_the_axis(tmp_path, axis_px):
    setup = replace(OFFSET, axis_px=axis_px)
    scan = Scan(tmp_path, setup, wall_px=6, contrast=0.4, gain_error=0.01, photons=3e4)
    outcome = scan.aligned()
    assert outcome.centre_px == pytest.approx(scan.tiles[0].axis_px, abs=0.15)
    assert not failed(outcome)


@pytest.mark.parametrize("source_px", [130.0, 220.0])
def test_the_limb_of_a_specimen_does_not_capture_the_axis_of_a_wide_cone(tmp_path, source_px):
    rng, angles = np.random.default_rng(0), np.arange(0, 360, 3.0)
    balls = [(*rng.uniform(-22, 22, 3), 4, 0.03) for _ in range(25)] + [(2, -3, 0, 44, 0.01)]
    lines = cone_chords(balls, np.radians(angles), (64, 112), source_px, 57.3, 31.5).swapaxes(0, 1)
    scan = write_dxchange(tmp_path / "cone.h5", np.exp(-lines), angles, np.ones((2, 64, 112)))
    optics = {"pixel_size_um": 2000, "source_distance_mm": source_px, "distance_mm": source_px}
    assert aligned(tmp_path, scan, **optics).centre_px == pytest.approx(57.3, abs=0.2)


def test_jitter_is_corrected_from_the_frames_and_exactly_from_a_table(tmp_path):
    scan = Scan(tmp_path, replace(HALF, frames=240), jitter_px=(1.5, 0.6))
    shifts_px = true_views(scan.setup, scan.faults, scan.tiles[0])[1]
    np.savetxt(tmp_path / "shifts.csv", shifts_px, delimiter=",", header="x_px,y_px", comments="")
    left, found, given = (
        scan.reconstructed(**keys)
        for keys in ({"calibrate": []}, {}, {"shifts": [str(tmp_path / "shifts.csv")]})
    )
    assert scan.contrast(left) < 0.85 < 0.93 < scan.contrast(found)
    assert scan.contrast(given) > 0.98
    assert not failed(found) | failed(given)


@pytest.mark.parametrize(
    ("setup", "rise_px"), [(HALF, 15.0), (OFFSET, -13.0)], ids=["centred", "offset, upwards"]
)
def test_a_helix_is_right_where_it_has_all_views_and_zero_beyond(tmp_path, setup, rise_px):
    scan = Scan(tmp_path, replace(setup, frames=601, rotation_deg=830, rise_px=rise_px))
    outcome = scan.reconstructed()
    first, stop = outcome.result("geometry")["complete_z_px"]
    assert len(outcome.volume) == round(scan.setup.height_px)
    lacking = abs(rise_px) * (0.5 if setup is HALF else 1)
    assert (first, len(outcome.volume) - stop) == pytest.approx((lacking, lacking), abs=1.5)
    assert scan.contrast(outcome, (first + 1, (first + stop) // 2, stop - 2)) > 0.95
    assert np.abs(outcome.volume[[first - 1, stop]]).max() < 1e-4
    assert not failed(outcome)


def test_a_helix_that_outruns_its_frames_is_doubted(tmp_path):
    scan = Scan(tmp_path, replace(HALF, frames=500, rotation_deg=720, rise_px=50))
    assert "coverage" in failed(scan.aligned(centre_px=scan.tiles[0].axis_px))


def test_an_outer_annulus_with_more_views_gives_them_all(tmp_path):
    scan = Scan(tmp_path, replace(MOSAIC, frames=160, outer_views=3, outer_start_deg=41.3))
    outcome = scan.reconstructed()
    assert outcome.stored.angles == 240
    assert scan.contrast(outcome) > 0.9
    assert not failed(outcome)


def test_a_measured_distortion_is_undone_where_opposite_views_cannot_show_it(tmp_path):
    scan = Scan(tmp_path, HALF, distortion=0.06)
    seen = np.linspace(1, 70, 50)
    true = seen * (1 + 0.06 * (seen / 63.5) ** 2)
    factors = np.polynomial.polynomial.polyfit(true, seen / true, 4)
    lines = [f"factor{power} = {factor:.12g}" for power, factor in enumerate(factors)]
    (tmp_path / "lens.txt").write_text("\n".join(["xcenter = 63.5", "ycenter = 9.5", *lines]))
    given = scan.reconstructed(distortion=str(tmp_path / "lens.txt"))
    assert scan.contrast(given) > 0.97
    assert not score_slices(scan.reconstructed().volume, scan.tissue, [10]).is_right


def test_a_missing_tile_is_doubted_only_where_it_would_have_shown_the_specimen(tmp_path):
    setup = replace(MOSAIC, heights=2, rows=30, frames=120)
    assert failed(Scan(tmp_path / "wide", setup, missing=("z1_x1",)).aligned()) == {"coverage"}
    thin = Tissue(40, setup.height_px, 0.2, spacing_px=10).specimen
    write_scan(tmp_path / "thin", thin, setup, Faults(photons=1e5, missing=("z1_x1",)), "dxchange")
    assert not failed(aligned(tmp_path, tmp_path / "thin/*"))


@pytest.mark.parametrize(("true_deg", "stated_deg"), [(360, 180), (180, 360), (180, 190)])
def test_a_wrong_range_of_angles_is_doubted(tmp_path, true_deg, stated_deg):
    scan = Scan(tmp_path, replace(HALF, rotation_deg=true_deg), stated_deg=stated_deg)
    assert failed(scan.aligned()) & {"axis", "opposite views"}


def test_a_given_centre_is_doubted_if_it_is_wrong(tmp_path):
    scan = Scan(tmp_path, HALF)
    assert not failed(scan.aligned(centre_px=scan.tiles[0].axis_px + 0.1))
    assert failed(scan.aligned(centre_px=scan.tiles[0].axis_px + 1.5)) == {"opposite views"}


def test_frames_in_the_wrong_order_are_doubted_though_the_ends_match(tmp_path):
    scan = Scan(tmp_path, HALF)
    with h5py.File(next(tmp_path.glob("scan/*.h5")), "r+") as file:
        frames = file["exchange/data"]
        frames[9:-9] = np.random.default_rng(0).permutation(frames[9:-9])
    assert "neighbouring views" in failed(scan.aligned())


@pytest.mark.parametrize("side", [1, -1])
def test_a_distorted_frame_is_resampled_by_a_cubic_spline(side):
    noise = np.random.default_rng(0).normal(size=(60, 120))
    image = (1 + ndimage.gaussian_filter(noise, 1.5)).astype(np.float32)
    lens = Distortion(centre_px=(70.0, 21.0), factors=(1.0, 0.0, -6e-6))
    pose = FramePose(image.shape, 58.37, -2.62, 0.01, side, distortion=lens)
    patch = Patch(range(4, 50), -50.2, 100)
    plain = ndimage.map_coordinates(image, np.broadcast_arrays(*pose.to_frame(*patch.positions())))
    assert np.abs(FrameResampler(pose, patch)(image[None])[0] - plain).max() < 0.006
    assert pose.from_frame(*pose.to_frame(3.0, 44.0)) == pytest.approx((3, 44))


@pytest.mark.real_data
@pytest.mark.parametrize("counts", [300, 10])
@pytest.mark.parametrize(("left", "right"), [(0, 300), (0, 280), (190, 503), (215, 503)])
def test_a_noisy_measured_offset_scan_gives_its_axis(tmp_path, real_data, left, right, counts):
    whole = tifffile.imread(next((real_data / "tomography/neutron_360").glob("*.tif")))
    frames = np.random.default_rng(left).poisson(whole * (counts / whole[:, :30].mean()))
    crop = frames[:, None, left:right].astype(np.uint16)
    scan = write_dxchange(tmp_path / "crop.h5", crop, np.linspace(0, 360, 459))
    outcome = aligned(tmp_path, scan, flats="none")
    assert left + outcome.centre_px == pytest.approx(244.8, abs=0.5)
    assert not failed(outcome) & {"axis", "opposite views"}
