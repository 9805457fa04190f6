"""The share of a whole job's CPU time that its checksums take."""

import statistics
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any
from unittest.mock import patch

from benchmarks.bench_scaling import LARGE, MEMORY, TENFOLD, Job
from benchmarks.harness import Row
from teravox.storage import checksums
from teravox.storage.arrays import codecs, ranges
from teravox.tomography.files import projections
from tests.support.jobs import run_job

LIMIT_PERCENT = 2
_WARM_UP = (256, 256)
_CHECKSUMS = {
    "chunks": ((ranges, "crc32"), (projections, "crc32"), (codecs, "_crc32c")),
    "objects": ((checksums, "crc32"), (checksums, "crc32_combine")),
}


def run(full: bool) -> Iterator[Row]:
    with tempfile.TemporaryDirectory(prefix="teravox-bench-") as folder:
        run_job(Job.simulated(Path(folder, "warm-up"), *_WARM_UP).folder / "job.toml", MEMORY)
        job = Job.simulated(Path(folder, "job"), *(LARGE if full else TENFOLD))
        stages = _timed_stages(job)
    whole = sum(stages.values(), Counter())
    for title, seconds in stages.items():
        if seconds["all"] > whole["all"] / 20:
            yield _row(title, seconds)
    yield _row(f"a job of {job.voxels / 1e9:.1f} gigavoxels", whole, goal=1)


def _row(work: str, seconds: Counter[str], goal: float | None = None) -> Row:
    chunks, objects = (100 * seconds[part] / seconds["all"] for part in ("chunks", "objects"))
    note = f"{chunks:.2f}% for chunks and {objects:.2f}% for objects, of {seconds['all']:.1f} s"
    limit = ("the limit", LIMIT_PERCENT) if goal else ("", None)
    return Row(f"Checksums in {work}", chunks + objects, "%", *limit, goal=goal, note=note)


def _timed_stages(job: Job) -> dict[str, Counter[str]]:
    """Time each checksum where it is taken, less what reading the clock takes."""
    stages: dict[str, Counter[str]] = {}
    calls: dict[str, list[float]] = {part: [] for part in _CHECKSUMS}
    clock_seconds = statistics.median(-time.thread_time() + time.thread_time() for _ in range(999))

    def timed(checksum: Callable[..., Any], part: str) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            start = time.thread_time()
            value = checksum(*arguments)
            calls[part].append(time.thread_time() - start - clock_seconds)
            return value

        return call

    def log(entry: dict[str, Any]) -> None:
        if entry["event"] == "task":
            seconds = stages.setdefault(entry["stage"], Counter())
            seconds.update({"all": entry["cpu_seconds"]} | {p: sum(calls[p]) for p in calls})
            for times in calls.values():
                times.clear()

    with ExitStack() as stack:
        for part, functions in _CHECKSUMS.items():
            for module, name in functions:
                stack.enter_context(patch.object(module, name, timed(getattr(module, name), part)))
        run_job(job.folder / "job.toml", MEMORY, log)
    return stages
