"""The share of a whole job's CPU time that its checksums take."""

import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
from isal.isal_zlib import crc32

from benchmarks.bench_scaling import LARGE, MEMORY, TENFOLD, Job
from benchmarks.harness import Row, cpu_seconds
from teravox.storage.arrays import codecs, ranges
from teravox.tomography.files import projections
from tests.support.jobs import run_job

LIMIT_PERCENT = 2
_WARM_UP = (256, 256)
_CHUNK_CHECKSUMS = ((ranges, "crc32"), (projections, "crc32"), (codecs, "_crc32c"))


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
    """Time each checksum of a chunk where it is taken, and charge each written byte one CRC."""
    stages: dict[str, Counter[str]] = {}
    calls: list[float] = []
    byte_seconds = _uncached_crc_seconds()

    def timed(checksum: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            start = time.thread_time()
            value = checksum(*arguments)
            calls.append(time.thread_time() - start)
            return value

        return call

    def log(entry: dict[str, Any]) -> None:
        if entry["event"] == "task":
            seconds = stages.setdefault(entry["stage"], Counter())
            objects = entry["written_bytes"] * byte_seconds
            seconds.update({"all": entry["cpu_seconds"], "chunks": sum(calls), "objects": objects})
            calls.clear()

    with ExitStack() as stack:
        for module, name in _CHUNK_CHECKSUMS:
            stack.enter_context(patch.object(module, name, timed(getattr(module, name))))
        run_job(job.folder / "job.toml", MEMORY, log)
    return stages


def _uncached_crc_seconds() -> float:
    """Time the CRC of a byte that is in none of the processor's caches, which errs high."""
    data = np.ones(2**29, np.uint8)
    return cpu_seconds(lambda: crc32(data), repeats=3) / len(data)
