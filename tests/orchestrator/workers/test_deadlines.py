"""Nothing waits for ever, and nothing that is merely slow is given up."""

import itertools
from contextlib import closing

import psutil
import pytest

from teravox.errors import InputError
from teravox.stage import Estimate
from teravox_orchestrator.queues import open_queue
from teravox_orchestrator.resources import Usage
from teravox_orchestrator.runs.control import submit
from teravox_orchestrator.runs.receipts import Receipts, TaskReceipt
from teravox_orchestrator.runs.status import Follower
from teravox_orchestrator.workers import deadlines, retries
from teravox_orchestrator.workers.loop import Worker
from teravox_orchestrator.workers.requests import TaskRequest
from teravox_orchestrator.workers.task_process import TaskProcess
from tests.support import toys


def worked(tmp_path, fq_url, script, monkeypatch, actions):
    for name, value in (toys.ENVIRONMENT | {deadlines.SCALE_VARIABLE: "0.01"}).items():
        monkeypatch.setenv(name, value)
    (script / "0").write_text(actions)
    plan, log = toys.toy_plan(tmp_path / "out", tasks=1, script=str(script)), []
    submit(plan, queue := open_queue(fq_url))
    with closing(TaskProcess()) as runner:
        Worker(queue, runner, log.append, poll_seconds=0).work(exit_when_idle=True)
    return Follower(plan.output).status(), [one["error"] for one in log if one["event"] == "error"]


def test_a_hung_task_fails_the_job_by_name_and_leaves_no_process(
    tmp_path, fq_url, script, monkeypatch
):
    monkeypatch.setattr(retries, "MAX_ERRORS", 2)
    monkeypatch.setattr(deadlines, "LEAST_SECONDS", 6000)
    status, _ = worked(tmp_path, fq_url, script, monkeypatch, "hang hang")
    assert status.exit_status == 1
    assert "powers, task 0 failed 2 times: it used no processor time" in status.cause
    assert deadlines.SCALE_VARIABLE in status.cause
    pid = int((script / "child").read_text())
    assert not psutil.pid_exists(pid) or psutil.Process(pid).status() == psutil.STATUS_ZOMBIE


def test_a_task_in_an_endless_loop_is_stopped_and_tried_again(
    tmp_path, fq_url, script, monkeypatch
):
    status, errors = worked(tmp_path, fq_url, script, monkeypatch, "spin")
    assert status.state == "done"
    assert "had not ended after 6 s" in errors[0]


def seconds_allowed(monkeypatch, plan, errors=0, usage=None, tick=1.0):
    """Count the ticks of a made-up clock until the deadline of task 0."""
    with monkeypatch.context() as patch:
        patch.setattr(deadlines.time, "monotonic", itertools.count(0, tick).__next__)
        request = TaskRequest(plan=plan.url, stage=0, method="run")
        deadline = deadlines.Deadline(plan, request, errors, usage)
        return next(ticks for ticks in itertools.count() if deadline.has_passed())


def test_the_limit_follows_the_estimate_the_peers_and_the_attempt(tmp_path, monkeypatch):
    plan = toys.toy_plan(tmp_path / "out")
    assert [seconds_allowed(monkeypatch, plan, errors) for errors in (0, 2)] == [600, 2400]
    slow = plan.stages[0].model_copy(update={"estimate": Estimate(tasks=4, cpu_seconds=400)})
    assert seconds_allowed(monkeypatch, plan.model_copy(update={"stages": (slow,)})) == 3000
    receipts = Receipts(plan.output, slow.key)
    receipts.begin(4)
    for index, seconds in enumerate((10, 200, 9000), 1):
        receipts.mark_done(index, TaskReceipt(seconds=seconds))
    assert seconds_allowed(monkeypatch, plan) == 2000


def test_a_task_that_only_moves_data_is_not_stalled(tmp_path, monkeypatch):
    plan, moved = toys.toy_plan(tmp_path / "out"), itertools.count(0, 20_000)
    assert seconds_allowed(monkeypatch, plan, usage=lambda: Usage(1, next(moved))) == 600
    assert 90 <= seconds_allowed(monkeypatch, plan, usage=lambda: Usage(1, 0)) <= 110


def test_a_night_with_the_lid_closed_counts_as_a_second(tmp_path, monkeypatch):
    assert seconds_allowed(monkeypatch, toys.toy_plan(tmp_path / "out"), tick=30_000) == 600


@pytest.mark.parametrize("scale", ["0", "nan", "long"])
def test_a_worker_refuses_a_scale_that_is_no_positive_number(fq_url, monkeypatch, scale):
    monkeypatch.setenv(deadlines.SCALE_VARIABLE, scale)
    with pytest.raises(InputError, match=deadlines.SCALE_VARIABLE):
        Worker(open_queue(fq_url), TaskProcess(), print).work(exit_when_idle=True)
