"""What a plan will take in time and money, from its stages' estimates and a table of prices."""

import math
from pathlib import Path
from typing import Any

from pydantic import NonNegativeFloat, PositiveFloat, PositiveInt, ValidationError

from teravox import urls
from teravox.errors import InputError
from teravox.settings import Settings
from teravox_orchestrator.jobs.job import read_toml
from teravox_orchestrator.jobs.plan import Plan, PlannedStage
from teravox_orchestrator.jobs.room import room_warning

# The engine's requests for each task: run, final state, receipts, attempts; send, lease, delete.
_READS, _WRITES, _QUEUE_REQUESTS = 6, 2, 2.1
_STEP_SECONDS = 0.5
_GB = 1e9


class Prices(Settings):
    core_hour: NonNegativeFloat
    memory_gb_hour: NonNegativeFloat
    stored_gb_month: NonNegativeFloat
    thousand_writes: NonNegativeFloat
    thousand_reads: NonNegativeFloat
    million_queue_requests: NonNegativeFloat
    worker_cores: PositiveInt
    store_mb_per_second: PositiveFloat
    intermediate_days: NonNegativeFloat
    slowness: PositiveFloat


def load_prices(path: str | None = None) -> Prices:
    """Read the built-in table, overlaid with the user's file."""
    table = read_toml(str(Path(__file__).with_name("prices.toml")))
    if path:
        table |= {key.lower(): value for key, value in read_toml(urls.absolute(path)).items()}
    try:
        return Prices.model_validate(table)
    except ValidationError as error:
        problem = error.errors()[0]
        raise InputError(
            f"{path}: {problem['loc'][0]}: {problem['msg']}. "
            f"Give numbers for any of {', '.join(Prices.model_fields)}."
        ) from None


def estimate_cost(
    plan: Plan, workers: int, prices: Prices, left: list[PlannedStage] | None = None
) -> dict[str, Any]:
    warning = room_warning(plan.output, plan.stages if left is None else left)
    is_remote = not urls.is_local(plan.output)
    stages = [_stage_cost(stage, workers, prices, is_remote) for stage in plan.stages]

    def total(name: str) -> Any:
        return sum(stage[name] for stage in stages)

    published = sum(one.estimate.written_bytes for one in plan.stages if one.publishes or one.items)
    hourly = (
        prices.worker_cores * prices.core_hour + plan.memory_bytes / _GB * prices.memory_gb_hour
    )
    intermediate_gb = (total("written_bytes") - published) / _GB
    costs = {
        "workers": total("worker_hours") * hourly,
        "requests": (
            total("reads") * prices.thousand_reads + total("writes") * prices.thousand_writes
        )
        / 1e3
        + total("tasks") * _QUEUE_REQUESTS * prices.million_queue_requests / 1e6,
        "intermediates": intermediate_gb * prices.stored_gb_month * prices.intermediate_days / 30,
    }
    return {
        "output": plan.output,
        "memory_bytes": plan.memory_bytes,
        "workers": workers,
        "stages": stages,
        "tasks": total("tasks"),
        "peak_memory_bytes": max(stage["peak_memory_bytes"] for stage in stages),
        "stored_bytes": total("written_bytes"),
        "published_bytes": published,
        "moved_bytes": total("read_bytes") + total("written_bytes"),
        "requests": total("reads") + total("writes"),
        "core_hours": total("core_hours"),
        "wall_seconds": total("wall_seconds"),
        "longest_chain_seconds": total("task_seconds"),
        "busy_share": total("worker_hours") * 3600 / (workers * total("wall_seconds")),
        "cost_usd": sum(costs.values()),
        "cost_parts_usd": costs,
        "hosting_usd_per_month": published / _GB * prices.stored_gb_month,
        "warnings": [warning] if warning else [],
    }


def _stage_cost(
    stage: PlannedStage, workers: int, prices: Prices, is_remote: bool
) -> dict[str, Any]:
    """Time a stage. A task computes while its bytes move, so it lasts as long as the slower."""
    estimate = stage.estimate
    cpu_seconds = estimate.cpu_seconds * prices.slowness
    moved_mb = (estimate.read_bytes + estimate.written_bytes) / 1e6 if is_remote else 0
    seconds = max(cpu_seconds, moved_mb / prices.store_mb_per_second)
    task_seconds = seconds / max(1, estimate.tasks)
    return {
        "name": stage.title,
        "tasks": estimate.tasks,
        "peak_memory_bytes": stage.peak_bytes,
        "read_bytes": estimate.read_bytes,
        "written_bytes": estimate.written_bytes,
        "reads": estimate.reads + _READS * estimate.tasks,
        "writes": estimate.writes + _WRITES * estimate.tasks,
        "core_hours": cpu_seconds / 3600,
        "worker_hours": seconds / 3600,
        "task_seconds": task_seconds,
        "wall_seconds": math.ceil(estimate.tasks / workers) * task_seconds + _STEP_SECONDS,
    }
