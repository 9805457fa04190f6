"""Ring artefact removal takes the detector's errors, and leaves real concentric structure."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.io
from scipy import ndimage

from teravox.simulation.acquisition import Faults, Setup
from teravox.simulation.ellipsoids import Ellipsoid, Ellipsoids, body_of_cells
from teravox.simulation.recording import write_scan
from teravox.tomography.preprocessing.rings import (
    OverlapReference,
    detector_errors,
    mean_and_standard_error,
)
from tests.tomography.scan_jobs import (
    NO_RINGS,
    blob_counts,
    error_and_scale,
    reconstructed,
    stitched,
    write_dxchange,
)

SETUP = Setup(annuli=2, columns=64, rows=14, frames=300, annulus_overlap_px=20)


def test_half_a_percent_of_error_per_pixel_is_cut_by_the_default(tmp_path):
    body = body_of_cells(SETUP)
    write_scan(tmp_path / "scan", body, SETUP, Faults(slip_px=2, rigid_rows=True, gain_error=0.005))
    volumes = [
        reconstructed(tmp_path / "out", tmp_path / "scan/*", rings=rings).volume
        for rings in (NO_RINGS, {})
    ]
    true = body.volume(volumes[0].shape[-1], np.arange(14))
    (before, _), (after, scale) = (error_and_scale(each, true) for each in volumes)
    assert after < before / 4
    assert scale == pytest.approx(1, abs=0.005)


@pytest.mark.parametrize("setup", [SETUP, replace(SETUP, annuli=1, columns=200, rotation_deg=180)])
def test_a_tube_and_a_rod_on_the_axis_are_kept_where_the_papers_method_takes_them(tmp_path, setup):
    shells = [(86, 1.0), (80, -1.0), (30, 0.3), (4, 0.5)]
    tube = [Ellipsoid((0, 0, 7), (radius, radius, 3000), value) for radius, value in shells]
    body = Ellipsoids([*body_of_cells(setup).parts, *tube])
    write_scan(tmp_path / "scan", body, replace(setup, frames=96), Faults(photons=1e7))
    plain, ours, papers = (
        stitched(tmp_path / "out", tmp_path / "scan/*", rings=rings).sinograms
        for rings in (NO_RINGS, {}, {"method": "mean-projection", "sigma_px": 4})
    )
    assert np.linalg.norm(ours - plain) < 0.1 * np.linalg.norm(papers - plain)


def test_dust_and_a_bad_column_go_where_no_other_pixel_saw_the_same():
    rng = np.random.default_rng(0)
    down, across = np.indices((48, 200))
    chords = [np.sqrt(np.maximum(radius**2 - across**2, 0)) for radius in (170, 160)]
    errors = rng.normal(0, 0.002, (48, 200)) + 0.05 * (across == 60)
    errors += 0.08 * np.exp(-((down - 20) ** 2 + (across - 110) ** 2) / 8)
    log_mean = (errors - 0.004 * (chords[0] - chords[1])).astype(np.float32)
    left = detector_errors(log_mean, np.zeros_like(log_mean), [], 0) - errors
    assert np.abs(left[:, :140]).max() < 0.015
    assert np.abs(left[:, 140:].mean(axis=0)).max() < 0.005


def half_turn_errors(cells, errors=0.0):
    """Estimate the errors from 96 views of Gaussian cells (x, y, row, width, depth)."""
    angles = np.linspace(0, np.pi, 96, endpoint=False)[:, None, None]
    rows, across = np.arange(41)[:, None], np.arange(-80, 81)
    logs = errors + np.random.default_rng(0).normal(0, 0.005, (96, 41, 161))
    for x, y, row, width, depth in cells:
        apart = across - x * np.cos(angles) - y * np.sin(angles)
        logs -= (
            depth * np.exp(-(apart**2) / 2 / width**2) * np.exp(-((rows - row) ** 2) / 2 / width**2)
        )
    sectors = np.split(np.exp(logs).astype(np.float32), 8)
    mean, standard_error = mean_and_standard_error((each.sum(axis=0), 12) for each in sectors)
    mirror = OverlapReference(slice(0, 41), slice(0, 161), np.log(mean)[:, ::-1], False)
    return detector_errors(np.log(mean), standard_error, [mirror], 80)


def scattered_cells():
    return np.random.default_rng(1).uniform(
        (-50, -50, 0, 1.5, 0.03), (50, 50, 41, 3, 0.06), (150, 5)
    )


@pytest.mark.parametrize("width_px", [1, 2.5, 6])
@pytest.mark.parametrize("radius_px", [0, 2, 4, 8])
def test_a_cell_on_or_near_the_axis_of_half_a_turn_keeps_its_contrast(width_px, radius_px):
    assert np.abs(half_turn_errors([(0, radius_px, 20, width_px, 0.1)])).max() < 0.003


def test_the_cells_that_differ_between_the_sides_of_half_a_turn_are_not_weak_errors():
    found = ndimage.gaussian_filter(half_turn_errors(scattered_cells()), 2)
    photon_noise = 0.005 / 96**0.5
    assert found.std() < 0.3 * photon_noise


def test_dust_goes_from_among_the_cells_of_half_a_turn():
    down, across = np.indices((41, 161))
    errors = -0.25 * np.exp(-((down - 12) ** 2 + (across - 110) ** 2) / 8)
    assert np.abs(half_turn_errors(scattered_cells(), errors) - errors).max() < 0.25 / 4


@pytest.mark.real_data
def test_the_pin_gains_no_half_ring_where_its_holder_begins(tmp_path, real_data):
    plain, ours = (
        reconstructed(tmp_path, real_data / "tomography/diamond_pin_tiffs", rings=rings).volume
        for rings in (NO_RINGS, {})
    )
    assert np.abs(ours - plain)[65:85].max() < 0.1 * plain[70].max()


def test_the_papers_method_is_its_formula(tmp_path):
    angles = np.arange(0, 180, 3.0)
    frames, flats, darks = blob_counts(angles)
    frames[:, 2, 30] *= 0.95
    frames[:, 5, 70] *= 0.6
    scan = write_dxchange(tmp_path / "scan.h5", frames, angles, flats, darks)
    outcome = stitched(tmp_path / "out", scan, rings={"method": "mean-projection"})
    seen = (frames - 100) / (flats[0] - 100)
    rings = seen.mean(axis=0) - ndimage.gaussian_filter(seen.mean(axis=0), 50, mode="nearest")
    expected = -np.log(seen - np.where(np.abs(rings) > 0.1, 0, rings))
    assert np.abs(outcome.sinograms - expected.swapaxes(0, 1)).max() < 1e-4


@pytest.mark.real_data
def test_the_dendrite_loses_its_rings_at_least_as_well_as_with_algotom(tmp_path, real_data):
    from algotom.prep.removal import remove_all_stripe

    stored = scipy.io.loadmat(real_data / "tomography/dendrite_rings/RealDataDend.mat")
    raw = stored["sinoRD"].T / 1000
    scan = write_dxchange(tmp_path / "scan.h5", np.exp(-raw[:, None]), stored["anglesRad"].ravel())
    ours = stitched(tmp_path / "out", scan, scan={"flats": "none"}).sinograms[0]
    means = [each.mean(axis=0) for each in (ours, remove_all_stripe(raw, 3.0, 51, 21))]
    for width_px in (1, 2, 5):
        left = [np.std((m - ndimage.gaussian_filter1d(m, width_px))[250:1000]) for m in means]
        assert left[0] < left[1]
