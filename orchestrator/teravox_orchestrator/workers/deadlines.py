"""Decide when a request hangs: it has stalled, or has run far longer than it should.

Both limits double with each failed attempt, so that a slow machine still gets through.
"""

import math
import os
import statistics
import time
from collections.abc import Callable
from contextlib import suppress

from teravox.errors import InputError
from teravox_orchestrator.jobs.plan import Plan
from teravox_orchestrator.resources import Usage
from teravox_orchestrator.runs.receipts import PAGE, Receipts
from teravox_orchestrator.workers.requests import TaskRequest

SCALE_VARIABLE = "TERAVOX_DEADLINE_SCALE"
IDLE_SECONDS = 90
LEAST_SECONDS = 600
_ESTIMATE_FACTOR = 30
_PEER_FACTOR = 10
_PEERS = 9
_BYTES_PER_SECOND = 20e6
_SECONDS_PER_TASK = 0.1
"""Allowed to `begin` and `finish`, which may visit the output of every task."""
_ACTIVE = Usage(cpu_seconds=0.05, moved_bytes=100_000)
"""More of either than a waiting process uses in `IDLE_SECONDS`."""
_LONGEST_TICK_SECONDS = 1
"""The worker looks ten times a second, so a longer gap means that it was suspended."""


def deadline_scale() -> float:
    text = os.environ.get(SCALE_VARIABLE) or "1"
    with suppress(ValueError):
        if float(text) > 0:
            return float(text)
    raise InputError(f"{SCALE_VARIABLE}={text}: give a number above 0, or inf for no deadlines.")


class Deadline:
    """The clock of one attempt. `usage` measures its process, if it has one."""

    def __init__(
        self, plan: Plan, request: TaskRequest, errors: int, usage: Callable[[], Usage] | None
    ) -> None:
        self._stages, self._stage = plan.stages, plan.stages[request.stage]
        self._receipts = Receipts(plan.output, self._stage.key)
        self._request, self._usage = request, usage
        self._scale: float = deadline_scale() * 2**errors
        self._limit: float = self._scale * max(LEAST_SECONDS, self._estimated_limit())
        self._ticked_at = time.monotonic()
        self._seconds = self._sampled_at = self._active_at = 0.0
        self._used = Usage(-math.inf, 0)
        self.cause = ""
        """Why the deadline has passed, and the cure."""

    def has_passed(self) -> bool:
        """Advance the clock. Call it several times a second."""
        now = time.monotonic()
        self._seconds += min(now - self._ticked_at, _LONGEST_TICK_SECONDS)
        self._ticked_at = now
        if self._is_stalled():
            idle_seconds = self._seconds - self._active_at
            finding = f"it used no processor time and moved no data for {idle_seconds:.0f} s"
        elif self._is_overdue():
            finding = f"it had not ended after {self._seconds:.0f} s"
        else:
            return False
        self.cause = (
            f"{finding}, and was stopped. Check that its input and the output can be reached, "
            f"then retry. If they or this machine are just slow, set {SCALE_VARIABLE}="
            f"{10 * deadline_scale():g} for the workers."
        )
        return True

    def _is_stalled(self) -> bool:
        limit = self._scale * IDLE_SECONDS
        if self._usage is None or self._seconds - self._sampled_at < limit / 10:
            return False
        self._sampled_at, used = self._seconds, self._usage()
        # A total may also fall, when a child or a connection ends.
        changes = (abs(now - before) for now, before in zip(used, self._used, strict=True))
        if any(change >= least for change, least in zip(changes, _ACTIVE, strict=True)):
            self._active_at, self._used = self._seconds, used
        return self._seconds - self._active_at > limit

    def _is_overdue(self) -> bool:
        if self._seconds > self._limit:  # only now, so that a healthy task costs no request
            with suppress(OSError, InputError):
                self._limit = max(self._limit, self._scale * _PEER_FACTOR * self._peer_seconds())
        return self._seconds > self._limit

    def _estimated_limit(self) -> float:
        whole = self._stage.estimate
        if self._request.method == "switch":  # It may copy or delete what any stage wrote.
            return _SECONDS_PER_TASK * sum(one.estimate.writes for one in self._stages) + sum(
                one.estimate.written_bytes / _BYTES_PER_SECOND
                for one in self._stages
                if one.parts and not one.in_place
            )
        seconds = whole.cpu_seconds + (whole.read_bytes + whole.written_bytes) / _BYTES_PER_SECOND
        visits = 0 if self._request.method == "run" else whole.tasks * _SECONDS_PER_TASK
        return _ESTIMATE_FACTOR * seconds / max(1, whole.tasks) + visits

    def _peer_seconds(self) -> float:
        """Return the median time of the nearest tasks that are done, or 0."""
        index, begun = self._request.index, self._receipts.begun()
        if begun is None:
            return 0
        page = index // PAGE
        done = set(range(page * PAGE, min(begun.tasks, (page + 1) * PAGE)))
        done -= set(self._receipts.missing(begun.tasks, page))
        nearest = sorted(done, key=lambda peer: abs(peer - index))[:_PEERS]
        times = [one.seconds for one in map(self._receipts.receipt, nearest) if one and one.seconds]
        return statistics.median(times or [0])
