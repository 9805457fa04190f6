"""What passes between a worker and its task process: a request to a stage, and its result."""

import errno
import functools
import json
import os
import time
import traceback
from collections.abc import Callable, Iterator
from typing import Literal, Protocol

from teravox import storage
from teravox.errors import DamagedError, InputError
from teravox.frozen import Frozen
from teravox.parallel import in_threads
from teravox.stage import Stage
from teravox.storage import journal, parts, switch
from teravox.storage.store import traffic
from teravox_orchestrator.jobs.plan import Plan, PlannedStage
from teravox_orchestrator.resources import peak_bytes, reset_peak
from teravox_orchestrator.runs.receipts import FINISH, Manifest, Objects, Receipts, TaskReceipt
from teravox_orchestrator.runs.switching import switch_result
from teravox_orchestrator.workers.journal import RequestJournal

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class TaskRequest(Frozen):
    plan: str
    stage: int
    method: Literal["begin", "run", "finish", "switch"]
    index: int = 0


class TaskResult(Frozen):
    receipt: TaskReceipt = TaskReceipt()
    tasks: int = 0
    damaged: tuple[str, ...] = ()
    """The paths of the run's own objects that were found missing or damaged."""
    error: str = ""
    trace: str = ""
    refused: bool = False
    is_disk_full: bool = False

    @classmethod
    def of_error(cls, error: Exception) -> "TaskResult":
        if isinstance(error, InputError):
            return cls(error=str(error), refused=True)
        trace = "".join(traceback.format_exception(error))
        text = f"{type(error).__name__}: {error}"
        is_disk_full = any(os.strerror(code) in text for code in _NO_ROOM)
        return cls(error=text, trace=trace, is_disk_full=is_disk_full)


class Runner(Protocol):
    def call(self, request: TaskRequest, is_wanted: Callable[[], bool]) -> TaskResult | None:
        """Perform a request. Return None if it was dropped because it is no longer wanted."""


@functools.lru_cache(maxsize=4)
def read_plan(url: str) -> Plan:
    return storage.read_model(url, Plan)


@functools.lru_cache(maxsize=4)
def _stage(plan_url: str, number: int) -> Stage:
    return read_plan(plan_url).stage(number)


def perform(request: TaskRequest) -> TaskResult:
    """Perform a request in this process under a journal, and sync what it wrote."""
    plan = read_plan(request.plan)
    planned = None if request.method == "switch" else plan.stages[request.stage]
    book = RequestJournal(plan, request.plan, planned)
    try:
        with journal.kept(book):
            if planned is None:
                switch_result(plan)
                return TaskResult()
            method = {"begin": _begin, "run": _run, "finish": _finish}[request.method]
            return method(request, plan, planned, book)
    except Exception as error:
        book.check_inputs()  # the likelier cause
        found = [*book.damage, *_causes(error)]
        named = (one.url if isinstance(one, DamagedError) else one.filename for one in found)
        paths = [path for url in named if (path := book.path_of(str(url)))]
        if not paths:
            raise
        return TaskResult(damaged=tuple(dict.fromkeys(paths)), error=str([*found, error][0]))


def _causes(error: BaseException | None) -> Iterator[DamagedError | FileNotFoundError]:
    while error:
        if isinstance(error, DamagedError | FileNotFoundError):
            yield error
        error = error.__cause__ or error.__context__


def _begun_objects(plan: Plan, planned: PlannedStage) -> Objects:
    begun = Receipts(plan.output, planned.key).begun()
    return (begun and begun.objects) or {}


def _vouched(plan: Plan, book: RequestJournal) -> Objects:
    """Return what a request wrote, once that rests on sound input and is on disk."""
    book.check_inputs()
    if book.damage:
        raise book.damage[0]
    parts.sync(plan.output, book.written)
    return dict(sorted(book.written.items()))


def _check_folders(plan: Plan, planned: PlannedStage) -> None:
    """Check the inputs that a library reads by itself, which are too many for each task."""
    fields = json.dumps(planned.fields) if plan.inputs.folders and not planned.fails_alone else ""
    for folder in plan.inputs.folders:
        if json.dumps(folder) in fields:
            plan.inputs.check_folder(folder)


def _check_items(output: str, planned: PlannedStage, written: Objects) -> None:
    """Check the slides that tasks have published, or `finish` would take them for failed ones."""

    def check(item: str) -> None:
        record = parts.record_of(output, item)
        if not record or parts.faults(output, record.files, parts.files_in(output, item)):
            raise DamagedError(f"{output}/{item}", "has lost a file or its record")

    done = (item for item in planned.items if parts.record_path(item) in written)
    list(in_threads(check, done, storage.transfer_threads(output)))


def _begin(
    request: TaskRequest, plan: Plan, planned: PlannedStage, book: RequestJournal
) -> TaskResult:
    _check_folders(plan, planned)
    for path, checksum in _begun_objects(plan, planned).items():  # It may keep them as they are.
        found = storage.checksum(f"{plan.output}/{path}") if checksum.crc is not None else None
        if found and (fault := checksum.fault(found)):
            raise DamagedError(f"{plan.output}/{path}", fault)
    if planned.pattern:
        switch.reserve(plan.output, planned.parts[0], planned.key, planned.pattern)
    tasks = _stage(request.plan, request.stage).begin()
    return TaskResult(tasks=tasks, receipt=TaskReceipt(objects=_vouched(plan, book)))


def _run(
    request: TaskRequest, plan: Plan, planned: PlannedStage, book: RequestJournal
) -> TaskResult:
    stage = _stage(request.plan, request.stage)
    book.own = lambda: _begun_objects(plan, planned)
    reset_peak()
    before, start, cpu_start = traffic.totals(), time.monotonic(), time.process_time()
    stage.run(request.index)
    receipt = TaskReceipt(
        objects=_vouched(plan, book),
        seconds=round(time.monotonic() - start, 3),
        cpu_seconds=round(time.process_time() - cpu_start, 3),
        peak_bytes=peak_bytes(),
        **{name: total - before[name] for name, total in traffic.totals().items()},
    )
    return TaskResult(receipt=receipt)


def _finish(
    request: TaskRequest, plan: Plan, planned: PlannedStage, book: RequestJournal
) -> TaskResult:
    """Complete a stage, and seal its receipts into a manifest."""
    receipts = Receipts(plan.output, planned.key)
    so_far = receipts.gathered()
    if so_far is None or len(so_far.written) <= so_far.tasks:
        raise DamagedError(receipts.manifest_url, "cannot be made, as a receipt is damaged")
    try:
        _check_folders(plan, planned)
    except InputError:
        receipts.delete()  # Any of its tasks may have read the change.
        raise
    _check_items(plan.output, planned, so_far.objects)
    book.own = lambda: so_far.objects
    summary = _stage(request.plan, request.stage).finish()
    storage.write_model(receipts.summary_url, summary)
    figures = (f"{planned.folder}/{figure.file}" for figure in summary.figures)
    manifest = Manifest(
        tasks=so_far.tasks,
        written=so_far.written | {FINISH: _vouched(plan, book)},
        shown=(receipts.summary_url.removeprefix(f"{plan.output}/"), *figures),
    )
    storage.write_model(receipts.manifest_url, manifest)
    return TaskResult()
