"""Mosaics of annuli and heights: where the tiles lie, and what comes of joining them."""

import re
import shutil
from dataclasses import replace

import h5py
import numpy as np
import pytest
from scipy import ndimage

from teravox import storage
from teravox.errors import InputError
from teravox.scans.files import TileReader
from teravox.simulation.acquisition import Faults, Setup
from teravox.simulation.ellipsoids import body_of_cells
from teravox.simulation.recording import write_scan
from teravox.tomography.alignment.geometry import PairMatch, solve
from teravox.tomography.alignment.layout import Motors
from teravox.tomography.alignment.measurements import Measured, Overlap
from teravox.tomography.alignment.poses import FramePose, Patch
from teravox.tomography.files import frames
from teravox.tomography.planning import plan_projections
from teravox.tomography.stitching.resampling import FrameResampler
from tests.support.jobs import digests, run_stages
from tests.tomography.scan_jobs import (
    NO_RINGS,
    Outcome,
    error_and_scale,
    plan,
    reconstructed,
    stitched,
)

SMALL = Setup(annuli=2, heights=2, columns=56, rows=28, frames=48, annulus_overlap_px=20)
OPTICS = {"energy_kev": 20, "distance_mm": 30}


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    """A noisy mosaic with too few angles to reconstruct, and where its tiles truly lie."""
    folder = tmp_path_factory.mktemp("small")
    faults = Faults(slip_px=3, photons=1e5, gain_error=0.003, zingers=1e-4, seed=2)
    return folder, write_scan(folder, body_of_cells(SMALL), SMALL, faults)


def misplacement_px(outcome, tiles):
    found = {tile["name"]: tile for tile in outcome.result("geometry")["tiles"]}
    errors = [
        (found[t.name]["axis_px"] - t.axis_px, found[t.name]["top_px"] - t.top_px) for t in tiles
    ]
    return np.abs(errors).max()


def copy_with_motors(source, target, change):
    """`change(tile, motor, mm)` gives what the copy's motor says."""
    shutil.copytree(source, target)
    for path in target.glob("*/*.par"):

        def changed(found, tile=path.stem):
            return f"#tomo1t{found[1]} = {change(tile, found[1], float(found[2]))}"

        path.write_text(re.sub(r"#tomo1t(\w) = (\S+)", changed, path.read_text()))
    return target / "*"


def projection_error(outcome, body, setup, tile):
    """The RMS error of the stored projections, away from their top and bottom."""
    stored = outcome.stored
    wide = replace(setup, columns=stored.columns, rows=stored.rows)
    whole = replace(tile, axis_px=stored.centre_px, top_px=0)
    true = -np.log(body.transmission(wide, whole, np.degrees(stored.angles_rad)))
    return np.sqrt(np.mean((outcome.sinograms - true.swapaxes(0, 1))[7:-7] ** 2))


def test_three_rings_by_two_heights_with_slipped_motors_come_back_true(tmp_path):
    setup = Setup(annuli=3, heights=2, columns=48, rows=28, frames=400, annulus_overlap_px=18)
    body = body_of_cells(setup)
    tiles = write_scan(tmp_path / "scan", body, setup, Faults(slip_px=4, photons=1e8, seed=7))
    outcome = reconstructed(tmp_path / "out", tmp_path / "scan/*", rings=NO_RINGS)
    assert misplacement_px(outcome, tiles) < 0.03
    assert outcome.centre_px == pytest.approx(tiles[0].axis_px, abs=0.03)
    true = body.volume(outcome.stored.columns, np.arange(len(outcome.volume)))
    error, scale = error_and_scale(outcome.volume, true, slice(4, -8))
    assert error < 0.02
    assert scale == pytest.approx(1, abs=0.002)
    assert not outcome.warnings


