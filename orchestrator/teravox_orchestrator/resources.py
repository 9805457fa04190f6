"""How many cores and how much memory there are to work with, and how much is in use."""

import os
import re
import resource
import sys
from contextlib import suppress
from pathlib import Path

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


def parse_bytes(text: str | int) -> int:
    """Parse `4GB`, `4 g`, `1.5GiB` or `800MB`."""
    if isinstance(text, int):
        return text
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


def usable_bytes() -> int:
    """Return three quarters of the memory of the machine or container."""
    total: int = psutil.virtual_memory().total
    with suppress(OSError, ValueError):
        total = min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return total * 3 // 4


def laptop_share_bytes() -> int:
    """Return a core's share in whole GB, so that the plan does not depend on `--workers`."""
    usable = usable_bytes()
    share = max(usable // core_count(), min(usable, 2 * 10**9))
    return min(CLOUD_BYTES, max(1, share // 10**9) * 10**9)


def reset_peak() -> None:
    with suppress(OSError):
        Path("/proc/self/clear_refs").write_text("5")


def peak_bytes() -> int:
    """Read this process's peak since `reset_peak` (on Linux; elsewhere, since it began)."""
    with suppress(OSError):
        if found := re.search(r"VmHWM:\s*(\d+) kB", Path("/proc/self/status").read_text()):
            return int(found[1]) * 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss  # macOS counts bytes
