"""Runs that the first release stored, in the hands of this one."""

import json
import shutil
import signal

import numpy as np
import pytest

from containers.warm_up import write_job
from teravox_orchestrator import api
from tests.support.jobs import read_precomputed, stages_run, teravox
from tests.support.release import released_command
from tests.support.toys import wait_for


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    """A mosaic's job, beside its output while matching, stitching and warping, and when done."""
    release = released_command(tmp_path_factory.mktemp("release"))
    job = write_job(tmp_path_factory.mktemp("mosaic"))
    for stage in ("matching", "stitch", "warp to registered"):
        with release("run", job, "--memory", "2GB", "--workers", 1) as run:
            wait_for(lambda at=stage: at in stages_run(job.parent) or run.poll() is not None, 600)
            run.send_signal(signal.SIGKILL)
        shutil.copytree(job.with_name("out"), job.with_name(stage))
    assert release("run", job, "--workers", 1).wait() == 0
    job.with_name("out").rename(job.with_name("whole"))
    return job


def restore(job, name):
    shutil.rmtree(job.with_name("out"), ignore_errors=True)
    shutil.copytree(job.with_name(name), job.with_name("out"))
    return len(stages_run(job.parent))


def volume(output):
    """In 1/mm."""
    low, high = json.loads((output / "result.json").read_text())["volume"]["range"]
    return low + read_precomputed(output / "public/volume") * ((high - low) / 65535)


def assert_like_the_releases(job):
    assert api.verify(job).faults == {}
    ours, theirs = volume(job.with_name("out")), volume(job.with_name("whole"))
    assert np.std(ours - theirs) < 0.05 * np.std(theirs)


@pytest.mark.parametrize("stage", ["matching", "stitch", "warp to registered"])
def test_a_half_done_run_is_finished_from_where_it_stopped(stored, stage):
    restore(stored, stage)
    tasks = (stored.with_name("whole") / "work/log.jsonl").read_text().count('"event": "task"')
    done = teravox("retry", stored)
    assert done.returncode == 0, done.stderr
    assert len(stages_run(stored.parent)) <= tasks + 1  # one may have been killed after its log
    assert_like_the_releases(stored)
    assert api.status(stored).verdict is None


def test_a_finished_run_is_left_alone_until_it_is_run_for_its_verdict(stored):
    before = restore(stored, "whole")
    assert api.retry(stored).state == "done"
    assert stages_run(stored.parent)[before:] == []
    assert "stitch" in api.changes(stored).stages
    assert api.run(stored).verdict == "passed"
    assert_like_the_releases(stored)


def test_points_need_no_stage_but_the_transform_and_take_it_at_any_earlier_revision(stored):
    restore(stored, "whole")
    (file,) = stored.parent.glob("out/work/plans/*.json")
    plan = json.loads(file.read_text())

    def points(revision):
        for stage in plan["stages"]:
            stage["revision"] = revision
            stage["fields"]["retired"] = True
        file.write_text(json.dumps(plan))
        return teravox("points", stored, "-", "--to", "sample", input="x,y,z\n0.1,0.1,0.1\n")

    assert points(0).stdout.splitlines()[1] == "0.102000,0.103000,0.101000"
    assert "made by Teravox 0.1.0. Upgrade" in points(99).stderr
