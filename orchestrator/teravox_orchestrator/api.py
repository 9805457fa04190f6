"""Jobs from Python: load or build one, plan it, run or enqueue it, and follow it.

Bad input raises `teravox.errors.InputError`. A run that fails returns a `Status` with the cause.
"""

import os
import time
from collections.abc import Callable
from functools import partial
from typing import Any

from teravox import urls
from teravox.errors import InputError
from teravox.stage import Draft
from teravox.storage import journal
from teravox_orchestrator import resources
from teravox_orchestrator.jobs import cost
from teravox_orchestrator.jobs.inputs import InputJournal
from teravox_orchestrator.jobs.job import Job, build_job, load_job, output_of
from teravox_orchestrator.jobs.plan import Plan
from teravox_orchestrator.jobs.planner import make_plan
from teravox_orchestrator.jobs.preview import plan_preview
from teravox_orchestrator.queues import open_queue
from teravox_orchestrator.runs import cleaning, control, first_release, verification
from teravox_orchestrator.runs.audit import Audit
from teravox_orchestrator.runs.changes import Changes, changes_of
from teravox_orchestrator.runs.control import Announce
from teravox_orchestrator.runs.ownership import require_own_work
from teravox_orchestrator.runs.state import RunState
from teravox_orchestrator.runs.status import Follower, Progress, Status
from teravox_orchestrator.runs.verification import Verification
from teravox_orchestrator.workers import local

__all__ = [
    "Changes", "Job", "Plan", "Status", "Verification", "build_job", "cancel", "changes", "clean",
    "enqueue", "estimate", "follow", "load_job", "plan", "retry", "run", "status", "verify",
]  # fmt: skip

JobLike = Job | str | os.PathLike[str]
Memory = str | int | None
FLEET_WORKERS = 500


def plan(job: JobLike, memory: Memory = None) -> Plan:
    """Check a job and its input, and cut it into stages and tasks. Nothing is written.

    Args:
        job: A job, or the path of its file.
        memory: What one worker may hold, in bytes or as in "4GB". By default what the last run
            had; else a core's share of this machine, or 16 GB for an output in a bucket.
    """
    job = _loaded(job)
    if job.scan and job.scan.outline:  # Its bucket need not exist yet.
        memory_bytes = resources.parse_bytes(memory or resources.CLOUD_BYTES)
        return make_plan(job, Draft(job.output, memory_bytes))
    return _planned(job.output, memory, _is_for_fleet(job), partial(make_plan, job))


def estimate(
    job: JobLike, memory: Memory = None, workers: int | None = None, prices: str | None = None
) -> dict[str, Any]:
    """Estimate a job's tasks, memory, bytes, time and cost.

    Args:
        job, memory: As for `plan`.
        workers: By default the cores here, or 500 for an output in a bucket.
        prices: A TOML file that overrides the built-in prices.

    Returns:
        What `teravox plan --json` prints. Each key ends in its unit.
    """
    _require_workers(workers)
    job, table = _loaded(job), cost.load_prices(prices)
    workers = workers or (FLEET_WORKERS if _is_for_fleet(job) else resources.core_count())
    planned = plan(job, memory)
    if job.scan and job.scan.outline:
        return cost.estimate_cost(planned, workers, table)
    audit = Audit(planned)
    figures = cost.estimate_cost(planned, workers, table, audit.stages)
    return figures | {"changes": changes_of(audit).model_dump(mode="json")}


def changes(job: JobLike | Plan, memory: Memory = None) -> Changes:
    """Say what a run would redo, repair and take down. Nothing is written.

    Args:
        job, memory: As for `run`.
    """
    return changes_of(Audit(_runnable(job, memory, on_fleet=False)))


def run(
    job: JobLike | Plan,
    memory: Memory = None,
    workers: int | None = None,
    progress: Progress | None = None,
    announce: Announce | None = None,
) -> Status:
    """Work a job on this machine until it ends. What is already done is not done again.

    Args:
        job: A job, the path of its file, or its plan.
        memory: As for `plan`, but a first run takes a core's share wherever its output lies.
        workers: By default one for each core that memory allows.
        progress: Called with the status several times a second.
        announce: Called with the `Changes` before anything is written. It may raise to stop.
    """
    _require_workers(workers)
    return local.run_here(_runnable(job, memory, on_fleet=False), workers, progress, announce)


