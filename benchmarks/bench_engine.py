"""What the engine itself costs for each task, and whether that grows with their number."""

import tempfile
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, cast

from benchmarks.harness import Row, cpu_seconds
from teravox.stage import Draft, Estimate, Stage
from teravox.storage.store import traffic
from teravox_orchestrator.jobs.plan import Plan
from teravox_orchestrator.jobs.planner import with_report
from teravox_orchestrator.queues import Queue, open_queue
from teravox_orchestrator.runs.control import submit
from teravox_orchestrator.runs.status import Follower
from teravox_orchestrator.workers.loop import Worker
from teravox_orchestrator.workers.requests import TaskRequest, TaskResult, perform

_SQS_BATCH = 10


class Nothing(Stage):
    kind: ClassVar[str] = "bench.nothing"
    tasks: int

    def estimate(self) -> Estimate:
        return Estimate(tasks=self.tasks)

    def run(self, index: int) -> None:
        pass


class _Here:
    def call(self, request: TaskRequest, is_wanted: Callable[[], bool]) -> TaskResult:
        return perform(request)


class _Counted:
    """A queue whose calls are counted as SQS bills them."""

    def __init__(self, queue: Queue) -> None:
        self._queue = queue
        self.url = queue.url
        self.requests = 0

    def send(self, messages: Any, delay_seconds: int = 0) -> None:
        listed = list(messages)
        self.requests += -(-len(listed) // _SQS_BATCH)
        self._queue.send(listed, delay_seconds)

    def __getattr__(self, name: str) -> Any:
        self.requests += 1
        return getattr(self._queue, name)


def _per_task(tasks: int) -> tuple[float, float]:
    """Requests to the store and the queue, and CPU seconds."""
    with tempfile.TemporaryDirectory() as folder:
        draft = Draft(f"{folder}/out", 10**9)
        draft.add(Nothing(output=draft.output, tasks=tasks))
        counted = _Counted(open_queue(f"fq://{folder}/queue"))
        queue, before = cast(Queue, counted), traffic.totals()["requests"]
        submit(Plan.of(with_report(draft)), queue)
        worker = Worker(queue, _Here(), lambda entry: None)
        seconds = cpu_seconds(lambda: worker.work(exit_when_idle=True))
        requests = traffic.totals()["requests"] - before + counted.requests
        if Follower(draft.output).status().state != "done":
            raise RuntimeError("the job did not finish")
    return requests / tasks, seconds / tasks


def run(full: bool) -> Iterator[Row]:
    (few, few_seconds), (many, many_seconds) = _per_task(2_000), _per_task(20_000)
    name = "2,000 tasks"
    yield Row("Requests a task, 20,000 empty tasks", many, "requests", name, few, goal=0.98)
    yield Row("CPU a task, 20,000 empty tasks", many_seconds * 1e3, "ms", name, few_seconds * 1e3)
