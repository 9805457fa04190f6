"""Scans are planned into tasks that fit their workers, the paper's with no data."""

import tracemalloc

import pytest

from teravox.errors import InputError
from teravox.simulation.acquisition import Faults, Setup
from teravox.simulation.ellipsoids import body_of_cells
from teravox.simulation.recording import write_scan
from teravox.stage import WORKER_BYTES
from teravox.tomography.planning import plan_projections
from tests.tomography.scan_jobs import plan

OUTLINE = {
    "frames": 9000,
    "frame_size_px": (2048, 2048),
    "axis_offsets_mm": (-0.6, -1.8, -3.0, -4.2),
    "heights": 8,
    "height_step_mm": 1.2,
}
PAPER = {
    "scan": {"outline": OUTLINE, "pixel_size_um": 0.65, "energy_kev": 38, "distance_mm": 50},
    "phase": {"method": "paganin", "delta_beta": 140},
}


@pytest.mark.parametrize("memory_gb", [16, 1])
def test_the_papers_scan_fits_its_workers_and_keeps_500_busy(tmp_path, memory_gb):
    stages, projections = plan(tmp_path, None, plan_projections, memory_gb * 10**9, **PAPER)
    assert projections.columns == pytest.approx(14_982, rel=0.002)
    assert projections.angles == 4500
    assert projections.stored_bytes < 2.03e12
    estimates = [stage.estimate() for stage in stages]
    assert max(each.memory_bytes for each in estimates) + WORKER_BYTES <= memory_gb * 1e9
    assert all(each.tasks >= 500 for each in estimates if each.cpu_seconds > 1000)
    assert sum(each.cpu_seconds / each.tasks for each in estimates) < 120


def test_a_worker_that_is_too_small_is_told_what_it_needs(tmp_path):
    with pytest.raises(InputError, match="Give --memory"):
        plan(tmp_path, None, plan_projections, 5 * 10**8, **PAPER)


def test_a_crop_below_the_last_slice_is_refused(tmp_path):
    with pytest.raises(InputError, match="crop_z_px begins at 20000"):
        plan(tmp_path, None, reconstruction={"crop_z_px": (20_000, 20_010)}, **PAPER)


@pytest.mark.parametrize(
    ("annuli", "axis_px", "mode"), [(2, None, "interpolated"), (1, 250.2, "median")]
)
def test_no_task_takes_more_memory_than_its_stage_foresaw(tmp_path, annuli, axis_px, mode):
    setup = Setup(annuli, columns=512, rows=600, frames=13, axis_px=axis_px, flats=3)
    body = body_of_cells(setup, cell_radius_px=110)
    write_scan(tmp_path / "scan", body, setup, Faults(photons=1e5))
    tables = {"flats": {"mode": mode}, "phase": {"method": "gaussian", "sigma_px": 2}}
    stages, _ = plan(tmp_path / "out", tmp_path / "scan/*", plan_projections, 51 * 10**7, **tables)
    for stage in stages:
        for index in range(stage.begin()):
            stage.run(index)
        # Once more, now that everything is imported and compiled.
        tracemalloc.start()
        stage.run(0)
        peak_bytes = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak_bytes < stage.estimate().memory_bytes + 10**6, stage.title
