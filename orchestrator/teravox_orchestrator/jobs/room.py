"""Whether what a job writes can fit where its output lies."""

import os
import re
import shutil
from collections.abc import Iterable, Sequence
from pathlib import Path

from teravox import storage, urls
from teravox.errors import InputError
from teravox.storage import parts
from teravox_orchestrator.jobs.plan import PlannedStage
from teravox_orchestrator.resources import format_bytes

MAX_BYTES = 10**15
SKIP_VARIABLE = "TERAVOX_IGNORE_FREE_SPACE"
_LEAST_PUBLISHED_SHARE = 0.01
"""Of its estimate, which is for noisy data. Labels and masked volumes compress far better."""


def require_room(output: str, stages: Iterable[PlannedStage]) -> None:
    """Refuse stages that cannot fit, however well they compress."""
    if shortage := _shortage(output, list(stages), _LEAST_PUBLISHED_SHARE, "at least"):
        raise InputError(f"{shortage} If this disk compresses files, set {SKIP_VARIABLE}=1.")


def room_warning(output: str, stages: Iterable[PlannedStage]) -> str:
    """Say that the stages are unlikely to fit this disk, or return "". Refuse only the cap."""
    return _shortage(output, list(stages), 1, "about")


def _shortage(output: str, stages: Sequence[PlannedStage], share: float, adverb: str) -> str:
    total = sum(stage.estimate.written_bytes for stage in stages)
    if total > MAX_BYTES:
        raise InputError(
            f"{output}: the job would write {format_bytes(total)}, and the limit is "
            f"{format_bytes(MAX_BYTES)}. Check the size that its input claims and the voxel "
            "sizes, or crop it."
        )
    free = None if os.environ.get(SKIP_VARIABLE) else _free_bytes(output)
    if free is None or total <= free:  # so that the usual case lists nothing
        return ""
    needed = sum(_bytes_left(output, stage, share) for stage in stages)
    if needed <= free:
        return ""
    return (
        f"{output}: the job has {adverb} {format_bytes(needed)} to write, and that disk has "
        f"{format_bytes(free)} free. Free some space, or choose another output."
    )


def _bytes_left(output: str, stage: PlannedStage, published_share: float) -> float:
    written = sum(file.size for file in storage.walk(f"{output}/{stage.folder}"))
    if stage.pattern:
        listed = parts.files_in(output, stage.parts[0])
        written += sum(listed[path].size for path in listed if re.fullmatch(stage.pattern, path))
    whole = stage.estimate.written_bytes * (published_share if stage.parts or stage.items else 1)
    return max(0, whole - written)


def _free_bytes(output: str) -> int | None:
    """Return None for a bucket, and for a file system that does not say."""
    if not urls.is_local(output):
        return None
    work = Path(output, "work")
    try:
        usage = shutil.disk_usage(next(one for one in (work, *work.parents) if one.exists()))
    except OSError:
        return None
    return usage.free if usage.total else None
