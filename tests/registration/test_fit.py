"""Whole registrations. Each takes seconds, so each test holds several promises of one."""

import csv

import numpy as np
import pytest
import tifffile
from scipy.stats import spearmanr

from teravox.publishing.files import open_precomputed
from teravox.registration.fitting import Fitting, as_one_spline, blended
from teravox.registration.pair import ImagePair, unit_mm_of
from teravox.registration.recipe import Recipe
from teravox.volumes.images import Image
from teravox.warping.transforms import Affine, Transform
from tests.registration.jobs import transform_of, write_job, write_nrrd, write_pairs
from tests.registration.specimens import look_up, region_dice, specimen, tumbled_mri, waves
from tests.support.jobs import run_job


def job_for(folder, atlas, data, voxel_mm, **registration):
    source = write_nrrd(folder / "brain.nrrd", data, voxel_mm * 1000)
    return write_job(
        folder,
        volume={"source": source},
        atlas=atlas.files,
        registration=registration,
        transform={"voxel_size_um": atlas.voxel_mm * 1000},
    )


@pytest.mark.real_data
def test_a_bent_tumbled_shrunk_template_in_a_tube_is_put_back(tmp_path, allen):
    case = specimen(allen.template, allen.brain, 0.1, seed=2026, contrast="folded")
    job = job_for(tmp_path, allen, case.data, case.voxel_mm)
    result = run_job(job)
    transform = transform_of(job)
    assert case.error_mm(transform) < 0.05
    assert (result["verdict"], result["warnings"]) == ("passed", [])
    back = transform.inverse_points(transform(case.atlas_points_mm))
    assert np.abs(back - case.atlas_points_mm).max() < 0.01
    carried = open_precomputed(str(tmp_path / "out/public/sample_annotation")).read()
    direct = look_up(allen.annotation, 0.1, transform.inverse_points(case.points_mm), order=0)
    assert np.mean(look_up(carried, case.voxel_mm, case.points_mm, order=0) == direct) > 0.99


@pytest.mark.real_data
@pytest.mark.parametrize("subject", [1, 2])
def test_tumbled_mri_brains_match_their_own_labels(tmp_path, real_data, allen, subject):
    volume, labels = tumbled_mri(real_data, subject)
    result = run_job(job_for(tmp_path, allen, volume, 0.15))
    found = result["registration"]
    carried = open_precomputed(str(tmp_path / "out/public/sample_annotation")).read()
    assert region_dice(carried, allen.ontology, labels).mean() >= 0.79
    assert (found["folded_share"], found["pose"]["doubtful"], result["verdict"]) == (
        0,
        False,
        "passed",
    )


@pytest.mark.real_data
def test_the_real_brain_correlates_better_than_brainregs_result(tmp_path, real_data, allen):
    folder = real_data / "atlas/brainreg_stp_brain"
    volume = {"source": folder / "brain", "voxel_size_um": [40, 40, 50], "orientation": "RIA"}
    tables = {"transform": {"voxel_size_um": 100}, "publish": {"volumes": ["registered"]}}
    result = run_job(write_job(tmp_path, volume=volume, atlas=allen.files, **tables))
    ours = open_precomputed(str(tmp_path / "out/public/registered")).read()
    peer = tifffile.imread(folder / "brainreg_output/downsampled_standard.tiff").T
    rho = [spearmanr(v[allen.brain], allen.template[allen.brain])[0] for v in (ours, peer)]
    assert rho[0] > max(rho[1], 0.54)
    assert result["registration"]["pose"]["orientation"] == "RIA"
    assert result["verdict"] == "passed"


