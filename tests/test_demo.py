"""`teravox demo`, from the simulated frames to the voxel on the screen."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.jobs import COMMAND, teravox, voxel_in
from tests.support.viewer import go_to, open_view, value_at, wait_until_drawn

ROOT = Path(__file__).parents[1]


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo")
    done = teravox("demo", folder)
    assert done.returncode == 0, done.stderr
    return folder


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
