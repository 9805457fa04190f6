"""Keep a stage away from a worker that has too little memory for it, and say so."""

from collections.abc import Iterable
from contextlib import suppress

from teravox import storage
from teravox.errors import InputError
from teravox.frozen import Frozen
from teravox_orchestrator.jobs.plan import PlannedStage
from teravox_orchestrator.resources import format_bytes, process_limit_bytes
from teravox_orchestrator.runs.receipts import Receipts
from teravox_orchestrator.runs.state import RunState, read_optional


class _Shortage(Frozen):
    stage_key: str
    message: str


def memory_shortage(stages: Iterable[PlannedStage]) -> str:
    """Describe the largest stage that this machine cannot hold, or return "" if all fit."""
    largest, limit = (
        max(stages, key=lambda one: one.peak_bytes, default=None),
        process_limit_bytes(),
    )
    if largest is None or largest.peak_bytes <= limit:
        return ""
    return (
        f"{largest.title} needs {format_bytes(largest.peak_bytes)} of memory in one worker, and "
        f"this machine allows {format_bytes(limit)}. Use a larger machine, or submit the job "
        f"with --memory {limit * 3 // 4 // 10**6}MB."
    )


def require_memory(stages: Iterable[PlannedStage]) -> None:
    if shortage := memory_shortage(stages):
        raise InputError(shortage)


def record_shortage(state: RunState, run: str, stage: PlannedStage, message: str) -> None:
    with suppress(OSError):  # handing the message back matters more
        storage.write_model(_url(state, run), _Shortage(stage_key=stage.key, message=message))


def recorded_shortage(output: str) -> str:
    """Say why a worker left the stage that the run is still at, or return ""."""
    state = RunState(output)
    run = state.required().token
    found = read_optional(_url(state, run), _Shortage) if state.is_active(run) else None
    if found is None or storage.exists(Receipts(output, found.stage_key).manifest_url):
        return ""
    return (
        f"A worker has left, and the run waits unless others are larger. It said: {found.message}"
    )


def _url(state: RunState, run: str) -> str:
    return f"{state.work}/runs/{run}/shortage.json"
