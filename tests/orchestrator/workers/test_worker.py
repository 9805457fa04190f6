"""The worker with a real task process, under bad luck, bad tasks and bad messages."""

import http.server
import json
import signal
import threading
from contextlib import closing

import psutil
import pytest

from teravox import storage
from teravox_orchestrator.queues import open_queue
from teravox_orchestrator.queues.messages import Step, Task, parse_message
from teravox_orchestrator.runs.control import cancel, submit
from teravox_orchestrator.runs.status import Follower
from teravox_orchestrator.workers import retries, scheduler
from teravox_orchestrator.workers.loop import Worker
from teravox_orchestrator.workers.task_process import TaskProcess
from tests.support import toys
from tests.support.jobs import InProcess, teravox
from tests.support.toys import started, starts, toy_plan, wait_for


@pytest.fixture
def folder_queue(fq_url):
    return open_queue(fq_url)


@pytest.fixture
def runner(monkeypatch):
    for name, value in toys.ENVIRONMENT.items():
        monkeypatch.setenv(name, value)
    with closing(TaskProcess()) as process:
        yield process


def work(queue, runner=None, **options):
    log = []
    worker = Worker(
        queue, runner or InProcess(), log.append, poll_seconds=0, idle_seconds=0.02, **options
    )
    worker.work(exit_when_idle=True)
    return log


def status_of(plan):
    return Follower(plan.output).status()


def send_tasks(plan, queue):
    run = submit(plan, queue)
    Worker(queue, InProcess(), print).handle(queue.receive(60, 1))
    return run


def test_bad_jobs_end_with_their_cause_and_do_not_block_a_good_one(tmp_path, queue, runner):
    plans = {}
    for name in ("raise", "crash", "refuse", "succeed"):
        (script := tmp_path / name).mkdir()
        (script / "1").write_text(f"{name} " * 20)
        plans[name] = toy_plan(script / "out", script=str(script))
        submit(plans[name], queue)
    work(queue, runner)
    ended = {name: status_of(plan) for name, plan in plans.items()}
    assert [one.exit_status for one in ended.values()] == [1, 1, 2, 0]
    assert "powers, task 1" in ended["raise"].cause
    assert "the detector is on fire" in ended["raise"].cause
    assert "memory" in ended["crash"].cause
    assert ended["refuse"].cause == "slide 1 is cut off"
    assert [starts(tmp_path / name, 1) for name in plans] == [retries.MAX_ERRORS] * 2 + [1, 1]


def test_a_passing_error_is_tried_again_and_each_task_is_logged(
    tmp_path, folder_queue, runner, script
):
    (script / "1").write_text("raise crash")
    submit(plan := toy_plan(tmp_path / "out", script=str(script)), folder_queue)
    tasks = [entry for entry in work(folder_queue, runner) if entry["event"] == "task"]
    assert status_of(plan).state == "done"
    assert len(tasks) == 9
    assert all(one["peak_bytes"] > 10**7 and one["written_bytes"] > 0 for one in tasks)


class PowerCut(BaseException):
    pass


@pytest.mark.parametrize(
    ("losses", "state"), [(retries.MAX_DELIVERIES - 1, "done"), (99, "failed")]
)
def test_lost_workers_end_a_job_only_if_one_task_keeps_losing_them(
    tmp_path, folder_queue, losses, state
):
    left = [losses]

    class Unlucky(InProcess):
        def call(self, call, is_wanted):
            if (call.method, call.stage, call.index) == ("run", 0, 2) and left[0]:
                left[0] -= 1
                raise PowerCut
            return super().call(call, is_wanted)

    submit(plan := toy_plan(tmp_path / "out"), folder_queue)
    while lease := folder_queue.receive(60, 0):
        try:
            Worker(folder_queue, Unlucky(), print).handle(lease)
        except PowerCut:
            folder_queue.renew(lease, 0)
    assert status_of(plan).state == state
    assert ("worker was lost" in status_of(plan).cause) == (state == "failed")


def test_lost_task_messages_are_sent_again_once_the_stage_stalls(tmp_path, queue, monkeypatch):
    monkeypatch.setattr(scheduler, "STALL_SECONDS", 0.2)
    send_tasks(plan := toy_plan(tmp_path / "out"), queue)
    for lease in [queue.receive(60, 1) for _ in range(5)]:
        if isinstance(parse_message(lease.body), Task):
            queue.delete(lease)
        else:
            queue.renew(lease, 0)
    work(queue)
    assert status_of(plan).state == "done"


def test_a_task_that_is_merely_slow_is_not_sent_again(tmp_path, queue, monkeypatch):
    monkeypatch.setattr(scheduler, "STALL_SECONDS", 0)
    send_tasks(toy_plan(tmp_path / "out", tasks=1), queue)
    step, _held = sorted(
        (queue.receive(60, 1) for _ in range(2)), key=lambda one: "index" in one.body
    )
    for _ in range(2):
        Worker(queue, InProcess(), print).handle(step)
        step = queue.receive(60, 5)
        assert isinstance(parse_message(step.body), Step)
    assert queue.backlog().total == 2


def test_messages_that_all_arrive_twice_run_each_task_once(tmp_path, folder_queue, monkeypatch):
    send = folder_queue.send
    monkeypatch.setattr(folder_queue, "send", lambda messages, *rest: send([*messages] * 2, *rest))
    submit(plan := toy_plan(tmp_path / "out"), folder_queue)
    assert sum(entry["event"] == "task" for entry in work(folder_queue)) == 9
    assert status_of(plan).state == "done"


