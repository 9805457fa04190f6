"""Starting and cancelling a run, from any machine."""

import json
import re
import time
from collections.abc import Callable
from contextlib import suppress

from teravox import storage, urls
from teravox.storage import parts
from teravox_orchestrator.jobs.plan import Plan
from teravox_orchestrator.jobs.room import require_room
from teravox_orchestrator.queues import Queue
from teravox_orchestrator.queues.messages import Step, new_token
from teravox_orchestrator.runs.audit import Audit
from teravox_orchestrator.runs.changes import Changes, changes_of
from teravox_orchestrator.runs.receipts import BEGIN, Receipts
from teravox_orchestrator.runs.state import CANCEL_POLL_SECONDS, RunProgress, RunRecord, RunState
from teravox_orchestrator.runs.verdicts import read_result

Announce = Callable[[Changes], object]
"""Told what a run will change before anything is written. It may raise to stop the run."""


def is_up_to_date(plan: Plan, audit: Audit | None = None) -> bool:
    """Say whether the last run did these very stages, and its results are still there."""
    state = RunState(plan.output)
    run = state.current()
    final = state.final_state(run.token) if run else None
    if run is None or final is None or final.state != "done":
        return False
    if plan.strict and read_result(plan.output).get("verdict") == "doubtful":
        return False  # The run stops at its first step.
    last = next(state.stored_plans(), None)
    if last is None or [one.key for one in last.stages] != [one.key for one in plan.stages]:
        return False
    return not (audit or Audit(plan)).needs_switch


def approved(plan: Plan, announce: Announce | None = None) -> Audit | None:
    """Check that a plan may run, without writing anything. Return None if it need not."""
    audit = Audit(plan)
    if is_up_to_date(plan, audit):
        return None
    fields = json.dumps([one.fields for one in audit.stages if not one.fails_alone])
    plan.inputs.check(map(json.loads, re.findall(r'"(?:[^"\\]|\\.)*"', fields)))
    require_room(plan.output, audit.stages)
    if announce:
        announce(changes_of(audit))
    return audit


def submit(
    plan: Plan, queue: Queue, persistent: bool = True, audit: Audit | None = None
) -> RunRecord:
    """Make `plan` the current run and send its first step. Done tasks are not done again."""
    state, audit = RunState(plan.output), audit or Audit(plan)
    url, previous = plan.url, state.current()
    run = RunRecord(
        token=new_token(),
        plan=urls.name(url),
        queue=queue.url if persistent else None,
        started_at=time.time(),
    )
    audit.inventory.save()
    storage.write_model(url, plan)
    state.start(run)
    try:
        reopen(audit, run.token, RunProgress(todo=()))
        first = Step(plan=url, run=run.token, stage=0)
        queue.send([first], _handover_seconds(state, previous, run))
    except BaseException as error:
        with suppress(OSError):
            cause = str(error) or "interrupted"
            state.end(run.token, "failed", f"Submitting failed ({cause}). Submit the job again.")
        raise
    return run


def reopen(audit: Audit, token: str, progress: RunProgress) -> None:
    """Withdraw the receipts for all that is to be redone, and take out what is damaged."""
    output = audit.output
    for number, redo in audit.todo.items():
        stage = audit.plan.stages[number]
        receipts = Receipts(output, stage.key)
        if redo.so_far is None:
            receipts.delete()
            if not stage.incremental:  # whose tasks of an earlier run may still use scratch
                parts.require_way(output, stage.folder)
                storage.remove(f"{output}/{stage.folder}")
            continue
        begun = {p: one for p, one in redo.so_far.written[BEGIN].items() if p not in redo.lost}
        receipts.write_begun(redo.so_far.tasks, begun, redo.so_far.tasks - len(redo.tasks))
        receipts.reopen(redo.tasks)
        parts.delete(output, redo.lost & parts.files_in(output, stage.folder).keys())
    for path in {*audit.faults, *audit.discarded}:  # It may be an edit, or beyond remaking.
        if found := storage.checksum(f"{output}/{path}"):
            parts.set_aside(output, path, found)
    parts.delete(output, audit.discarded | audit.unused)
    RunState(output).write_progress(token, progress, todo=(*audit.todo,), stage=0, tasks=None)
    for url in audit.reports:
        storage.remove_file(url)


def _handover_seconds(state: RunState, previous: RunRecord | None, run: RunRecord) -> int:
    """Give workers of another plan, which may still be writing, time to notice the change."""
    if previous is None or previous.queue is None or previous.plan == run.plan:
        return 0
    final = state.final_state(previous.token)
    if final and (final.state == "done" or run.started_at - final.at > 3 * CANCEL_POLL_SECONDS):
        return 0
    return 3 * CANCEL_POLL_SECONDS


def cancel(output: str) -> bool:
    """Stop the run; workers drop its tasks within seconds. False if it had already ended."""
    state = RunState(output)
    run = state.required()
    was_running = state.final_state(run.token) is None
    state.end(run.token, "cancelled")
    return was_running
