"""Starting, cancelling and cleaning a run, from any machine."""

import time

from teravox import storage, urls
from teravox.errors import InputError
from teravox_orchestrator.jobs.plan import Plan
from teravox_orchestrator.queues import Queue
from teravox_orchestrator.queues.messages import Step, new_token
from teravox_orchestrator.runs import ownership
from teravox_orchestrator.runs.receipts import Receipts
from teravox_orchestrator.runs.state import Ledger, Run
from teravox_orchestrator.workers.retries import HEED_SECONDS


def is_up_to_date(plan: Plan) -> bool:
    """Whether the last run did these very stages, and its results are still there."""
    ledger = Ledger(plan.output)
    run = ledger.current()
    ending = ledger.ending(run.token) if run else None
    if run is None or ending is None or ending.state != "done":
        return False
    return (
        [stage.key for stage in ledger.plan(run).stages] == [stage.key for stage in plan.stages]
        and all(ownership.is_intact(plan, path) for one in plan.stages for path in one.publishes)
        and storage.exists(f"{plan.output}/result.json")
    )


def submit(plan: Plan, queue: Queue, lasting: bool = True) -> Run:
    """Make `plan` the current run and send its first step. Done tasks are not done again."""
    ledger = Ledger(plan.output)
    url, previous = plan.url, ledger.current()
    run = Run(
        token=new_token(),
        plan=urls.name(url),
        queue=queue.url if lasting else None,
        started_at=time.time(),
    )
    storage.write_model(url, plan)
    ledger.start(run)
    _reopen(plan)
    queue.send([Step(plan=url, run=run.token, stage=0)], _quiet_seconds(ledger, previous, run))
    return run


def _quiet_seconds(ledger: Ledger, previous: Run | None, run: Run) -> int:
    """Workers of another plan may still be writing; give them time to notice the change."""
    if previous is None or previous.queue is None or previous.plan == run.plan:
        return 0
    ending = ledger.ending(previous.token)
    if ending and (ending.state == "done" or run.started_at - ending.at > 3 * HEED_SECONDS):
        return 0
    return 3 * HEED_SECONDS


def _reopen(plan: Plan) -> None:
    """Tasks that failed alone get another go, and so does all that went on without them."""
    receipts = [Receipts(plan.output, stage.key) for stage in plan.stages]
    receipts[-1].forget()  # the report describes whatever has changed
    for number, stage in enumerate(plan.stages):
        if stage.fails_alone and (failures := receipts[number].failures()):
            for later in receipts[number + 1 :]:
                later.forget()
            for index in failures:
                receipts[number].reopen(index)


def cancel(output: str) -> bool:
    """Stop the run; workers drop its tasks within seconds. False if it had already ended."""
    ledger = Ledger(output)
    run = ledger.required()
    was_running = ledger.ending(run.token) is None
    ledger.end(run.token, "cancelled")
    return was_running


def clean(output: str) -> int:
    """Delete the intermediates of this and earlier plans, and return their bytes."""
    ledger = Ledger(output)
    run = ledger.required()
    if ledger.ending(run.token) is None:
        raise InputError(f"{output} has a run that has not ended. Finish or cancel it first.")
    kept = {stage.key for stage in ledger.plan(run).stages if stage.kept}
    freed = 0
    for entry in storage.list_folder(f"{ledger.work}/stages"):
        key = urls.name(entry.url)
        if key not in kept:
            freed += sum(file.size for file in storage.walk(entry.url))
            Receipts(output, key).forget()  # first, so that no receipt outlives its data
            storage.remove(entry.url)
    for entry in storage.list_folder(f"{ledger.work}/runs"):
        is_current = urls.name(entry.url) == run.token
        storage.remove(f"{entry.url}/attempts" if is_current else entry.url)
    return freed
