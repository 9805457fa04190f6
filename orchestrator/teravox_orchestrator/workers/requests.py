"""What passes between a worker and its task process: a request to a stage, and its result."""

import errno
import functools
import os
import time
import traceback
from collections.abc import Callable
from typing import Literal, Protocol

from teravox import storage
from teravox.errors import InputError
from teravox.frozen import Frozen
from teravox.stage import Stage
from teravox.storage.store import traffic
from teravox.summary import Summary
from teravox_orchestrator.jobs.plan import Plan
from teravox_orchestrator.resources import peak_bytes, reset_peak
from teravox_orchestrator.runs.receipts import TaskReceipt

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class TaskRequest(Frozen):
    plan: str
    stage: int
    method: Literal["begin", "run", "finish"]
    index: int = 0


class TaskResult(Frozen):
    receipt: TaskReceipt = TaskReceipt()
    tasks: int = 0
    summary: Summary = Summary()
    error: str = ""
    trace: str = ""
    refused: bool = False
    is_disk_full: bool = False

    @classmethod
    def of_error(cls, error: Exception) -> "TaskResult":
        if isinstance(error, InputError):
            return cls(error=str(error), refused=True)
        trace = "".join(traceback.format_exception(error))
        text = f"{type(error).__name__}: {error}"
        is_disk_full = any(os.strerror(code) in text for code in _NO_ROOM)
        return cls(error=text, trace=trace, is_disk_full=is_disk_full)


class Runner(Protocol):
    def call(self, request: TaskRequest, is_wanted: Callable[[], bool]) -> TaskResult | None:
        """Perform a request. Return None if it was dropped because it is no longer wanted."""


@functools.lru_cache(maxsize=16)
def read_plan(url: str) -> Plan:
    return storage.read_model(url, Plan)


@functools.lru_cache(maxsize=4)
def _stage(plan_url: str, number: int) -> Stage:
    return read_plan(plan_url).stage(number)


def perform(request: TaskRequest) -> TaskResult:
    """Perform a request in this process, and measure it."""
    stage = _stage(request.plan, request.stage)
    if request.method == "begin":
        return TaskResult(tasks=stage.begin())
    if request.method == "finish":
        return TaskResult(summary=stage.finish())
    reset_peak()
    before, start, cpu_start = traffic.totals(), time.monotonic(), time.process_time()
    stage.run(request.index)
    receipt = TaskReceipt(
        seconds=round(time.monotonic() - start, 3),
        cpu_seconds=round(time.process_time() - cpu_start, 3),
        peak_bytes=peak_bytes(),
        **{name: total - before[name] for name, total in traffic.totals().items()},
    )
    return TaskResult(receipt=receipt)
