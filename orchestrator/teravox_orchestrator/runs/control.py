"""Starting, cancelling and cleaning a run, from any machine."""

import time

from teravox import storage, urls
from teravox.errors import InputError
from teravox_orchestrator.jobs.plan import Plan
from teravox_orchestrator.jobs.room import require_room
from teravox_orchestrator.queues import Queue
from teravox_orchestrator.queues.messages import Step, new_token
from teravox_orchestrator.runs import ownership
from teravox_orchestrator.runs.receipts import Receipts
from teravox_orchestrator.runs.state import CANCEL_POLL_SECONDS, RunRecord, RunState


def is_up_to_date(plan: Plan) -> bool:
    """Say whether the last run did these very stages, and its results are still there."""
    state = RunState(plan.output)
    run = state.current()
    final = state.final_state(run.token) if run else None
    if run is None or final is None or final.state != "done":
        return False
    return (
        [stage.key for stage in state.plan(run).stages] == [stage.key for stage in plan.stages]
        and all(ownership.is_intact(plan, path) for one in plan.stages for path in one.publishes)
        and storage.exists(f"{plan.output}/result.json")
    )


def submit(plan: Plan, queue: Queue, persistent: bool = True) -> RunRecord:
    """Make `plan` the current run and send its first step. Done tasks are not done again."""
    require_room(plan.output, plan.stages)
    state = RunState(plan.output)
    url, previous = plan.url, state.current()
    run = RunRecord(
        token=new_token(),
        plan=urls.name(url),
        queue=queue.url if persistent else None,
        started_at=time.time(),
    )
    storage.write_model(url, plan)
    state.start(run)
    _reopen(plan)
    queue.send([Step(plan=url, run=run.token, stage=0)], _handover_seconds(state, previous, run))
    return run


def _handover_seconds(state: RunState, previous: RunRecord | None, run: RunRecord) -> int:
    """Give workers of another plan, which may still be writing, time to notice the change."""
    if previous is None or previous.queue is None or previous.plan == run.plan:
        return 0
    final = state.final_state(previous.token)
    if final and (final.state == "done" or run.started_at - final.at > 3 * CANCEL_POLL_SECONDS):
        return 0
    return 3 * CANCEL_POLL_SECONDS


def _reopen(plan: Plan) -> None:
    """Reopen the tasks that failed alone, and all that went on without them."""
    receipts = [Receipts(plan.output, stage.key) for stage in plan.stages]
    receipts[-1].delete()  # the report describes whatever has changed
    for number, stage in enumerate(plan.stages):
        if stage.fails_alone and (failures := receipts[number].failures()):
            for later in receipts[number + 1 :]:
                later.delete()
            for index in failures:
                receipts[number].reopen(index)


def cancel(output: str) -> bool:
    """Stop the run; workers drop its tasks within seconds. False if it had already ended."""
    state = RunState(output)
    run = state.required()
    was_running = state.final_state(run.token) is None
    state.end(run.token, "cancelled")
    return was_running


def clean(output: str) -> int:
    """Delete the intermediates of this and earlier plans, and return their bytes."""
    state = RunState(output)
    run = state.required()
    if state.final_state(run.token) is None:
        raise InputError(f"{output} has a run that has not ended. Finish or cancel it first.")
    kept = {stage.key for stage in state.plan(run).stages if stage.kept}
    freed = 0
    for entry in storage.list_folder(f"{state.work}/stages"):
        key = urls.name(entry.url)
        if key not in kept:
            freed += sum(file.size for file in storage.walk(entry.url))
            Receipts(output, key).delete()  # first, so that no receipt outlives its data
            storage.remove(entry.url)
    for entry in storage.list_folder(f"{state.work}/runs"):
        is_current = urls.name(entry.url) == run.token
        storage.remove(f"{entry.url}/attempts" if is_current else entry.url)
    return freed