def test_retry_restores_a_purged_queue(tmp_path, queue):
    send_tasks(plan := toy_plan(tmp_path / "out"), queue)
    queue.purge()
    assert teravox("retry", plan.output).returncode == 0
    work(queue)
    assert json.loads(teravox("status", plan.output, "--json").stdout)["state"] == "done"


def test_a_stage_longer_than_a_page_of_receipts_is_seen_whole(tmp_path, folder_queue, monkeypatch):
    for module in ("runs.receipts", "workers.scheduler"):
        monkeypatch.setattr(f"teravox_orchestrator.{module}.PAGE", 5)
    submit(plan := toy_plan(tmp_path / "out", tasks=23, exponent=1), folder_queue)
    work(folder_queue)
    assert storage.read_json(f"{plan.output}/result.json")["total"] == 22 * 23 // 2


def test_unusable_messages_are_set_aside_and_run_nothing(tmp_path, queue, script):
    inside = toy_plan(tmp_path / "ours" / "out", script=str(script))
    outside = toy_plan(tmp_path / "ours-not" / "out", script=str(script))
    runs = [
        send_tasks(plan, open_queue(f"fq://{tmp_path}/other{i}"))
        for i, plan in enumerate((inside, outside))
    ]
    smuggled = f"{inside.output}/work/plans/{'a' * 16}.json"
    storage.write_model(smuggled, outside)
    fields = {"plan": inside.url, "run": runs[0].token, "stage": 0, "index": 0}
    foreign = fields | {"run": runs[1].token}
    bad = [
        foreign | {"plan": outside.url},
        foreign | {"plan": outside.url.replace("/ours-not", "/ours/../ours-not")},
        foreign | {"plan": smuggled},
        fields | {"plan": smuggled.replace("aaaa.json", "bbbb.json")},
        fields | {"stage": 7},
        fields | {"index": 4},
        fields | {"index": -1},
        fields | {"run": "../../x"},
        fields | {"format_version": 2},
        fields | {"type": "eval"},
    ]
    queue.send(Task.model_construct(**one) for one in bad)
    log = work(queue, allowed=(str(tmp_path / "ours"),))
    assert [entry["event"] for entry in log] == ["set aside"] * len(bad)
    assert (queue.count_dead_letters(), list(script.iterdir())) == (len(bad), [])


def test_a_plan_cannot_name_code_that_is_no_stage(tmp_path, folder_queue, runner):
    plan = toy_plan(tmp_path / "out")
    stage = plan.stages[0].model_copy(update={"kind": "os.system"})
    submit(plan := plan.model_copy(update={"stages": (stage,)}), folder_queue)
    work(folder_queue, runner)
    assert "os.system at revision 1, which this Teravox cannot run" in status_of(plan).cause


def test_a_task_outlasts_its_lease_and_stops_when_the_job_is_cancelled(tmp_path, queue, script):
    (script / "0").write_text("wait wait")
    submit(plan := toy_plan(tmp_path / "out", tasks=1, script=str(script)), queue)
    with started(
        "worker", "--queue", queue.url, "--lease-seconds", 3, "--exit-when-idle"
    ) as worker:
        wait_for(lambda: starts(script, 0))
        step = queue.receive(30, 5)
        assert isinstance(parse_message(step.body), Step)
        assert queue.receive(30, 7) is None
        queue.renew(step, 0)
        assert cancel(plan.output)
        assert worker.wait(120) == 0
    assert (status_of(plan).state, starts(script, 0)) == ("cancelled", 1)


@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGKILL])
def test_no_task_outlives_its_worker_and_sigterm_hands_it_back(tmp_path, queue, script, stop):
    (script / "0").write_text("wait")
    submit(toy_plan(tmp_path / "out", tasks=1, script=str(script)), queue)
    with started("worker", "--queue", queue.url, log=tmp_path / "log") as worker:
        wait_for(lambda: starts(script, 0))
        task = psutil.Process(int((script / "0.starts").read_text()))
        worker.send_signal(stop)
        worker.wait(60)
    wait_for(lambda: not task.is_running() or task.status() == psutil.STATUS_ZOMBIE)
    if stop == signal.SIGTERM:
        events = [json.loads(line)["event"] for line in (tmp_path / "log").read_text().splitlines()]
        assert (worker.returncode, events) == (0, ["started", "interrupted", "stopped"])
        assert queue.backlog().held == 0


def test_a_worker_on_ecs_is_protected_only_while_it_has_tasks(tmp_path, folder_queue, monkeypatch):
    told = []

    class Agent(http.server.BaseHTTPRequestHandler):
        def do_PUT(self):
            told.append(
                (self.path, json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
            )
            self.send_response(200)
            self.end_headers()
            self.wfile.write(b'{"protection": {}}')

    with http.server.HTTPServer(("127.0.0.1", 0), Agent) as agent:
        threading.Thread(target=agent.serve_forever, daemon=True).start()
        monkeypatch.setenv("ECS_AGENT_URI", f"http://127.0.0.1:{agent.server_port}")
        submit(toy_plan(tmp_path / "out"), folder_queue)
        worker = Worker(folder_queue, InProcess(), print, poll_seconds=0, idle_seconds=0)
        monkeypatch.setattr(worker.runner, "call", _checking(worker.runner.call, told))
        worker.work(exit_when_idle=True)
        agent.shutdown()
    assert told[-1] == ("/task-protection/v1/state", {"ProtectionEnabled": False})


def _checking(call_through, told):
    def call(call, is_wanted):
        assert call.method != "run" or told[-1][1]["ProtectionEnabled"]
        return call_through(call, is_wanted)

    return call
