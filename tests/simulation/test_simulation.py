from dataclasses import replace

import nrrd
import numpy as np
import pytest
from scipy import ndimage

from teravox.scans.files import TileReader
from teravox.simulation import anatomy, brain, fresnel, regions
from teravox.simulation.acquisition import Faults, Setup, TilePlacement, place_tiles
from teravox.simulation.atlas import write_atlas
from teravox.simulation.detector import Detector
from teravox.simulation.ellipsoids import Ellipsoid, Ellipsoids, body_of_cells
from teravox.simulation.recording import record, write_scan
from teravox.simulation.voxels import Radiographs
from tests.scans.writers import describe

HALF_TURN = Setup(columns=64, rows=24, rotation_deg=180, pixel_size_um=10)
CENTRED = place_tiles(HALF_TURN, Faults())[0]
BLOBS = Ellipsoids(
    [Ellipsoid((9, -6, 11), (16, 9, 9), 2.0, 2, 30), Ellipsoid((-14, 8, 13), (8, 8, 7), 3.0, 3)]
)


def test_a_ball_projects_to_its_chords_at_x_cos_plus_y_sin():
    ball = Ellipsoids([Ellipsoid((12, -5, 10), (9, 9, 9), per_mm=2)])
    seen = ball.transmission(HALF_TURN, CENTRED, np.array([40.0]))[0]
    column = 31.5 + 12 * np.cos(np.radians(40)) - 5 * np.sin(np.radians(40))
    rows, columns = np.mgrid[:24, :64]
    chords_px = 2 * np.sqrt(np.maximum(81 - (rows - 10) ** 2 - (columns - column) ** 2, 0))
    np.testing.assert_allclose(-np.log(seen), 2 * 0.01 * chords_px, atol=1e-6)


def test_a_positive_tilt_moves_the_axis_right_in_lower_rows():
    ball = Ellipsoids([Ellipsoid((0, 0, 17), (5, 5, 5), 2, softness=2)])
    shadow = -np.log(ball.transmission(HALF_TURN, CENTRED, np.zeros(1), tilt_deg=3)[0]).sum(0)
    middle = np.average(np.arange(64), weights=shadow)
    assert middle == pytest.approx(31.5 + 17 * np.sin(np.radians(3)), abs=0.01)


def test_ray_sums_through_the_true_volume_agree_with_the_closed_form():
    setup = replace(HALF_TURN, columns=40, rows=16, frames=16, rotation_deg=360)
    tile = TilePlacement("slipped", axis_px=8.3, top_px=3.6, motor_axis_px=8, motor_top_px=4)
    voxels = Radiographs(BLOBS.volume(64, np.arange(24)).transpose(1, 2, 0), setup)
    found, exact = (-np.log(s.transmission(setup, tile, setup.angles())) for s in (voxels, BLOBS))
    assert abs(found - exact).max() < 0.015 * exact.max()


def test_a_weak_grating_has_the_contrast_that_theory_gives():
    setup = replace(HALF_TURN, pixel_size_um=1, energy_kev=12.39842, distance_mm=100, delta_beta=50)
    depth = np.tile(1e-4 * np.cos(2 * np.pi * np.arange(64) / 8), (8, 1)).astype("f4")
    chi = np.pi * 1e-4 * 1e5 / 8**2  # π·λ·z·f², in µm
    expected = 1 - depth * (np.cos(chi) + 50 * np.sin(chi))
    np.testing.assert_allclose(fresnel.intensity(depth, setup), expected, atol=1e-5)


def test_the_detector_has_the_faults_asked_for():
    setup, air = replace(HALF_TURN, flats=200), np.ones((200, 24, 64), "f4")

    def normalised(**faults):
        detector = Detector(setup, Faults(**faults))
        dark = detector.darks().mean(axis=0)
        return (detector.projections(air, np.ones(200)) - dark) / (detector.flats(0).mean(0) - dark)

    assert normalised(photons=2500).std(axis=0).mean() == pytest.approx(0.02, rel=0.06)
    assert normalised(gain_error=0.005)[0].std() == pytest.approx(0.005, rel=0.06)
    assert normalised(drift=0.03).mean() == pytest.approx(1.03, abs=1e-4)
    assert (normalised(zingers=0.01) > 1.2).mean() == pytest.approx(0.01, rel=0.06)
    assert normalised(wobble_px=1).std() > 100 * normalised().std()


