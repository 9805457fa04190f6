"""Count the attempts at a request, and decide between another one and the end of the job."""

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from teravox_orchestrator.jobs.plan import Plan
from teravox_orchestrator.runs import damage
from teravox_orchestrator.runs.state import CANCEL_POLL_SECONDS, RunState
from teravox_orchestrator.workers.deadlines import Deadline
from teravox_orchestrator.workers.memory import memory_shortage, record_shortage
from teravox_orchestrator.workers.requests import Runner, TaskRequest, TaskResult

MAX_ERRORS = 4
MAX_DELIVERIES = 8
"""A start that reports nothing is a lost worker: bad luck a few times, then the task's fault."""

Log = Callable[[dict[str, Any]], None]


class Requeue(Exception):
    """The message goes back on the queue."""

    def __init__(self, seconds: int, disk_error: str = "") -> None:
        self.seconds = seconds
        self.disk_error = disk_error


class TooLittleMemory(Exception):
    """The message goes back on the queue for a larger worker, and this one exits."""


class FoundDamage(Exception):
    """An object of the run has been reported as damaged, and the next step will remake it."""


class TaskFailed(Exception):
    def __init__(self, cause: str, refused: bool = False) -> None:
        self.cause = cause
        self.refused = refused


@dataclass
class Retrier:
    """Makes the requests of one message of one run."""

    plan: Plan
    run: str
    runner: Runner
    is_stopping: Callable[[], bool]
    log: Log
    _polled_at: float = field(default_factory=time.monotonic)

    @property
    def state(self) -> RunState:
        return RunState(self.plan.output)

    def attempt(self, request: TaskRequest) -> TaskResult:
        stage = self.plan.stages[request.stage]
        part = str(request.index) if request.method == "run" else request.method
        name = f"{request.stage}/{part}"
        where = f"{stage.title}, task {part}" if request.method == "run" else stage.title
        where = "switching to the new result" if request.method == "switch" else where
        if shortage := memory_shortage([stage]):
            record_shortage(self.state, self.run, stage, shortage)
            raise TooLittleMemory(shortage)
        before = self.state.attempts(self.run, name)
        if before.starts >= MAX_DELIVERIES:
            lost = f"its worker was lost {before.starts - before.errors} times"
            raise TaskFailed(
                f"{where}: {lost}, most likely for lack of memory. {before.last_error}"
            )
        now = before.model_copy(update={"starts": before.starts + 1})
        self.state.write_attempts(self.run, name, now)

        result = self._call(request, before.errors)
        facts = {"output": self.plan.output, "stage": stage.title, "task": part}
        if result is None:
            self.log({"event": "interrupted", **facts})
            with suppress(OSError):  # handing the task back matters more
                self.state.write_attempts(self.run, name, before)
            raise Requeue(0)
        if not result.error:
            if request.method == "run":
                self.log(
                    {"event": "task", **facts, **result.receipt.model_dump(exclude={"objects"})}
                )
            return result
        if result.damaged:
            self.log({"event": "damage", **facts, "error": result.error})
            damage.report(self.plan.output, result.damaged)
            self.state.write_attempts(self.run, name, before)
            raise FoundDamage
        self.log({"event": "error", **facts, "error": result.error, "trace": result.trace})
        errors = now.errors + (not result.is_disk_full)  # that is this worker's fault
        now = now.model_copy(update={"errors": errors, "last_error": result.error})
        self.state.write_attempts(self.run, name, now)
        if result.is_disk_full:
            if now.starts >= MAX_DELIVERIES:
                raise TaskFailed(f"{where}: {result.error}. Free some disk space, then retry.")
            raise Requeue(0, result.error)
        if result.refused:
            raise TaskFailed(result.error, refused=True)
        if now.errors >= MAX_ERRORS:
            raise TaskFailed(f"{where} failed {now.errors} times: {result.error}")
        raise Requeue(2 ** (now.errors - 1) - 1)

    def _call(self, request: TaskRequest, errors: int) -> TaskResult | None:
        deadline = Deadline(self.plan, request, errors, getattr(self.runner, "usage", None))
        result = self.runner.call(
            request, lambda: self._is_wanted(request) and not deadline.has_passed()
        )
        return TaskResult(error=deadline.cause) if deadline.cause else result

    def _is_wanted(self, request: TaskRequest) -> bool:
        if self.is_stopping():
            return False
        if time.monotonic() - self._polled_at < CANCEL_POLL_SECONDS:
            return True
        self._polled_at = time.monotonic()
        try:
            return self.state.still_wants(request.plan, even_if_ended=request.method == "switch")
        except OSError:
            return True
