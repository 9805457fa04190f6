"""From noisy phase steps, simulated with no harmonics, to the published files."""

import io
import json

import nibabel as nib
import numpy as np
import pytest
from dipy.core.sphere import Sphere
from dipy.io.streamline import load_tractogram
from dipy.reconst.shm import sh_to_sf
from PIL import Image
from scipy.ndimage import distance_transform_edt

from teravox import storage
from teravox.darkfield import demo
from teravox.darkfield.phantom import Phantom
from teravox.darkfield.sphere import fibonacci_hemisphere, unit
from teravox.stage import WORKER_BYTES
from tests.darkfield.scans import FIBRE, ROD, angles_deg, few_poses, rod_scan, stages_of, write_scan
from tests.support.jobs import digests, run_job, run_stages
from tests.support.viewer import go_to, open_view, value_at, wait_until_drawn

ARCH, *STRAIGHT = demo.bundles().bundles
VOXEL_MM = 0.508
MIDDLE = (demo.WIDTH_PX - 1) / 2
PLACES = np.moveaxis(np.indices((demo.WIDTH_PX,) * 3), 0, -1) - MIDDLE


@pytest.fixture(scope="module")
def output(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fibres")
    demo.write_demo(folder)
    run_job(folder / "job.toml")
    return folder / "out"


def volume(output, name):
    return nib.load(output / f"public/darkfield/{name}.nii.gz").get_fdata()


def peaks_of(output):
    peaks = volume(output, "peaks")
    return peaks.reshape(*peaks.shape[:3], 3, 3)


def tracts_of(output):
    tracts = nib.streamlines.load(output / "public/darkfield/tracts.tck").streamlines
    return [tract / VOXEL_MM - MIDDLE for tract in tracts]


def axis_of(bundle):
    return unit(bundle.points[-1] - bundle.points[0])


def within(bundle, radius):
    """Of a straight bundle's axis, and clear of its ends."""
    offsets, axis = PLACES - bundle.points.mean(axis=0), axis_of(bundle)
    return (np.linalg.norm(np.cross(offsets, axis), axis=-1) < radius) & (abs(offsets @ axis) < 13)


def test_oblique_bundles_come_back_within_three_degrees(output):
    for bundle, other in (STRAIGHT, STRAIGHT[::-1]):
        peaks = peaks_of(output)[within(bundle, bundle.radius) & ~within(other, other.radius + 1)]
        assert np.median(angles_deg(peaks[:, 0], axis_of(bundle))) < 3
        assert peaks[:, 1].any(axis=1).mean() < 0.05


def test_a_crossing_at_seventy_degrees_gives_two_peaks(output):
    peaks = peaks_of(output)[within(STRAIGHT[0], 2.5) & within(STRAIGHT[1], 2.5)]
    assert np.mean(peaks.any(axis=2).sum(axis=1) == 2) > 0.95
    for bundle in STRAIGHT:
        assert np.median(angles_deg(peaks, axis_of(bundle)).min(axis=1)) < 5


def test_tracts_follow_each_bundle_from_end_to_end(output):
    tracts = tracts_of(output)
    for bundle in (ARCH, *STRAIGHT):
        # For each tract, how near it comes to each point of the bundle's line.
        near = [np.linalg.norm(t[:, None] - bundle.points, axis=-1).min(axis=0) for t in tracts]
        reached = np.array(near) < bundle.radius
        through_core = np.min(near, axis=1) < 2
        assert through_core.sum() > 100
        assert reached[through_core].all(axis=1).mean() > 0.8
    assert max(np.linalg.norm(tract, axis=1).max() for tract in tracts) < demo.bundles().radius + 1


def test_the_volumes_are_per_millimetre(output):
    phantom, core = demo.bundles(), within(STRAIGHT[0], 2) & ~within(STRAIGHT[1], 5)
    absorption = volume(output, "absorption")[core].mean()
    assert absorption * VOXEL_MM == pytest.approx(phantom.absorption + ARCH.absorption, rel=0.03)
    mean_scattering = volume(output, "coefficients")[core][:, 0].mean() / np.sqrt(4 * np.pi)
    assert mean_scattering * VOXEL_MM == pytest.approx(
        phantom.scattering + ARCH.scattering, rel=0.1
    )


def test_dipy_reads_the_files_in_the_stated_basis_and_frame(output):
    public, sphere = output / "public/darkfield", Sphere(xyz=fibonacci_hemisphere(3000))
    core = within(STRAIGHT[0], 2) & ~within(STRAIGHT[1], 5)
    off_axis_deg = {}
    for name in ("coefficients", "odf"):
        image = nib.load(public / f"{name}.nii.gz")
        assert b"tournier07, legacy=False" in image.header["descrip"].item()
        np.testing.assert_allclose(image.affine, np.diag([VOXEL_MM] * 3 + [1]), atol=1e-7)
        mean = image.get_fdata()[core].mean(axis=0)
        values = sh_to_sf(mean, sphere, sh_order_max=4, basis_type="tournier07", legacy=False)
        off_axis_deg[name] = angles_deg(sphere.vertices[values.argmax()], axis_of(STRAIGHT[0]))
    assert off_axis_deg == pytest.approx(
        {"coefficients": 90, "odf": 0}, abs=5
    )  # the sphere's own step is 3°
    trk = load_tractogram(str(public / "tracts.trk"), "same")
    tck = load_tractogram(str(public / "tracts.tck"), str(public / "peaks.nii.gz"))
    np.testing.assert_allclose(trk.streamlines.get_data(), tck.streamlines.get_data(), atol=1e-4)
    assert len(trk) == json.loads((output / "result.json").read_text())["darkfield"]["tracts"]


def rod_error_deg(output):
    peaks = peaks_of(output)[7:9, 7:9, 7:9, 0]
    return np.median(angles_deg(peaks, FIBRE))


def test_a_binned_cone_beam_scan_gives_the_rod_at_its_true_size(tmp_path):
    doubled = Phantom(
        [type(b)(2 * b.points, 2 * b.radius, 0.06, 0.006) for b in ROD.bundles], 15, 0, 0
    )
    file = write_scan(tmp_path, demo.simulate(doubled, few_poses(), (29, 33), source_distance=100))
    distances = {"source_to_sample_mm": 25, "sample_to_detector_mm": 25}
    run_stages(stages_of(tmp_path, file=file, binning=2, iterations=12, **distances))
    assert rod_error_deg(tmp_path) < 3
    image = nib.load(tmp_path / "public/darkfield/absorption.nii.gz")
    assert image.header.get_zooms() == (0.5, 0.5, 0.5)
    absorption = image.get_fdata()
    assert absorption.sum() * 0.5**3 == pytest.approx(0.006 / 0.25 * np.pi * 1.25**2 * 6, rel=0.05)
    rod = absorption * (absorption > absorption.max() / 4)
    np.testing.assert_allclose(
        (np.indices(rod.shape) * rod).sum((1, 2, 3)) / rod.sum(), 7.5, atol=0.06
    )


def test_dead_pixels_and_a_blocked_view_are_left_out(tmp_path):
    steps = rod_scan()["steps"].copy()
    steps[:, :, 7, 8], steps[:, :, :, 3], steps[11] = 0, 65535, 0
    run_stages(
        stages_of(tmp_path, file=write_scan(tmp_path, rod_scan() | {"steps": steps}), iterations=8)
    )
    assert rod_error_deg(tmp_path) < 3


def test_an_empty_beam_gives_empty_files(tmp_path):
    steps = np.broadcast_to(rod_scan()["reference"], rod_scan()["steps"].shape)
    run_stages(
        stages_of(tmp_path, file=write_scan(tmp_path, rod_scan() | {"steps": steps}), iterations=2)
    )
    assert np.abs(volume(tmp_path, "coefficients")).max() < 1e-6
    assert not len(nib.streamlines.load(tmp_path / "public/darkfield/tracts.trk").streamlines)


@pytest.mark.service
def test_a_bucket_and_tasks_run_twice_or_out_of_order_give_the_same_bytes(tmp_path, s3_url):
    settings = {"file": write_scan(tmp_path, rod_scan()), "iterations": 2, "tasks": 3}
    run_stages(stages_of(tmp_path / "a", **settings))
    storage.copy(settings["file"], f"{s3_url}/scan.h5")
    for stage in stages_of(f"{s3_url}/b", **settings | {"file": f"{s3_url}/scan.h5"}):
        for index in [*reversed(range(stage.begin())), 0]:
            stage.run(index)
        stage.finish()
    assert digests(tmp_path / "a/public/darkfield") == digests(f"{s3_url}/b/public/darkfield")


def test_the_cut_into_tasks_and_parts_changes_only_rounding(tmp_path, monkeypatch):
    settings = {"file": write_scan(tmp_path, rod_scan()), "iterations": 3}
    run_stages(stages_of(tmp_path / "whole", tasks=1, **settings))
    small = {"views_per_task": 50, "views_at_once": 70, "slices_per_task": 3, "slices_at_once": 7}
    layout = stages_of(tmp_path, **settings)[1].layout.model_copy(update=small)
    monkeypatch.setattr("teravox.darkfield.planning.partition_tasks", lambda *_: layout)
    run_stages(stages_of(tmp_path / "cut", **settings))
    for name in ("odf", "absorption"):
        np.testing.assert_allclose(
            volume(tmp_path / "cut", name), volume(tmp_path / "whole", name), atol=1e-5
        )


def test_more_iterations_or_regularisation_keep_the_iterations_already_made(tmp_path):
    file = write_scan(tmp_path, rod_scan())
    before = [stage.key for stage in stages_of(tmp_path, file=file)]
    after = [s.key for s in stages_of(tmp_path, file=file, iterations=30, regularisation=0.01)]
    assert before[:41] == after[:41]
    assert not set(before[41:]) & set(after)


@pytest.mark.parametrize("memory_bytes", [16 * 10**9, 2 * 10**9])
def test_the_papers_size_is_planned_within_a_worker(tmp_path, memory_bytes):
    file = write_scan(tmp_path, rod_scan())
    stages = stages_of(tmp_path, memory_bytes, file=file, size=(200, 200, 200))
    assert max(stage.estimate().memory_bytes for stage in stages) <= memory_bytes - WORKER_BYTES
    assert min(stage.estimate().tasks for stage in stages) > 1


@pytest.mark.browser
def test_the_tracts_lie_on_the_volume_in_neuroglancer(output, page):
    open_view(page, output, "darkfield")
    go_to(page, (7.5, 18.5, 17.5))  # a plane across one straight bundle
    absorption = volume(output, "absorption")[7, 18, 17]
    assert value_at(page, "absorption") == pytest.approx(absorption)
    direction = unit(np.array(value_at(page, "directions"), float))
    assert angles_deg(direction, np.abs(axis_of(STRAIGHT[1]))) < 8
    bundle = drawn_alone(page, "absorption").max(axis=-1) > 135
    tracts = np.ptp(drawn_alone(page, "tracts"), axis=-1) > 40
    voxel_px = 1 / page.evaluate("viewer.crossSectionScale.value")
    assert tracts.sum() > bundle.sum() / 10
    assert (distance_transform_edt(~bundle)[tracts] < voxel_px).mean() > 0.98
    shift_px = np.argwhere(tracts).mean(axis=0) - np.argwhere(bundle).mean(axis=0)
    assert np.abs(shift_px).max() < 0.3 * voxel_px


def drawn_alone(page, name):
    """One layer in the yz plane, on black."""
    page.evaluate(
        """(name) => {
          viewer.state.restoreState({layout: "yz", showAxisLines: false, showScaleBar: false,
            crossSectionBackgroundColor: "#000000", showDefaultAnnotations: false,
            crossSectionDepth: 1});
          for (const layer of viewer.layerManager.managedLayers)
            layer.setVisible(layer.name === name);
        }""",
        name,
    )
    wait_until_drawn(page)
    picture = page.locator(".neuroglancer-rendered-data-panel").screenshot()
    return np.asarray(Image.open(io.BytesIO(picture)).convert("RGB"))[30:-30, 200:-200]