def test_noisy_tiles_are_placed_within_their_stated_confidence(tmp_path, small):
    outcome = stitched(tmp_path, small[0] / "*")
    assert misplacement_px(outcome, small[1]) < 0.1
    sections = {each.title: each for s in outcome.summaries for each in s.sections}
    for row, tile in zip(sections["Geometry"].parts[-1].rows, small[1], strict=True):
        found, sigma = map(float, row[2].split("±"))
        assert float(row[1]) == pytest.approx(tile.motor_axis_px, abs=0.01)
        assert abs(found - tile.axis_px) < 5 * sigma + 0.01 < 0.3
    assert "sense of rotation" in " ".join(map(str, sections["Geometry"].parts))
    for figure in sections["Stitched projections"].parts:
        assert storage.read(f"{outcome.stage('stitch').folder}/{figure.file}")[1:4] == b"PNG"


@pytest.mark.parametrize(
    ("change", "warning"),
    [
        pytest.param(lambda _, m, mm: -mm if m == "z" else mm, None, id="heights count upwards"),
        pytest.param(lambda _, m, mm: -mm if m == "x" else mm, "reversed", id="x reversed"),
        pytest.param(
            lambda tile, m, mm: mm + 0.085 * (m == "x" and tile.endswith("x1")),
            "far from where their motors say",
            id="17 pixels off",
        ),
        pytest.param(lambda _, m, mm: mm + 0.08 * (m == "x"), "far from its motor", id="axis off"),
    ],
)
def test_the_overlaps_overrule_the_motors(tmp_path, small, change, warning):
    outcome = stitched(tmp_path / "out", copy_with_motors(small[0], tmp_path / "scan", change))
    assert misplacement_px(outcome, small[1]) < 0.1
    assert warning in outcome.warnings if warning else not outcome.warnings


def test_a_strong_detector_pattern_and_a_restless_beam_are_not_taken_for_a_match(tmp_path):
    setup = replace(SMALL, columns=96, rows=40, annulus_overlap_px=24)
    faults = Faults(slip_px=4, photons=2e3, gain_error=0.01, wobble_px=1, drift=0.03, seed=3)
    tiles = write_scan(tmp_path / "scan", body_of_cells(setup), setup, faults)
    assert misplacement_px(stitched(tmp_path / "out", tmp_path / "scan/*"), tiles) < 0.8


def test_an_overlap_of_air_keeps_its_motor_value_and_says_so(tmp_path):
    setup = replace(SMALL, heights=1)
    body = body_of_cells(replace(setup, annuli=1, columns=34), cell_radius_px=3)
    faults = Faults(slip_px=2, photons=1e5, gain_error=0.005)
    tiles = write_scan(tmp_path / "scan", body, setup, faults)
    outcome = stitched(tmp_path / "out", tmp_path / "scan/*")
    inner, outer = (tile["axis_px"] for tile in outcome.result("geometry")["tiles"])
    assert inner == pytest.approx(tiles[0].axis_px, abs=0.1)
    assert outer - inner == pytest.approx(tiles[1].motor_axis_px - tiles[0].motor_axis_px, abs=0.01)
    assert "z0_x0 and z0_x1 shows nothing to match" in outcome.warnings


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda tile, m, mm: mm * (3 if m == "z" else 1), "z0_x0 and z1_x0 do not overlap"),
        (lambda tile, m, mm: mm - 0.2 * (m == "x" and "x1" in tile), "x0 and z._x1 do not overlap"),
        (lambda tile, m, mm: mm - 0.3 * (m == "x"), "opposite views do not overlap"),
    ],
)
def test_tiles_that_do_not_overlap_are_refused_in_planning(tmp_path, small, change, cause):
    with pytest.raises(InputError, match=cause):
        plan(tmp_path / "out", copy_with_motors(small[0], tmp_path / "scan", change))


def test_a_missing_inner_annulus_is_refused_before_the_survey(tmp_path, small):
    with pytest.raises(InputError, match="opposite views do not overlap"):
        stitched(tmp_path, small[0] / "*x1")
    assert not list(tmp_path.glob("work/stages/*survey*"))


