"""The real command on a small mosaic."""

import json
import os
import random
import shutil
import signal
import subprocess
import urllib.request

import pytest

from containers.warm_up import write_job
from tests.support.jobs import COMMAND, result_digests, stages_run, teravox
from tests.support.toys import wait_for


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    job = write_job(tmp_path_factory.mktemp("mosaic"))
    done = teravox("run", job, "--memory", "2GB", "--workers", 1)
    assert done.returncode == 0, done.stderr
    assert "registered: http://127.0.0.1" in done.stdout
    return job.parent


@pytest.fixture
def job(finished, tmp_path):
    shutil.copytree(finished, tmp_path / "copy", ignore=shutil.ignore_patterns("out"))
    return tmp_path / "copy" / "job.toml"


def test_a_run_killed_again_and_again_resumes_to_the_same_bytes(finished, job):
    whole, die = len(stages_run(finished)), random.Random(2)
    stops = sorted(die.sample(range(1, whole - 3), 4))
    for tasks, how in zip(
        stops, (signal.SIGKILL, signal.SIGINT, signal.SIGKILL, signal.SIGTERM), strict=True
    ):
        command = [*COMMAND, "run", job, "--memory", "2GB", "--workers", "2"]
        with subprocess.Popen(
            command, start_new_session=True, stderr=subprocess.PIPE, text=True
        ) as run:
            due = max(tasks, len(stages_run(job.parent)) + 1)
            wait_for(
                lambda at=due: len(stages_run(job.parent)) >= at or run.poll() is not None,
                600,
            )
            if run.poll() is None:
                os.killpg(run.pid, how)
            assert "Traceback" not in run.communicate()[1]
    assert teravox("run", job).returncode == 0
    assert result_digests(job.parent / "out" / "public") == result_digests(
        finished / "out" / "public"
    )
    assert len(stages_run(job.parent)) <= whole + 2 * len(stops)


def test_a_new_delta_beta_reruns_nothing_upstream_of_it(job):
    assert teravox("run", job, "--memory", "2GB").returncode == 0
    first = stages_run(job.parent)
    assert teravox("run", job, "--workers", 1).returncode == 0
    assert stages_run(job.parent) == first
    job.write_text(job.read_text().replace("delta_beta = 100", "delta_beta = 50"))
    assert teravox("run", job).returncode == 0
    stitch = next(i for i, name in enumerate(first) if name.startswith("stitch"))
    assert stitch > 0
    assert set(stages_run(job.parent)[len(first) :]) == set(first[stitch:]) - {"given transform"}


def test_plan_writes_nothing_and_follows_the_price_table(job):
    (prices := job.with_name("prices.toml")).write_text(
        "Core_Hour = 1\nmemory_gb_hour = 0\nworker_cores = 1"
    )
    figures = json.loads(teravox("plan", job, "--json", "--prices", prices).stdout)
    assert figures["cost_parts_usd"]["workers"] == pytest.approx(figures["core_hours"])
    assert figures["tasks"] == sum(stage["tasks"] for stage in figures["stages"])
    assert not job.with_name("out").exists()


@pytest.mark.parametrize(
    ("spoil", "told"),
    [
        (
            lambda job: job.write_text(job.read_text().replace("energy_kev", "energy_kv")),
            "energy_kev?",
        ),
        (lambda job: job.unlink(), "job.toml"),
        (lambda job: job.with_name("shift.txt").unlink(), "shift.txt"),
        (lambda job: os.truncate(job.parent / "scan/z1_x0/z1_x0.nxs", 50_000), "z1_x0.nxs"),
    ],
)
def test_bad_input_is_refused_with_status_2_before_any_work(job, spoil, told):
    spoil(job)
    refused = teravox("run", job)
    assert (refused.returncode, told in refused.stderr) == (2, True), refused.stderr
    assert "Traceback" not in refused.stderr
    assert not job.with_name("out").exists()


def test_view_serves_the_result_and_nothing_private(finished):
    with subprocess.Popen(
        [*COMMAND, "view", finished, "--port", "0"], stdout=subprocess.PIPE, text=True
    ) as view:
        try:
            home = view.stdout.readline().split()[1].removesuffix("/index.html")
            ranged = urllib.request.Request(f"{home}/volume/info", headers={"Range": "bytes=0-0"})
            with urllib.request.urlopen(ranged) as response:
                assert (response.status, response.read()) == (206, b"{")
            for path in ("../result.json", "%2e%2e/work/run.json"):
                with pytest.raises(urllib.error.HTTPError, match="404"):
                    urllib.request.urlopen(f"{home}/{path}")
        finally:
            view.kill()


def test_nothing_public_names_a_local_path(finished):
    for path in (finished / "out" / "public").rglob("*"):
        assert path.is_dir() or str(finished).encode() not in path.read_bytes(), path


def test_the_demo_never_writes_among_other_files(finished):
    refused = teravox("demo", finished)
    assert (refused.returncode, "new folder" in refused.stderr) == (2, True)
