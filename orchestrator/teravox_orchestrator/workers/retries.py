"""Trying a call: count it, and decide between another go and the end of the job."""

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from teravox_orchestrator.jobs.plan import Plan
from teravox_orchestrator.runs.state import Ledger
from teravox_orchestrator.workers.calls import Answer, Call, Runner

MOST_ERRORS = 4
MOST_STARTS = 8
"""A start that reports nothing is a lost worker: bad luck a few times, then the task's fault."""
HEED_SECONDS = 5
"""How often a busy worker looks whether its run was cancelled or replaced."""

Log = Callable[[dict[str, Any]], None]


class TryLater(Exception):
    """The message goes back on the queue."""

    def __init__(self, seconds: int, disk_error: str = "") -> None:
        self.seconds = seconds
        self.disk_error = disk_error


class GaveUp(Exception):
    def __init__(self, cause: str, refused: bool = False) -> None:
        self.cause = cause
        self.refused = refused


@dataclass
class Trial:
    """Calls of stage code for one message of one run."""

    plan: Plan
    run: str
    runner: Runner
    is_stopping: Callable[[], bool]
    log: Log
    _heeded_at: float = field(default_factory=time.monotonic)

    @property
    def ledger(self) -> Ledger:
        return Ledger(self.plan.output)

    def attempt(self, call: Call) -> Answer:
        stage = self.plan.stages[call.stage]
        part = str(call.index) if call.method == "run" else call.method
        name = f"{call.stage}/{part}"
        where = f"{stage.title}, task {part}" if call.method == "run" else stage.title
        before = self.ledger.attempts(self.run, name)
        if before.starts >= MOST_STARTS:
            lost = f"its worker was lost {before.starts - before.errors} times"
            raise GaveUp(f"{where}: {lost}, most likely for lack of memory. {before.last_error}")
        now = before.model_copy(update={"starts": before.starts + 1})
        self.ledger.note_attempts(self.run, name, now)

        answer = self.runner.call(call, lambda: self._is_wanted(call.plan))
        facts = {"output": self.plan.output, "stage": stage.title, "task": part}
        if answer is None:
            self.log({"event": "interrupted", **facts})
            with suppress(OSError):  # handing the task back matters more
                self.ledger.note_attempts(self.run, name, before)
            raise TryLater(0)
        if not answer.error:
            if call.method == "run":
                self.log({"event": "task", **facts, **answer.receipt.model_dump()})
            return answer
        self.log({"event": "error", **facts, "error": answer.error, "trace": answer.trace})
        errors = now.errors + (not answer.is_disk_full)  # that is this worker's fault
        now = now.model_copy(update={"errors": errors, "last_error": answer.error})
        self.ledger.note_attempts(self.run, name, now)
        if answer.is_disk_full:
            if now.starts >= MOST_STARTS:
                raise GaveUp(f"{where}: {answer.error}. Free some disk space, then retry.")
            raise TryLater(0, answer.error)
        if answer.refused:
            raise GaveUp(answer.error, refused=True)
        if now.errors >= MOST_ERRORS:
            raise GaveUp(f"{where} failed {now.errors} times: {answer.error}")
        raise TryLater(2 ** (now.errors - 1) - 1)

    def _is_wanted(self, plan_url: str) -> bool:
        if self.is_stopping():
            return False
        if time.monotonic() - self._heeded_at < HEED_SECONDS:
            return True
        self._heeded_at = time.monotonic()
        try:
            return self.ledger.still_wants(plan_url)
        except OSError:
            return True