def test_one_false_match_is_outvoted_by_its_loop():
    motors = Motors(shape=(50, 80), axes_px=(10, -50, 10, -50), heights_px=(0, 0, 30, 30))

    def match(first, second):
        down, across = motors.shift_px(first, second)
        across += 7 * ((first, second) == (2, 3))
        shift = [Measured(value=value, sigma=0.02) for value in (down, across)]
        found = Overlap(down_px=shift[0], across_px=shift[1], score=1, is_near=True)
        return PairMatch(first=first, second=second, trials=(((0, 0), found),))

    solution = solve(motors, [match(*pair) for pair in motors.neighbours()], {}, True)
    assert solution.geometry.axes_px == pytest.approx(motors.axes_px, abs=0.01)
    assert [tiles for _, tiles in solution.doubts] == [(2, 3)]


def test_a_tilted_axis_is_measured_and_undone(tmp_path):
    body = body_of_cells(SMALL)
    tiles = write_scan(tmp_path / "scan", body, SMALL, Faults(slip_px=2, tilt_deg=0.8))
    outcomes = [
        stitched(tmp_path / "out", tmp_path / "scan/*", rings=NO_RINGS, scan=given)
        for given in ({}, {"tilt_deg": 0})
    ]
    assert outcomes[0].result("geometry")["tilt_deg"] == pytest.approx(0.8, abs=0.02)
    corrected, left = (projection_error(each, body, SMALL, tiles[0]) for each in outcomes)
    assert corrected < left / 10


def test_tiles_that_flicker_are_matched_in_gain_in_every_projection(tmp_path):
    body = body_of_cells(SMALL)
    tiles = write_scan(tmp_path / "scan", body, SMALL, Faults(slip_px=2), "dxchange")
    flicker = np.random.default_rng(0).normal(0, 0.03, (4, 48))
    flicker -= np.tile(flicker.reshape(8, 24).mean(axis=0), 2)
    for tile, factors in zip(tiles, np.exp(flicker), strict=True):
        with h5py.File(tmp_path / f"scan/{tile.name}.h5", "r+") as file:
            counts = file["exchange/data"]
            counts[...] = np.rint((counts[()] - 100.0) * factors[:, None, None] + 100)
    outcome = stitched(tmp_path / "out", tmp_path / "scan/*", rings=NO_RINGS)
    assert projection_error(outcome, body, SMALL, tiles[0]) < 2e-4


def test_tiles_of_a_half_turn_lie_on_both_sides_of_the_axis(tmp_path):
    setup = replace(SMALL, heights=1, frames=120, rotation_deg=180, axis_px=20.3)
    body = body_of_cells(setup)
    tiles = write_scan(tmp_path / "scan", body, setup, Faults(slip_px=2, rigid_rows=True))
    outcome = stitched(tmp_path / "out", tmp_path / "scan/*", rings=NO_RINGS)
    assert misplacement_px(outcome, tiles) < 0.1
    assert projection_error(outcome, body, setup, tiles[0]) < 1e-3


def test_a_height_with_fewer_rings_is_filled_out_with_its_edge(tmp_path, small):
    for tile in small[1][:3]:
        shutil.copytree(small[0] / tile.name, tmp_path / "scan" / tile.name)
    lines = stitched(tmp_path / "out", tmp_path / "scan/*").sinograms
    assert np.ptp(lines[-1, :, :15], axis=1).max() < 1e-4
    assert np.abs(lines).max() < 1


@pytest.mark.parametrize(
    "phase", [{"method": "paganin", "delta_beta": 60}, {"method": "gaussian", "sigma_px": 1.5}, {}]
)
def test_bands_and_blocks_leave_no_seam(tmp_path, small, phase):
    whole = stitched(tmp_path, small[0] / "*", scan=OPTICS, phase=phase)
    stitch = whole.stage("stitch")
    blocks = stitch.blocks.model_copy(update={"bands": 5, "views": 7})
    stages = [stitch.model_copy(update={"blocks": blocks})]
    cut = Outcome(stages, run_stages(stages), None)
    assert len(cut.stored.row_edges) == 6
    assert np.abs(cut.sinograms - whole.sinograms).max() < 5e-5