def shadow_centres(setup, faults):
    """The (column, row) of a small ball's shadow in each frame of the last tile, and that tile."""
    ball = Ellipsoids([Ellipsoid((14, 0, 12), (5, 5, 5), 2, softness=2)])
    recording = record(ball, setup, faults)[-1]
    dark, flat = recording.darks.mean(axis=0), recording.flats_before.mean(axis=0)
    shadows = np.maximum(-np.log((np.vstack([*recording.blocks]) - dark) / (flat - dark)) - 1e-4, 0)
    return np.array([ndimage.center_of_mass(one)[::-1] for one in shadows]), recording.tile


def test_a_tile_shows_its_displacement_lag_drift_and_helix():
    setup = replace(HALF_TURN, heights=2, height_overlap_px=24, frames=9, rise_px=-4)
    faults = Faults(displacement_px=3, lag_deg=8, creep_px=(4, 2))
    found, tile = shadow_centres(setup, faults)
    (x, y), time = tile.displaced_px, np.linspace(-0.5, 0.5, 9)
    assert (np.hypot(x, y), 4 <= abs(tile.lag_deg) <= 8) == (pytest.approx(3), True)
    angles = np.radians(np.arange(9) * 20 + tile.lag_deg)
    columns = 31.5 + (14 + x) * np.cos(angles) + y * np.sin(angles) + 4 * time
    rows = 12 + 2 * time - 4 * (160 - np.arange(9) * 20) / 360
    np.testing.assert_allclose(found, np.c_[columns, rows], atol=0.02)


def test_distortion_and_jitter_move_a_shadow_as_far_as_they_say():
    setup = replace(HALF_TURN, rows=25, frames=300)
    plain, _ = shadow_centres(setup, Faults())
    radius = shadow_centres(setup, Faults(distortion=0.1))[0][0, 0] - 31.5
    assert radius * (1 + 0.1 * (radius / 31.5) ** 2) == pytest.approx(14, abs=0.07)
    shaken, _ = shadow_centres(setup, Faults(jitter_px=(1.5, 0.5)))
    np.testing.assert_allclose((shaken - plain).std(axis=0), (1.5, 0.5), rtol=0.15)


@pytest.mark.parametrize("layout", ["anatomix", "dxchange"])
def test_the_files_hold_the_specimen_where_it_truly_is_and_the_motors_that_slipped(
    tmp_path, layout
):
    setup = Setup(annuli=2, heights=2, columns=40, rows=20, frames=6, annulus_overlap_px=12)
    body = body_of_cells(setup)
    truths = write_scan(tmp_path, body, setup, Faults(slip_px=3), layout)
    scan = describe(tmp_path / "*")
    for tile, truth in zip(scan.tiles, truths, strict=True):
        assert 19.5 + tile.axis_offset_mm / 0.005 == pytest.approx(truth.motor_axis_px)
        assert tile.height_mm / 0.005 == pytest.approx(truth.motor_top_px)
        assert 0 < abs(truth.axis_px - truth.motor_axis_px) <= 3
        with TileReader(tile) as reader:
            flat, dark = (reader.read(f).mean(axis=0) for f in (tile.flats[1].frames, tile.darks))
            seen = (reader.projections() - dark) / (flat - dark)
        np.testing.assert_allclose(seen, body.transmission(setup, truth, setup.angles()), atol=5e-5)


def test_the_atlas_is_symmetric_and_shows_every_region_that_it_names(tmp_path):
    write_atlas(tmp_path)
    labels, _ = nrrd.read(str(tmp_path / "annotation.nrrd"), index_order="C")
    np.testing.assert_array_equal(labels, labels[::-1])
    parents = {region.parent for region in regions.REGIONS if not region.attenuation}
    tissues = {regions.NUMBERS[each.acronym] for each in regions.REGIONS if each.attenuation}
    assert set(np.unique(labels)) == {0, *tissues}
    assert parents <= {None, *regions.NUMBERS}


def test_the_specimen_is_its_atlas_bent_but_not_mirrored():
    mount = brain.Mount(width=112, rows=130, voxel_size_um=10)
    volume = brain.brain(mount).transpose(2, 0, 1)
    points = np.argwhere(volume > 0.12)[::7, ::-1].astype(float)
    in_atlas_um = mount.to_atlas_um(points)
    labels = anatomy.labels(10)
    index = np.rint(in_atlas_um[:, ::-1] / 10 + (np.array(labels.shape) - 1) / 2).astype(int)
    assert (labels[tuple(index.T)] > 0).mean() > 0.98
    affine, squares = np.linalg.lstsq(np.c_[points, np.ones(len(points))], in_atlas_um)[:2]
    assert np.sqrt(squares.sum() / len(points)) > 8
    # The columns say where the scan's x, y and z go along P, I and R: to L, I and P.
    np.testing.assert_allclose(affine[:3].T / 10, [[0, 0, 1], [0, 1, 0], [-1, 0, 0]], atol=0.25)
