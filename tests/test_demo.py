"""`teravox demo`, from the simulated frames to the voxel on the screen."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage

from teravox.publishing.files import open_precomputed
from teravox.simulation import anatomy, regions
from teravox.simulation.demo import MOUNT
from tests.support.jobs import COMMAND, teravox, voxel_in
from tests.support.viewer import go_to, open_view, value_at, wait_until_drawn

ROOT = Path(__file__).parents[1]
ATLAS_UM = 10


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo")
    done = teravox("demo", folder)
    assert done.returncode == 0, done.stderr
    return folder


@pytest.fixture(scope="module")
def truth(demo):
    """Points of the simulated brain: as voxels of `volume`, and in µm of the atlas."""
    labels = anatomy.labels(ATLAS_UM)
    voxels = np.random.default_rng(0).random((12_000, 3)) * 2 * MOUNT.middle
    atlas_um = MOUNT.to_atlas_um(voxels) + (np.array(labels.shape[::-1]) - 1) / 2 * ATLAS_UM
    in_brain = values_at(labels, atlas_um / ATLAS_UM, order=0) > 0
    width, _, _ = json.loads((demo / "out/result.json").read_text())["volume"]["size"]
    margin = (width - MOUNT.width) / 2  # Both have the axis in the middle.
    return voxels[in_brain] + [margin, margin, 0], atlas_um[in_brain]


def values_at(volume, voxels, order=1):
    return ndimage.map_coordinates(volume, voxels.T[::-1], float, order)


def published(demo, name):
    return open_precomputed(str(demo / "out/public" / name)).read()


def test_the_demo_passes_its_checks(demo):
    result = json.loads((demo / "out/result.json").read_text())
    assert [check for check in result["checks"] if check["status"] == "failed"] == []
    assert result["verdict"] == "passed"


def test_points_follow_the_true_deformation_as_no_mirrored_or_unbent_answer_does(demo, truth):
    voxels, atlas_um = truth
    rows = "".join(f"{x},{y},{z}\n" for x, y, z in voxels * MOUNT.voxel_size_um / 1000)
    printed = teravox("points", demo, "-", "--to", "atlas", input=f"x,y,z\n{rows}").stdout
    found_um = 1000 * np.loadtxt(printed.splitlines()[1:], delimiter=",", usecols=(0, 1, 2))
    mirrored_um = found_um * [1, 1, -1] + [0, 0, anatomy.EXTENT_UM[2] - ATLAS_UM]
    terms = np.c_[voxels, np.ones(len(voxels))]
    best_affine_um = terms @ np.linalg.lstsq(terms, atlas_um)[0]
    ours, *wrong = (
        np.linalg.norm(answer - atlas_um, axis=1).mean()
        for answer in (found_um, mirrored_um, best_affine_um)
    )
    assert ours < ATLAS_UM < min(wrong)


def test_both_published_volumes_have_the_specimens_handedness(demo, truth):
    """The atlas is symmetric, so only the specimen's bends, cells and vessels tell its sides."""
    voxels, atlas_um = truth
    volume, registered = published(demo, "volume"), published(demo, "registered")
    attenuation = regions.contrast(anatomy.labels(ATLAS_UM), "attenuation")
    true = values_at(attenuation, atlas_um / ATLAS_UM)
    ours, *mirrored = (
        np.corrcoef(true, values_at(one, voxels))[0, 1]
        for one in (volume, volume[:, ::-1], volume[:, :, ::-1])
    )
    assert ours > 0.5 > max(mirrored)
    warped_voxels = (atlas_um + ATLAS_UM / 2) / MOUNT.voxel_size_um - 0.5
    ours, other_side = (
        np.corrcoef(values_at(volume, voxels), values_at(one, warped_voxels))[0, 1]
        for one in (registered, registered[::-1])
    )
    assert ours > other_side + 0.1  # which is over five times the sampling error


def test_every_task_stays_within_its_planned_memory(demo):
    planned = json.loads(teravox("plan", demo, "--json").stdout)["stages"]
    limits = {stage["name"]: stage["peak_memory_bytes"] for stage in planned}
    log = map(json.loads, (demo / "out" / "work" / "log.jsonl").read_text().splitlines())
    peaks = [(one["stage"], one["peak_bytes"]) for one in log if one["event"] == "task"]
    assert {name for name, _ in peaks} == set(limits)
    assert [(name, peak, limits[name]) for name, peak in peaks if peak > limits[name]] == []


@pytest.mark.browser
@pytest.mark.parametrize("view", ["volume", "registered"])
def test_neuroglancer_shows_the_stored_voxel_with_no_network(demo, page, view):
    asked = []
    page.context.on("request", lambda request: asked.append(request.url))
    home = open_view(page, demo / "out", view)
    page.evaluate("viewer.crossSectionScale.value = 0.25")  # so that the finest level is drawn
    at = [
        int(middle) + offset
        for middle, offset in zip(
            page.evaluate("[...viewer.position.value]"), (31, -17, 5), strict=True
        )
    ]
    go_to(page, [index + 0.5 for index in at])
    assert value_at(page, view) == voxel_in(demo / "out" / "public" / view, at) > 0
    assert [url for url in asked if not url.startswith((home, "data:", "blob:"))] == []
    assert "Python server" not in page.inner_text("body")


@pytest.mark.browser
def test_view_goes_to_a_region(demo, page):
    command = [*COMMAND, "view", demo, "--region", "th", "--port", "0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as view:
        try:
            page.goto(
                next(line for line in view.stdout if line.startswith("registered")).split()[1]
            )
            wait_until_drawn(page)
            chosen = page.evaluate(
                "viewer.state.toJSON().layers.find((one) => one.name == 'regions').segments"
            )
            assert str(value_at(page, "regions")) in chosen
        finally:
            view.kill()


@pytest.mark.long
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_demo_runs_when_installed_outside_the_checkout(tmp_path, source):
    uv, python = Path(sys.executable).with_name("uv"), tmp_path / "env" / "bin" / "python"
    package = f"git+{ROOT.as_uri()}"
    if source == "wheel":
        subprocess.run([uv, "build", "--quiet", "--out-dir", tmp_path, ROOT], check=True)
        (package,) = tmp_path.glob("*.whl")
    subprocess.run(
        [uv, "venv", "--quiet", "--python", sys.executable, tmp_path / "env"], check=True
    )
    subprocess.run(
        [uv, "pip", "install", "--quiet", "--python", python, package], check=True, cwd=tmp_path
    )
    subprocess.run([python.with_name("teravox"), "demo", "demo"], check=True, cwd=tmp_path)
    assert (tmp_path / "demo" / "out" / "public" / "registered" / "info").exists()
