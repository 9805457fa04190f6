"""From stage to stage with no coordinator.

One step message per run is always on the queue. Whoever leases it does the next small thing and
sends its successor before deleting it, so a worker may die at any point.
"""

import time
from collections.abc import Iterable

from teravox_orchestrator.queues import Queue
from teravox_orchestrator.queues.messages import StageProgress, Step, Task
from teravox_orchestrator.runs import ownership
from teravox_orchestrator.runs.receipts import PAGE, Receipts
from teravox_orchestrator.workers.requests import TaskRequest
from teravox_orchestrator.workers.retries import Retrier

STALL_SECONDS = 10
"""With no new receipt for this long and no task on the queue, messages were lost."""
_LONGEST_WAIT_SECONDS = 30


def take_step(step: Step, retrier: Retrier, queue: Queue) -> bool:
    """Do what is due and send the successor. False if there was nothing to do but wait."""
    if not retrier.state.admit(step):
        return False
    if step.watch is None:
        _begin_next(step, retrier, queue)
        return True
    return _poll(step, step.watch, retrier, queue)


def _begin_next(step: Step, retrier: Retrier, queue: Queue) -> None:
    plan = retrier.plan
    for number, stage in enumerate(plan.stages[step.stage :], step.stage):
        ownership.claim(plan, stage)
        receipts = Receipts(plan.output, stage.key)
        if receipts.summary() is not None:
            continue
        tasks = retrier.attempt(TaskRequest(plan=step.plan, stage=number, method="begin")).tasks
        _send_tasks(step, number, receipts.begin(tasks), queue)
        queue.send(
            [step.successor(number, StageProgress(sent_at=time.time(), changed_at=time.time()))]
        )
        return
    ownership.withdraw_orphans(plan)
    alone = [Receipts(plan.output, stage.key) for stage in plan.stages if stage.fails_alone]
    causes = [cause for receipts in alone for cause in receipts.failures().values()]
    retrier.state.end(step.run, "failed" if causes else "done", "\n".join(causes))


def _poll(step: Step, watch: StageProgress, retrier: Retrier, queue: Queue) -> bool:
    stage = retrier.plan.stages[step.stage]
    receipts = Receipts(retrier.plan.output, stage.key)
    begun = receipts.begun()
    if begun is None:
        queue.send([step.successor(step.stage)])
        return True
    page, missing = watch.page, receipts.missing(begun.tasks, watch.page)
    while not missing and (page + 1) * PAGE < begun.tasks:
        page += 1
        missing = receipts.missing(begun.tasks, page)
    if not missing:
        if receipts.summary() is None:
            result = retrier.attempt(TaskRequest(plan=step.plan, stage=step.stage, method="finish"))
            ownership.tidy(retrier.plan, stage)
            receipts.mark_complete(result.summary)
        queue.send([step.successor(step.stage + 1)])
        return True

    now = time.time()
    seen = min(begun.tasks, (page + 1) * PAGE) - len(missing)
    changed_at = now if seen != watch.seen else watch.changed_at
    stalled = now - changed_at > STALL_SECONDS
    if stalled and not queue.holds_tasks():
        _send_tasks(step, step.stage, receipts.all_missing(begun.tasks, page), queue)
        changed_at = now
    # Looking less often as a stage goes on makes it at most a thirtieth longer.
    wait_seconds = min(_LONGEST_WAIT_SECONDS, max(int(stalled), int(now - watch.sent_at) // 30))
    watch = StageProgress(sent_at=watch.sent_at, changed_at=changed_at, page=page, seen=seen)
    queue.send([step.successor(step.stage, watch)], wait_seconds)
    return False


def _send_tasks(step: Step, stage: int, indices: Iterable[int], queue: Queue) -> None:
    queue.send(Task(plan=step.plan, run=step.run, stage=stage, index=index) for index in indices)
