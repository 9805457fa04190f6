import importlib.util
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest

from teravox.errors import InputError
from teravox.stage import WORKER_BYTES, Draft
from teravox.tomography.files import projections as store
from teravox.tomography.settings import ReconstructionSettings, RingsSettings
from teravox.tomography.stages.reconstruct import slicing
from teravox.tomography.stages.reconstruct.stage import plan_reconstruction
from teravox.volumes.files import open_volume
from tests.tomography.exact import cone_chords, disc_sinogram, distances, half_turn

PIXEL_MM = 0.002
TRUE_SIZE = store.PlannedProjections(
    folder="none", rows=14_700, angles=4495, columns=14_982, angle_blocks=40, pixel_size_um=0.65
)


def stored(folder, lines, angles, centre_px, cone=None):
    """Store line integrals (row, angle, column) that were taken through values in 1/mm."""
    rows, views, columns = lines.shape
    common = {"columns": columns, "pixel_size_um": PIXEL_MM * 1000, "cone": cone}
    edges = {"row_edges": (0, rows // 3, rows), "angle_edges": (0, 7, views // 2, views)}
    description = store.Projections(
        angles_rad=tuple(angles), centre_px=centre_px, **common, **edges
    )
    store.write_description(str(folder), description)
    for band, (top, bottom) in enumerate(pairwise(edges["row_edges"])):
        for number, (first, last) in enumerate(pairwise(edges["angle_edges"])):
            with store.writing_block(str(folder), description, band, number) as write:
                for view in range(first, last):
                    write(np.float32(lines[top:bottom, view] * PIXEL_MM))
    return store.PlannedProjections(
        folder=str(folder), rows=rows, angles=views, angle_blocks=3, **common
    )


def planned(output, projections, memory_bytes=2 * 10**9, stripes=(), **settings):
    draft = Draft(str(output), memory_bytes)
    rings, settings = RingsSettings(stripes=stripes), ReconstructionSettings(**settings)
    return draft, plan_reconstruction(draft, projections, rings, settings)


def reconstructed(output, projections, change=None, **settings):
    """The volume in 1/mm, and the last stage's summary with the checks of all."""
    draft, volume = planned(output, projections, **settings)
    draft.stages[-1] = last = draft.stages[-1].model_copy(update=change)
    checks = ()
    for stage in draft.stages:
        for index in range(stage.begin()):
            stage.run(index)
        summary = stage.finish()
        checks += summary.checks
    summary = summary.model_copy(update={"checks": checks})
    low, high = summary.result["volume"]["range"]
    levels = open_volume(last.volume_url).read()
    assert (levels.shape, levels.dtype) == (volume.shape, volume.dtype)
    return low + levels / 65535 * (high - low), summary


def failures(summary):
    return {check.name: check.value for check in summary.checks if check.failed}


@pytest.fixture(scope="module")
def rod(tmp_path_factory):
    """Slice z holds a disc of 1 + z/10 per millimetre."""
    angles = half_turn(120)
    lines = disc_sinogram(75, angles, 20, (8, -5), 38.2) * (1 + np.arange(43) / 10)[:, None, None]
    return stored(tmp_path_factory.mktemp("rod"), lines, angles, 38.2)


def test_the_volume_is_attenuation_per_millimetre_in_a_range_that_clips_nothing(tmp_path, rod):
    volume, summary = reconstructed(tmp_path, rod)
    found = volume[:, distances(75, (8, -5)) < 17].mean(axis=1)
    np.testing.assert_allclose(found, 1 + np.arange(43) / 10, rtol=0.003)
    low, high = summary.result["volume"]["range"]
    assert np.ptp(volume) > 0.6 * (high - low)
    assert (summary.result["volume"]["clipped_share"], summary.warnings) == (0, ())
    assert not failures(summary)
    for figure in summary.sections[0].parts[1:]:
        assert list(Path(tmp_path).rglob(figure.file))


def test_tomopy_gives_the_same_volume(tmp_path, rod):
    pytest.importorskip("tomopy", reason="tomopy is optional, and comes from conda")
    theirs, _ = reconstructed(tmp_path, rod, algorithm="tomopy-gridrec", crop_x_px=(9, 70))
    ours, _ = reconstructed(tmp_path, rod, crop_x_px=(9, 70))
    assert 0 < np.std(theirs - ours) < 0.02 * np.std(ours)


def test_a_narrow_range_clips_without_wrapping_and_says_how_much(tmp_path, rod):
    whole, _ = reconstructed(tmp_path, rod)
    volume, summary = reconstructed(tmp_path, rod, range=(0.5, 3))
    np.testing.assert_allclose(volume, np.clip(whole, 0.5, 3), atol=2e-4)
    outside = np.mean((whole < 0.5) | (whole > 3))
    assert summary.result["volume"]["clipped_share"] == pytest.approx(outside, abs=1e-4)
    assert "reconstruction.range" in summary.warnings[0]
    assert failures(summary) == {"clipping": pytest.approx(100 * outside, abs=0.02)}
    assert not failures(reconstructed(tmp_path, rod, range=(0, 7))[1])


def test_slabs_threads_and_crops_change_no_voxel(tmp_path, rod, monkeypatch):
    whole, _ = reconstructed(tmp_path, rod, range=(-1, 7))
    monkeypatch.setenv("TERAVOX_THREADS", "2")
    thin, _ = reconstructed(tmp_path, rod, {"thickness": 1}, range=(-1, 7))
    np.testing.assert_array_equal(thin, whole)
    part, _ = reconstructed(tmp_path, rod, range=(-1, 7), crop_x_px=(30, 99), crop_y_px=(5, 46))
    np.testing.assert_allclose(part, whole[:, 5:46, 30:], atol=1.3e-4)


def test_stripes_are_treated_and_a_missing_wedge_is_reported(tmp_path):
    angles = half_turn(120)[:104]
    lines = disc_sinogram(75, angles, 25, (4, 3)) + np.random.default_rng(0).normal(
        0, 0.1, (4, 104, 75)
    )
    sound, summary = reconstructed(tmp_path, stored(tmp_path / "a", lines, angles, 37))
    assert "156° of the 180°" in summary.warnings[0]
    assert failures(summary) == {"angular coverage": pytest.approx(24)}
    lines[:, :, 48] = 0
    faulty = stored(tmp_path / "b", lines, angles, 37)
    errors = [
        np.std(reconstructed(tmp_path, faulty, stripes=s)[0] - sound) for s in ((), ("dead",))
    ]
    assert errors[1] < errors[0] / 20


def test_a_hole_among_the_views_is_a_missing_wedge(tmp_path):
    angles = np.delete(half_turn(120), range(50, 62))
    lines = np.stack([disc_sinogram(75, angles, 25, (4, 3))] * 3)
    _, summary = reconstructed(tmp_path, stored(tmp_path / "a", lines, angles, 37))
    assert failures(summary) == {"angular coverage": pytest.approx(18)}


@pytest.mark.parametrize("blur_px", [1.5, 3])
def test_the_resolution_is_where_a_rods_spectrum_sinks_into_the_noise(tmp_path, blur_px):
    """By the slice theorem, half of N views with white noise σ leave 2π·σ²·f / N of noise power."""
    views, columns, sigma, side = 400, 180, 0.02, 126
    angles, across = half_turn(views), np.arange(columns) - 89.5
    lines = np.exp(-(across**2) / 2 / blur_px**2) / blur_px / np.sqrt(2 * np.pi)
    lines = 20 * lines + np.random.default_rng(0).normal(0, sigma, (6, views, columns))
    _, summary = reconstructed(tmp_path, stored(tmp_path / "a", lines, angles, 89.5))
    f = np.linspace(0.01, 0.5, 2000)
    signal = 20**2 * np.exp(-((2 * np.pi * f * blur_px) ** 2))
    noise = 2 * np.pi * sigma**2 * f / views * (3 / 8 * side) ** 2  # Under a Hann taper.
    period_um = 1000 * PIXEL_MM / f[np.argmax(signal / (signal + noise) < 1 / 7)]
    [note] = (check for check in summary.checks if check.name == "resolution")
    assert (note.status, note.value) == ("note", pytest.approx(period_um, rel=0.08))


@pytest.mark.parametrize("side", [1, -1])
def test_a_cone_beam_ends_in_the_same_volume_whatever_the_blocks(tmp_path, monkeypatch, side):
    angles = np.linspace(0, 2 * np.pi, 120, endpoint=False)
    lines = cone_chords([(9, -7, 0.5, 14, 2.0)], angles, (44, 64), side * 150.0, 30.7, 20.5)
    cone = store.Cone(source_distance_mm=150 * PIXEL_MM, detector_distance_mm=9, middle_row_px=20.5)
    projections = stored(tmp_path / "store", lines, angles, 30.7, cone)
    whole, summary = reconstructed(tmp_path, projections)
    np.testing.assert_allclose(whole[19:24, distances(64, (9, -7)) < 11], 2, rtol=0.02)
    assert ["rotation_sense" in warning for warning in summary.warnings] == [True] * (side < 0)
    assert list(failures(summary)) == ["rotation sense"] * (side < 0)
    assert all(check.picture for check in summary.checks if check.failed)
    monkeypatch.setattr(slicing, "_CONE_VIEW_BYTES", 10**6)
    blocks, _ = reconstructed(tmp_path, projections, {"thickness": 32, "height": 16})
    np.testing.assert_array_equal(blocks, whole)
    part, _ = reconstructed(tmp_path, projections, crop_z_px=(11, 30), crop_x_px=(20, 60))
    np.testing.assert_allclose(part, whole[11:30, :, 20:60], atol=1e-4)


def test_a_cone_beam_about_a_wrong_axis_is_doubted(tmp_path):
    angles = np.linspace(0, 2 * np.pi, 120, endpoint=False)
    lines = cone_chords([(9, -7, 0.5, 14, 2.0)], angles, (16, 64), 150.0, 24, 7.5)
    cone = store.Cone(source_distance_mm=150 * PIXEL_MM, detector_distance_mm=9, middle_row_px=7.5)
    _, summary = reconstructed(tmp_path, stored(tmp_path / "store", lines, angles, 31.4, cone))
    assert "opposite rays" in failures(summary)


@pytest.mark.parametrize("memory_gb", [4, 8, 16])
def test_at_true_size_slabs_fit_the_memory_and_keep_500_workers_busy(memory_gb):
    draft, _ = planned("out", TRUE_SIZE, memory_gb * 10**9)
    estimates = [stage.estimate() for stage in draft.stages]
    assert max(e.memory_bytes for e in estimates) + WORKER_BYTES <= memory_gb * 10**9
    assert estimates[-1].tasks > 500
    assert estimates[0].cpu_seconds < estimates[-1].cpu_seconds / 100


def test_what_cannot_work_is_refused_when_planning(monkeypatch):
    with pytest.raises(InputError, match="Give --memory"):
        planned("out", TRUE_SIZE, 10**9)
    with pytest.raises(InputError, match="crop_y_px"):
        planned("out", TRUE_SIZE, crop_y_px=(15_000, 16_000))
    cone = store.Cone(source_distance_mm=1, detector_distance_mm=9, middle_row_px=0)
    with pytest.raises(InputError, match="source_distance_mm"):
        planned("out", TRUE_SIZE.model_copy(update={"cone": cone}))
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.raises(InputError, match="conda"):
        planned("out", TRUE_SIZE, algorithm="tomopy-gridrec")