def test_landmarks_win_the_search_where_grey_values_mislead(tmp_path, phantom):
    """The sample looks just like the template, while its landmarks say that its core has moved."""
    brain = phantom.images()[1]
    points = brain.points_mm(brain.distance_mm().data < -0.12, max_points=260)
    bump = np.exp(-(((points - points.mean(axis=0)) / 0.3) ** 2).sum(axis=1, keepdims=True))
    moved = points + bump * [0.05, 0, 0.03]
    pairs = write_pairs(tmp_path / "pairs.csv", points[:60], moved[:60])
    search = {f"{term}_weight": [1] for term in ("gradient", "mask", "bending")}
    search |= {"landmark_weight": [0, 10], "grid_spacing_um": [240]}
    job = job_for(
        tmp_path, phantom, phantom.template, 0.02, landmarks={"pairs": pairs}, search=search
    )
    found = run_job(job)["registration"]
    with open(tmp_path / "out/public/registration_search.csv") as file:
        without, using = (float(row["Final error (mm)"]) for row in csv.DictReader(file))
    assert without == pytest.approx(np.linalg.norm(moved - points, axis=1)[:60].mean(), rel=0.15)
    assert using < 0.6 * without
    assert (found["landmark_weight"], found["landmarks"]["count"]) == (10, 60)
    assert (
        np.linalg.norm(transform_of(job)(points[60:]) - moved[60:], axis=1).mean() < 0.6 * without
    )
    assert "Held-out error" in (tmp_path / "out/public/index.html").read_text()


def test_refinement_follows_what_the_coarse_grid_cannot(tmp_path, phantom):
    bend = waves(3, amplitude_mm=0.012, wavelength_mm=0.3)
    options = {"bend": bend, "turn": np.eye(3), "volume_share": 1, "cut_share": 0, "tube": False}
    case = specimen(phantom.template, phantom.brain, 0.02, 3, **options)
    box = np.array([[0.45, 0.2, 0.3], [0.85, 0.55, 0.8]])
    points = case.atlas_points_mm
    mapped = []
    for refine in ([], [{"box_mm": box.tolist(), "grid_spacing_um": 50}]):
        job = job_for(
            tmp_path, phantom, case.data, case.voxel_mm, grid_spacing_um=320, refine=refine
        )
        assert run_job(job)["registration"]["folded_share"] == 0
        mapped.append(transform_of(job)(points))
    inside = ((points > box[0]) & (points < box[1])).all(axis=1)
    coarse, refined = (np.linalg.norm(m - case.points_mm, axis=1)[inside].mean() for m in mapped)
    assert refined < 0.6 * coarse
    far = points[:, 0] > 1.1
    np.testing.assert_allclose(mapped[1][far], mapped[0][far], atol=1e-9)


def test_overlapping_corrections_are_shared_and_fade_smoothly():
    boxes = [np.array([[0.0, 0, 0], [2, 2, 2]]), np.array([[1.0, 0, 0], [3, 2, 2]])]
    shift = Transform((Affine(offset=np.array([0, 0.1, 0])),))
    corrections = [as_one_spline(shift, box + np.array([[-1], [1]]), 0.125) for box in boxes]
    line = np.column_stack([np.linspace(-2, 5, 701), np.ones(701), np.ones(701)])
    moved = (blended(corrections, boxes, [1, 1])(line) - line)[:, 1]
    np.testing.assert_allclose(moved[220:480], 0.1, rtol=0.01)
    assert not moved[:70].any()
    assert np.abs(np.diff(moved)).max() < 0.1 * 0.01 * np.pi / 2


def test_a_fit_repeats_exactly_and_knows_neither_units_nor_grey_scale(phantom):
    options = {"turn": np.eye(3), "volume_share": 1, "cut_share": 0, "tube": False}
    case = specimen(phantom.template, phantom.brain, 0.02, 6, contrast="same", **options)
    shift_mm = (case.points_mm - case.atlas_points_mm).mean(axis=0)

    def fit(length, gain):
        atlas = [Image(image.data, image.voxel_mm * length) for image in phantom.images()]
        sample = Image(case.data * np.float32(gain) - 7, np.full(3, case.voxel_mm * length))
        pair = ImagePair(*atlas, sample, sample.with_data(case.data > 21_500), unit_mm_of(atlas[1]))
        fitting = Fitting(pair, Recipe(voxel_size_um=20 * length, grid_spacing_um=300 * length))
        found = fitting.deformable(Transform((Affine(offset=shift_mm * length),)))
        return found(case.atlas_points_mm * length) / length

    first = fit(1, 1)
    assert np.linalg.norm(first - case.points_mm, axis=1).mean() < 0.01
    assert np.array_equal(fit(1, 1), first)
    assert np.linalg.norm(fit(1000, 0.01) - first, axis=1).mean() < 0.001
