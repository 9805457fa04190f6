"""How many cores and how much memory there are to work with, and how much is in use."""

import functools
import os
import re
import resource
import sys
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import psutil

from teravox.errors import InputError

CLOUD_BYTES = 16 * 10**9

ONE_THREAD = dict.fromkeys(
    (
        "OMP_NUM_THREADS",
        "OPENBLAS_NUM_THREADS",
        "MKL_NUM_THREADS",
        "NUMBA_NUM_THREADS",
        "DUCC0_NUM_THREADS",
        "VIPS_CONCURRENCY",
        "ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS",
    ),
    "1",
)
"""Libraries keep to one thread, since the order of a threaded sum would change the bytes."""


def parse_bytes(text: str | float) -> int:
    """Parse `4GB`, `4 g`, `1.5GiB` or `800MB`."""
    if isinstance(text, int | float):
        return int(text)
    found = re.fullmatch(r"(\d+(?:[.,]\d+)?)\s*([mgt])(i?)b?", str(text).strip().lower())
    if not found:
        raise InputError(f"--memory {text}: give a number and a unit, such as 4GB or 800MB.")
    unit = (1024 if found[3] else 1000) ** ("mgt".index(found[2]) + 2)
    return int(float(found[1].replace(",", ".")) * unit)


def format_bytes(count: float) -> str:
    for unit in ("B", "kB", "MB", "GB", "TB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:,.1f} PB"


def core_count() -> int:
    """Count the cores that this process may use, under Slurm or a container's quota too."""
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    with suppress(OSError, ValueError):
        quota, period = map(int, Path("/sys/fs/cgroup/cpu.max").read_text().split())
        cores = min(cores, max(1, quota // period))
    return cores


def machine_bytes(root: Path = Path("/")) -> int:
    """Return the memory of the machine, or the lowest limit of a cgroup above this process."""
    groups = ["/"]
    with suppress(OSError):
        listed = (root / "proc/self/cgroup").read_text()
        groups += re.findall(r"^\d+:(?:memory)?:(/.*)", listed, re.MULTILINE)
    limits: list[int] = [psutil.virtual_memory().total]
    for group in {one for name in groups for one in (Path(name), *Path(name).parents)}:
        for file in (f"{group}/memory.max", f"memory{group}/memory.limit_in_bytes"):  # v2, v1
            with suppress(OSError, ValueError):
                limits.append(int(Path(f"{root}/sys/fs/cgroup/{file}").read_text()))
    return min(limits)


@functools.cache
def process_limit_bytes() -> int:
    """Return the most that one process can hold, under `ulimit -v` and `ulimit -d` too."""
    limits = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
    return min([machine_bytes(), *(limit for limit in limits if limit > 0)])


def usable_bytes() -> int:
    """Return three quarters of the memory of the machine or container."""
    return machine_bytes() * 3 // 4


def laptop_share_bytes() -> int:
    """Return a core's share in whole GB, so that the plan does not depend on `--workers`."""
    usable = usable_bytes()
    share = max(usable // core_count(), min(usable, 2 * 10**9))
    return min(CLOUD_BYTES, max(1, share // 10**9) * 10**9)


class Usage(NamedTuple):
    cpu_seconds: float
    moved_bytes: int


def process_tree(pid: int) -> list[psutil.Process]:
    try:
        return [psutil.Process(pid), *psutil.Process(pid).children(recursive=True)]
    except psutil.Error:
        return []


def usage_of(pid: int) -> Usage:
    """Add up what a process and its descendants have used so far."""
    cpu_seconds, moved_bytes, is_connected = 0.0, 0, False
    for process in process_tree(pid):
        with suppress(psutil.Error, OSError, ValueError):
            cpu_seconds += sum(process.cpu_times()[:4])
            is_connected |= bool(process.net_connections("tcp"))
            if sys.platform == "linux":
                moved_bytes += sum(process.io_counters()[2:])
    if is_connected:  # No counter has one process's traffic, and a slow upload takes no CPU.
        cards = psutil.net_io_counters(pernic=True)
        moved_bytes += sum(sum(cards[name][:2]) for name in cards if name not in ("lo", "lo0"))
    return Usage(cpu_seconds, moved_bytes)


def reset_peak() -> None:
    with suppress(OSError):
        Path("/proc/self/clear_refs").write_text("5")


def peak_bytes() -> int:
    """Read this process's peak since `reset_peak` (on Linux; elsewhere, since it began)."""
    with suppress(OSError):
        if found := re.search(r"VmHWM:\s*(\d+) kB", Path("/proc/self/status").read_text()):
            return int(found[1]) * 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss  # macOS counts bytes
