"""What every benchmark shares: the row of the table, and the clocks."""

import importlib
import resource
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from teravox_orchestrator.resources import CLOUD_BYTES, peak_bytes, reset_peak


@dataclass(frozen=True)
class Row:
    """One measurement. `ours`, `peer` and `limit` share a unit in which less is better."""

    work: str
    ours: float
    unit: str = "s"
    peer_name: str = ""
    peer: float | None = None
    error: float | None = None
    """Relative to the peer or the truth."""
    limit_name: str = ""
    limit: float | None = None
    """What the unavoidable part takes alone, such as the bare FFTs."""
    goal: float | None = None
    """The least `peer / ours` that is promised."""
    note: str = ""

    @property
    def ratio(self) -> float | None:
        return None if self.peer is None else self.peer / self.ours


def measure(name: str, full: bool) -> list[Row]:
    """At the true sizes, an allocation beyond a cloud worker's memory fails."""
    if full:
        resource.setrlimit(resource.RLIMIT_DATA, (CLOUD_BYTES, CLOUD_BYTES))
    return list(importlib.import_module(f"benchmarks.bench_{name}").run(full))


def cpu_now() -> float:
    """CPU seconds of this process and of the children that it has waited for."""
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime


def cpu_seconds(work: Callable[[], object], repeats: int = 1) -> float:
    """The least CPU time of `repeats` calls."""
    times = []
    for _ in range(repeats):
        start = cpu_now()
        work()
        times.append(cpu_now() - start)
    return min(times)


@dataclass
class Usage:
    cpu_seconds: float = 0.0
    peak_bytes: int = 0
    """The most that the whole process held, start-up included."""


@contextmanager
def measured() -> Iterator[Usage]:
    """CPU time and peak resident memory of a block, filled in when it ends."""
    usage = Usage()
    reset_peak()
    start = cpu_now()
    yield usage
    usage.cpu_seconds = cpu_now() - start
    usage.peak_bytes = peak_bytes()
