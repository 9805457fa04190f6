"""A call of a stage's code, and its answer: what passes between a worker and its task process."""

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
from teravox_orchestrator.runs.receipts import Receipt
from teravox_orchestrator.workers.memory import peak_bytes, reset_peak

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class Call(Frozen):
    plan: str
    stage: int
    method: Literal["begin", "run", "finish"]
    index: int = 0


class Answer(Frozen):
    receipt: Receipt = Receipt()
    tasks: int = 0
    summary: Summary = Summary()
    error: str = ""
    trace: str = ""
    refused: bool = False
    is_disk_full: bool = False

    @classmethod
    def of_error(cls, error: Exception) -> "Answer":
        if isinstance(error, InputError):
            return cls(error=str(error), refused=True)
        trace = "".join(traceback.format_exception(error))
        text = f"{type(error).__name__}: {error}"
        is_disk_full = any(os.strerror(code) in text for code in _NO_ROOM)
        return cls(error=text, trace=trace, is_disk_full=is_disk_full)


class Runner(Protocol):
    def call(self, call: Call, is_wanted: Callable[[], bool]) -> Answer | None:
        """None if the call was given up because it was no longer wanted."""


@functools.lru_cache(maxsize=16)
def read_plan(url: str) -> Plan:
    return storage.read_model(url, Plan)


@functools.lru_cache(maxsize=4)
def _stage(plan_url: str, number: int) -> Stage:
    return read_plan(plan_url).stage(number)


def perform(call: Call) -> Answer:
    """Make the call in this process, and measure it."""
    stage = _stage(call.plan, call.stage)
    if call.method == "begin":
        return Answer(tasks=stage.begin())
    if call.method == "finish":
        return Answer(summary=stage.finish())
    reset_peak()
    before, start, cpu_start = traffic.totals(), time.monotonic(), time.process_time()
    stage.run(call.index)
    receipt = Receipt(
        seconds=round(time.monotonic() - start, 3),
        cpu_seconds=round(time.process_time() - cpu_start, 3),
        peak_bytes=peak_bytes(),
        **{name: total - before[name] for name, total in traffic.totals().items()},
    )
    return Answer(receipt=receipt)
