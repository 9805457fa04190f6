"""The checks of a run as far as it has got, and where a strict job stops."""

from typing import Any

from teravox import storage
from teravox.checks import Check, failed_names, merged_checks
from teravox.storage import parts
from teravox.summary import Summary
from teravox_orchestrator.jobs.plan import Plan, PlannedStage
from teravox_orchestrator.runs.receipts import Receipts
from teravox_orchestrator.runs.state import RunProgress, read_intact


def read_result(output: str) -> dict[str, Any]:
    try:
        return dict(storage.read_json(f"{output}/result.json"))
    except (FileNotFoundError, ValueError):  # which the next run repairs
        return {}


def checks_of_result(output: str, result: dict[str, Any]) -> tuple[Check, ...]:
    """Give the checks of `result.json`, with the whole URLs of their pictures."""
    return tuple(Check.model_validate(one).under(output) for one in result.get("checks", ()))


def checks_of_stage(output: str, stage: PlannedStage) -> tuple[Check, ...]:
    """Read the checks of a finished stage, with the whole URLs of their pictures."""
    summary = read_intact(Receipts(output, stage.key).summary_url, Summary) or Summary()
    return tuple(check.under(f"{output}/{stage.folder}") for check in summary.checks)


def strict_stop(plan: Plan, progress: RunProgress, stage: int) -> str:
    """Say why a strict job may not go on to a stage or the switch, if a check has failed.

    Stages that earlier runs finished count too, wherever they stand in the plan.
    """
    if not plan.strict:
        return ""
    done = (one for n, one in enumerate(plan.stages) if n < stage or n not in progress.todo)
    checks = merged_checks(checks_of_stage(plan.output, one) for one in done)
    if not progress.todo and _is_published(plan):  # Its stages' summaries may be gone.
        checks += checks_of_result(plan.output, read_result(plan.output))
    failed = failed_names(checks)
    return failed and (
        f"The job is strict, and stopped at a failed check: {failed}. Cure the cause, or set "
        "strict = false and run it again to go on from here."
    )


def _is_published(plan: Plan) -> bool:
    record = parts.record_of(plan.output, "result.json")
    return record is not None and plan.stages[-1].key in record.authors
