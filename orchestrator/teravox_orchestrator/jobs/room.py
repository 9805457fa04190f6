"""Whether what a job writes can fit where its output lies."""

import os
import re
import shutil
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from teravox import storage, urls
from teravox.errors import InputError
from teravox.storage import parts
from teravox_orchestrator.jobs.plan import PlannedStage
from teravox_orchestrator.resources import format_bytes

MAX_BYTES = 10**15
SKIP_VARIABLE = "TERAVOX_IGNORE_FREE_SPACE"
LEAST_SHARES = {
    # Compressed, and estimated for noisy data. Labels and masked volumes shrink far more.
    "publishing.shards": 0.01,
    "publishing.upper_levels": 0.01,
    "publishing.ome_zarr": 0.01,
    "registration.annotation": 0.01,
    "registration.sample_annotation": 0.01,
    "darkfield.publish": 0.01,
    # Estimated before anyone knows how much will be found.
    "registration.meshes": 0.01,
    "sections.count_objects": 0.01,
    "slides.find_cells": 0.01,
    "slides.tabulate_cells": 0.01,
    # Pixels are guessed from the file's size: 12 times too many for uncompressed RGB.
    "slides.convert": 0.05,
    # One byte of a .flat file for each pixel, beside a PNG that may shrink to nothing.
    "sections.map_sections": 0.3,
}
"""The least part of its estimate that a kind of stage may write. Any other writes all of it."""


def require_room(output: str, stages: Iterable[PlannedStage]) -> None:
    """Refuse stages that cannot fit, however well they compress."""
    if shortage := _shortage(output, list(stages), LEAST_SHARES, "at least"):
        raise InputError(f"{shortage} If this disk compresses files, set {SKIP_VARIABLE}=1.")


def room_warning(output: str, stages: Iterable[PlannedStage]) -> str:
    """Say that the stages are unlikely to fit this disk, or return "". Refuse only the cap."""
    return _shortage(output, list(stages), {}, "about")


def _shortage(
    output: str, stages: Sequence[PlannedStage], shares: Mapping[str, float], adverb: str
) -> str:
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
    needed = sum(_bytes_left(output, stage, shares.get(stage.kind, 1)) for stage in stages)
    if needed <= free:
        return ""
    return (
        f"{output}: the job has {adverb} {format_bytes(needed)} to write, and that disk has "
        f"{format_bytes(free)} free. Free some space, or choose another output."
    )


def _bytes_left(output: str, stage: PlannedStage, share: float) -> float:
    written = sum(file.size for file in storage.walk(f"{output}/{stage.folder}"))
    if stage.pattern:
        listed = parts.files_in(output, stage.parts[0])
        written += sum(listed[path].size for path in listed if re.fullmatch(stage.pattern, path))
    return max(0, stage.estimate.written_bytes * share - written)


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