def enqueue(
    job: JobLike | Plan, queue: str, memory: Memory = None, announce: Announce | None = None
) -> Status:
    """Put a job on a queue for `teravox worker`, and return at once.

    Args:
        job: A job, the path of its file, or its plan.
        queue: `sqs://name` or `fq://folder`.
        memory: As for `plan`, but a first run takes 16 GB wherever its output lies.
        announce: As for `run`.

    Returns:
        A status that is `done` if nothing had changed since the job was last done.
    """
    opened, planned = open_queue(queue), _runnable(job, memory, on_fleet=True)
    if audit := control.approved(planned, announce):
        control.submit(planned, opened, audit=audit)
    return status(planned.output)


def retry(
    job: JobLike | Plan,
    queue: str | None = None,
    progress: Progress | None = None,
    announce: Announce | None = None,
) -> Status:
    """Resume a failed, cancelled or stalled run with its stored plan, or repair a finished one.

    Args:
        job: A job, the path of its file, or its output.
        queue: By default the run's own. A run that had none is worked here, to its end.
        progress, announce: As for `run`.
    """
    state = RunState(_output(job))
    if address := queue or state.required().queue:
        return enqueue(state.last_plan(), address, announce=announce)
    return run(state.last_plan(), progress=progress, announce=announce)


def status(job: JobLike | Plan) -> Status:
    """Read how far the last run is, given the job, the path of its file, or its output."""
    return Follower(_output(job)).status()


def follow(job: JobLike | Plan, progress: Progress | None = None) -> Status:
    """Wait for a run to end, calling `progress` with its status meanwhile.

    Returns:
        The last status. It is still `running` if `run` began the job and was stopped.
    """
    output = _output(job)

    def pause() -> bool:
        time.sleep(0.5 if urls.is_local(output) else 3)
        return local.is_abandoned(output)

    return Follower(output).follow(pause, progress)


def cancel(job: JobLike | Plan) -> bool:
    """Stop a run within seconds and keep what is done. Return False if it had already ended."""
    return control.cancel(_output(job))


def clean(job: JobLike | Plan) -> int:
    """Delete the intermediates of a run that has ended, and return how many bytes they held."""
    return cleaning.clean(_output(job))


def verify(job: JobLike | Plan, intermediates: bool = True) -> Verification:
    """Read a stored result against its checksums, and note what is bad for the next run.

    Args:
        job: A job, the path of its file, or its output.
        intermediates: Also read those that `clean` has not deleted.
    """
    return verification.verify(_output(job), intermediates)


def preview_plan(job: Job, sweeps: dict[str, list[Any]], z_px: int | None, memory: Memory) -> Plan:
    """Plan a few slices about `z_px` for each combination of the values of some job keys."""
    return _planned(
        f"{job.output}/preview", memory, False, partial(plan_preview, job, sweeps, z_px)
    )


def _output(job: JobLike | Plan) -> str:
    return job.output if isinstance(job, Plan) else output_of(job)


def _require_workers(workers: int | None) -> None:
    if workers is not None and workers < 1:
        raise InputError(f"workers is {workers}. Give 1 or more.")


def _loaded(job: JobLike) -> Job:
    return job if isinstance(job, Job) else load_job(job)


def _is_for_fleet(job: Job) -> bool:
    return bool(job.scan and job.scan.outline) or not urls.is_local(job.output)


def _planned(output: str, memory: Memory, on_fleet: bool, make: Callable[[Draft], Plan]) -> Plan:
    """Make a plan, by default with the last run's memory: another size would recut the work."""
    require_own_work(output)
    state = RunState(output)
    if memory is None and (last := next(state.stored_plans(), None)):
        memory = last.memory_bytes
    elif memory is None:
        memory = resources.CLOUD_BYTES if on_fleet else resources.laptop_share_bytes()
    with journal.kept(recorder := InputJournal()):
        made = make(Draft(output, resources.parse_bytes(memory)))
    return made.with_keys_of(state.stored_plans()).model_copy(update={"inputs": recorder.inputs()})


def _runnable(job: JobLike | Plan, memory: Memory, on_fleet: bool) -> Plan:
    if isinstance(job, Plan):
        if memory is not None and resources.parse_bytes(memory) != job.memory_bytes:
            raise InputError("A plan has settled its memory. Give the job, or give it to plan().")
        job.inputs.check(job.inputs.files, may_be_gone=True)  # Tasks say if they need those.
        return first_release.upgraded(job)
    job = _loaded(job)
    if job.scan and job.scan.outline:
        raise InputError(
            "[scan.outline] describes a scan for teravox plan, and holds no frames. "
            "Replace it with files = […] to run the job."
        )
    return _planned(job.output, memory, on_fleet, partial(make_plan, job))
