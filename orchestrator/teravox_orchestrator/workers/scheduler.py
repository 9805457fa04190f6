"""From stage to stage with no coordinator.

One step message per run is always on the queue. Whoever leases it does the next small thing and
sends its successor before deleting it, so a worker may die at any point.
"""

import time
from collections.abc import Iterable

from teravox import storage
from teravox.errors import InputError
from teravox_orchestrator.jobs.plan import Plan
from teravox_orchestrator.queues import Queue
from teravox_orchestrator.queues.messages import StageProgress, Step, Task
from teravox_orchestrator.runs import control, damage, first_release
from teravox_orchestrator.runs.audit import Audit
from teravox_orchestrator.runs.receipts import PAGE, Receipts
from teravox_orchestrator.runs.state import RunProgress
from teravox_orchestrator.runs.switching import set_aside_note
from teravox_orchestrator.runs.verdicts import strict_stop
from teravox_orchestrator.workers.requests import TaskRequest
from teravox_orchestrator.workers.retries import FoundDamage, Retrier, TaskFailed

MAX_REPAIRS = 4
"""Of one object in one run."""
STALL_SECONDS = 10
"""With no new receipt for this long and no task on the queue, messages were lost."""
_LONGEST_WAIT_SECONDS = 30


def take_step(step: Step, retrier: Retrier, queue: Queue) -> bool:
    """Do what is due and send the successor. False if there was nothing to do but wait."""
    if not retrier.state.admit(step):
        return False
    progress = retrier.state.progress(step.run)
    try:
        if progress and not damage.report_urls(retrier.plan.output):
            if step.watch:
                return _poll(step, step.watch, progress, retrier, queue)
            _begin_next(step, progress, retrier, queue)
            return True
    except FoundDamage:
        pass
    try:
        _repair(step, progress or RunProgress(todo=()), retrier, queue)
    except InputError as error:
        raise TaskFailed(str(error), refused=True) from None
    return True


def _repair(step: Step, progress: RunProgress, retrier: Retrier, queue: Queue) -> None:
    """Go back to the stages that made what is damaged."""
    plan = retrier.plan
    if plan.format_version == 1:  # The workers were upgraded while it ran.
        control.submit(first_release.upgraded(plan), queue)
        return
    audit = Audit(plan)
    found = sorted(filter(None, audit.reports.values()))
    repairs = progress.repairs | {path: progress.repairs.get(path, 0) + 1 for path in found}
    for path in (path for path in found if repairs[path] > MAX_REPAIRS):
        raise TaskFailed(
            f"{plan.output}/{path} was remade {MAX_REPAIRS} times, and is damaged again. Check the "
            "disk, and that nothing else writes there. Then retry."
        )
    retrier.log({"event": "repair", "output": plan.output, "objects": found})
    audit.inventory.save()
    storage.remove(f"{retrier.state.work}/runs/{step.run}/attempts")
    control.reopen(audit, step.run, progress.model_copy(update={"repairs": repairs}))
    queue.send([step.successor(0)])


def _begin_next(step: Step, progress: RunProgress, retrier: Retrier, queue: Queue) -> None:
    plan, state = retrier.plan, retrier.state
    for number in progress.todo:
        receipts = Receipts(plan.output, plan.stages[number].key)
        if number >= min(step.stage, progress.stage) and not storage.exists(receipts.manifest_url):
            if not _advance(step, progress, retrier, number):
                return
            begun = retrier.attempt(TaskRequest(plan=step.plan, stage=number, method="begin"))
            missing = receipts.begin(begun.tasks, begun.receipt.objects)
            state.write_progress(step.run, progress, stage=number, tasks=begun.tasks)
            _send_tasks(step, number, missing, queue)
            watch = StageProgress(sent_at=time.time(), changed_at=time.time())
            queue.send([step.successor(number, watch)])
            return
    if not _advance(step, progress, retrier, len(plan.stages)):
        return
    switch(step, retrier)
    notes = [
        f"{plan.output}/{path} was missing or damaged, and was remade." for path in progress.repairs
    ]
    notes = notes[:3] + set_aside_note(plan.output)
    state.write_progress(
        step.run, progress, stage=len(plan.stages), is_switched=True, notes=(*notes,)
    )
    causes = _lone_failures(plan)
    state.end(step.run, "failed" if causes else "done", "\n".join(causes))


def _lone_failures(plan: Plan) -> list[str]:
    alone = [Receipts(plan.output, stage.key) for stage in plan.stages if stage.fails_alone]
    return [cause for receipts in alone for cause in receipts.failures().values()]


def _advance(step: Step, progress: RunProgress, retrier: Retrier, stage: int) -> bool:
    """Record that the stages before this one are done. False if a strict job ends there."""
    cause = strict_stop(retrier.plan, progress, stage)
    # A run that has reached the end has its switch mended, so a stopped one must stay short of it.
    reached = min(stage, len(retrier.plan.stages) - 1) if cause else stage
    retrier.state.write_progress(step.run, progress, stage=reached, tasks=None)
    if cause:
        cause = "\n".join([*_lone_failures(retrier.plan), cause])
        retrier.log({"event": "failed", "output": retrier.plan.output, "error": cause})
        retrier.state.end(step.run, "failed", cause, stopped=True)
    return not cause


def switch(step: Step, retrier: Retrier) -> None:
    retrier.attempt(
        TaskRequest(plan=step.plan, stage=len(retrier.plan.stages) - 1, method="switch")
    )


def _poll(
    step: Step, watch: StageProgress, progress: RunProgress, retrier: Retrier, queue: Queue
) -> bool:
    receipts = Receipts(retrier.plan.output, retrier.plan.stages[step.stage].key)
    if progress.stage != step.stage or (tasks := progress.tasks) is None:
        queue.send([step.successor(0)])  # A repair began, or a frozen step has woken.
        return True
    page, missing = watch.page, receipts.missing(tasks, watch.page)
    while not missing and (page + 1) * PAGE < tasks:
        page += 1
        missing = receipts.missing(tasks, page)
    if not missing:
        if not storage.exists(receipts.manifest_url):
            retrier.attempt(TaskRequest(plan=step.plan, stage=step.stage, method="finish"))
        queue.send([step.successor(step.stage + 1)])
        return True

    now = time.time()
    seen = min(tasks, (page + 1) * PAGE) - len(missing)
    changed_at = now if seen != watch.seen else watch.changed_at
    stalled = now - changed_at > STALL_SECONDS
    if stalled and not queue.holds_tasks():
        _send_tasks(step, step.stage, receipts.all_missing(tasks, page), queue)
        changed_at = now
    # Looking less often as a stage goes on makes it at most a thirtieth longer.
    wait_seconds = min(_LONGEST_WAIT_SECONDS, max(int(stalled), int(now - watch.sent_at) // 30))
    watch = StageProgress(sent_at=watch.sent_at, changed_at=changed_at, page=page, seen=seen)
    queue.send([step.successor(step.stage, watch)], wait_seconds)
    return False


def _send_tasks(step: Step, stage: int, indices: Iterable[int], queue: Queue) -> None:
    queue.send(Task(plan=step.plan, run=step.run, stage=stage, index=index) for index in indices)
