"""A machine that is too small for a stage says so, and leaves the stage to others."""

import json

import pytest

from teravox.errors import InputError
from teravox.stage import Estimate
from teravox_orchestrator import api, resources
from teravox_orchestrator.queues import open_queue
from teravox_orchestrator.runs.control import submit
from teravox_orchestrator.workers import memory, retries
from teravox_orchestrator.workers.loop import Worker
from tests.support.jobs import InProcess, teravox
from tests.support.toys import toy_plan


@pytest.fixture
def plan(tmp_path, monkeypatch):
    """A plan whose second stage needs 9.4 GB, on a machine of 4 GB."""
    monkeypatch.setattr(memory, "process_limit_bytes", lambda: 4 * 10**9)
    small = toy_plan(tmp_path / "out")
    first, second, last = small.stages
    large = second.model_copy(update={"estimate": Estimate(tasks=4, memory_bytes=9 * 10**9)})
    return small.model_copy(update={"stages": (first, large, last)})


def test_small_workers_say_so_and_leave_the_job_to_a_larger_one(plan, fq_url, monkeypatch):
    submit(plan, queue := open_queue(fq_url))
    log = []
    for _ in range(retries.MAX_DELIVERIES + 1):
        with pytest.raises(InputError, match=r"sums needs 9.4 GB .* allows 4 GB.*--memory 3000MB"):
            Worker(queue, InProcess(), log.append, poll_seconds=0).work(exit_when_idle=True)
    assert "9.4 GB" in log[0]["warning"]
    status = json.loads(teravox("status", plan.output, "--json").stdout)
    assert status["state"] == "running"
    assert "9.4 GB" in status["warnings"][0]
    monkeypatch.setattr(memory, "process_limit_bytes", lambda: 10**10)
    Worker(queue, InProcess(), print, poll_seconds=0).work(exit_when_idle=True)
    assert (api.status(plan.output).state, memory.recorded_shortage(plan.output)) == ("done", "")


def test_run_refuses_a_plan_too_large_for_this_machine_before_writing(plan, tmp_path):
    with pytest.raises(InputError, match=r"9\.4 GB"):
        api.run(plan)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("line", "file"),
    [
        ("0::/slurm/job_7/step_0", "slurm/job_7/memory.max"),
        ("4:memory:/slurm/job_7/step_0", "memory/slurm/job_7/memory.limit_in_bytes"),
        ("4:memory:/docker/abc", "memory/memory.limit_in_bytes"),
    ],
)
def test_the_limit_of_any_cgroup_above_the_process_counts(tmp_path, line, file):
    for name, text in {"proc/self/cgroup": line, f"sys/fs/cgroup/{file}": "123456789"}.items():
        (tmp_path / name).parent.mkdir(parents=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert resources.machine_bytes(tmp_path) == 123456789