def test_the_bytes_do_not_depend_on_threads(tmp_path, small, monkeypatch):
    stitched(tmp_path / "one", small[0] / "*")
    monkeypatch.setenv("TERAVOX_THREADS", "3")
    stitched(tmp_path / "three", small[0] / "*")
    assert digests(tmp_path / "one") == digests(tmp_path / "three")


@pytest.mark.service
def test_a_scan_in_a_bucket_gives_the_same_projections(tmp_path, small, s3_url, monkeypatch):
    monkeypatch.setattr(frames, "_MOST_PER_BATCH", 10)
    for path in small[0].glob("z0*/*"):
        storage.write(f"{s3_url}/{path.relative_to(small[0])}", path.read_bytes())
    here, there = (stitched(tmp_path, f"{folder}/z0*") for folder in (small[0], s3_url))
    assert (here.sinograms == there.sinograms).all()


def test_a_stripe_reads_only_its_rows_and_matches_the_whole(tmp_path, monkeypatch):
    setup = replace(SMALL, annuli=1, rows=150, frames=32, height_overlap_px=20)
    write_scan(tmp_path / "scan", body_of_cells(setup), setup, Faults(slip_px=2, photons=1e6))
    whole = stitched(tmp_path / "out", tmp_path / "scan/*")
    crop = {"crop_z_px": (40, 48)}
    stages, _ = plan(tmp_path / "out", tmp_path / "scan/*", plan_projections, reconstruction=crop)
    new = [stage for stage in stages if stage not in whole.stages]
    asked, read = set(), TileReader.read

    def noting(reader, frames, indices=None, rows=slice(None)):
        asked.update((reader.tile.name, row) for row in range(150)[rows])
        return read(reader, frames, indices, rows)

    monkeypatch.setattr(TileReader, "read", noting)
    stripe = Outcome(new, run_stages(new), None)
    assert asked <= {("z0_x0", row) for row in range(90)}
    assert np.abs(stripe.sinograms - whole.sinograms[40:48]).max() < 1e-3


def test_a_changed_setting_reruns_nothing_upstream_of_it(tmp_path, small):
    def changed(**tables):
        before = plan(tmp_path, small[0] / "*", plan_projections, scan=OPTICS)[0]
        after = plan(tmp_path, small[0] / "*", plan_projections, **{"scan": OPTICS} | tables)[0]
        return [stage.title for stage in after if stage not in before]

    assert changed(phase={"method": "paganin", "delta_beta": 50}) == ["stitch"]
    assert changed(rings={"sigma_px": 3}) == ["rings", "stitch"]
    assert changed(scan=OPTICS | {"centre_px": 9})[0] == "geometry"


def test_phase_retrieval_names_what_the_files_lack(tmp_path, small):
    with pytest.raises(InputError, match=r"scan\.energy_kev and scan\.distance_mm"):
        plan(tmp_path, small[0] / "*", phase={"method": "ctf"})


@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize(("tilt_rad", "zoom"), [(0, 1), (0.01, 1), (0, 0.9)])
def test_the_resampling_kernel_is_a_cubic_spline(side, tilt_rad, zoom):
    noise = np.random.default_rng(0).normal(size=(40, 70))
    image = (1 + ndimage.gaussian_filter(noise, 1.5)).astype(np.float32)
    pose, patch = (
        FramePose((40, 70), 33.37, -2.62, tilt_rad, side, zoom),
        Patch(range(4, 30), -25.2, 50),
    )
    positions = np.broadcast_arrays(*pose.to_frame(*patch.positions()))
    plain = ndimage.map_coordinates(image, positions, order=3)
    assert np.abs(FrameResampler(pose, patch)(image[None])[0] - plain).max() < 0.004
    assert pose.from_frame(*pose.to_frame(3.0, 4.0)) == pytest.approx((3, 4))
