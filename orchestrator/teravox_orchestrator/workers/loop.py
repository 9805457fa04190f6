"""The worker loop: lease a message, keep the lease alive, do what it names, delete it."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field

from pydantic import ValidationError

from teravox import urls
from teravox.errors import InputError
from teravox_orchestrator.jobs.plan import Plan
from teravox_orchestrator.queues import Lease, Queue
from teravox_orchestrator.queues.messages import Message, Step, Task, parse_message
from teravox_orchestrator.runs.receipts import Receipts
from teravox_orchestrator.workers.deadlines import deadline_scale
from teravox_orchestrator.workers.memory import memory_shortage
from teravox_orchestrator.workers.protection import ScaleInProtection
from teravox_orchestrator.workers.requests import Runner, TaskRequest, read_plan
from teravox_orchestrator.workers.retries import (
    FoundDamage,
    Log,
    Requeue,
    Retrier,
    TaskFailed,
    TooLittleMemory,
)
from teravox_orchestrator.workers.scheduler import switch, take_step

LEASE_SECONDS = 120
_MAX_IO_ERRORS = 12
_MAX_DISK_ERRORS = 3
"""In a row. The worker then exits, before it uses up the starts of any task."""
_DISK_FULL_PAUSE_SECONDS = 3


class InvalidMessage(Exception):
    """The message must run nothing."""


@dataclass
class Worker:
    queue: Queue
    runner: Runner
    log: Log
    lease_seconds: int = LEASE_SECONDS
    allowed: tuple[str, ...] = ()
    """Plans must lie under one of these; none means anywhere."""
    stop: threading.Event = field(default_factory=threading.Event)
    """Set it to hand back the task in hand and return."""
    poll_seconds: float = 5
    """A long poll cannot be cut short, so this is how soon an idle worker stops."""
    idle_seconds: float = 0.1
    """Between polls of a stage whose last tasks others hold."""
    protection: ScaleInProtection = field(default_factory=ScaleInProtection)
    _idle_polls: int = 0
    _seen_runs: set[str] = field(default_factory=set)
    _disk_errors: list[str] = field(default_factory=list)

    def work(self, exit_when_idle: bool = False) -> None:
        """Work until stopped, or until no message is left, counting those that others hold."""
        deadline_scale()  # Refuse a bad one now, before a message is blamed for it.
        io_errors = 0
        while not self.stop.is_set():
            if len(self._disk_errors) >= _MAX_DISK_ERRORS:
                raise OSError(f"{self._disk_errors[-1]}. Free some disk space, and start again.")
            try:
                wait_seconds = min(self.poll_seconds, 1) if exit_when_idle else self.poll_seconds
                lease = self.queue.receive(self.lease_seconds, wait_seconds)
                if lease is not None:
                    self.handle(lease)
                if lease is None or self._idle_polls > 1:
                    self._try(self.protection.release)
                if lease is None and exit_when_idle and self.queue.backlog().total == 0:
                    return
                io_errors = 0
            except OSError as error:
                io_errors += 1
                if io_errors >= _MAX_IO_ERRORS:
                    raise
                self.log({"event": "trouble", "error": str(error)})
                self.stop.wait(0.2 * io_errors)

    def handle(self, lease: Lease) -> None:
        try:
            with self._renewing(lease):
                self._dispatch(*self._checked(lease.body))
        except Requeue as later:
            self.queue.renew(lease, later.seconds)
            if later.disk_error:
                self._disk_errors.append(later.disk_error)
                self.stop.wait(_DISK_FULL_PAUSE_SECONDS)  # so that another worker takes it
        except TooLittleMemory as error:
            self.log({"event": "too small", "error": str(error)})
            self._try(lambda: self.queue.renew(lease, 0))
            self._try(self.protection.release)
            raise InputError(str(error)) from None
        except (InvalidMessage, InputError, PermissionError) as error:
            self.log({"event": "set aside", "reason": str(error), "body": lease.body[:1000]})
            self.queue.dead_letter(lease, str(error))
        except OSError:
            with suppress(OSError):
                self.queue.renew(lease, 1)
            raise
        else:
            self.queue.delete(lease)

    def _checked(self, body: str) -> tuple[Message, Plan]:
        try:
            message = parse_message(body)
        except ValidationError as error:
            raise InvalidMessage(f"not a Teravox message: {error.errors()[0]['msg']}") from None
        if "\0" in message.plan or message.plan != urls.absolute(message.plan):
            raise InvalidMessage(f"{message.plan} is not a plain, absolute location")
        if urls.scheme(message.plan).startswith("http") or (
            self.allowed and not any(urls.is_within(message.plan, one) for one in self.allowed)
        ):
            raise InvalidMessage(f"{message.plan} lies outside the locations this worker may use")
        try:
            plan = read_plan(message.plan)
        except (FileNotFoundError, IsADirectoryError, ValidationError):
            raise InvalidMessage(
                f"{message.plan} is missing, or is no plan of this version"
            ) from None
        if urls.parent(message.plan) != f"{plan.output}/work/plans":
            raise InvalidMessage(f"{message.plan} would write to another place, {plan.output}")
        is_last_step = not isinstance(message, Task) and message.watch is None
        if message.stage >= len(plan.stages) + is_last_step:
            raise InvalidMessage(f"{message.plan} has no stage {message.stage}")
        return message, plan

    def _dispatch(self, message: Message, plan: Plan) -> None:
        if self.stop.is_set():
            raise Requeue(0)
        retrier = Retrier(plan, message.run, self.runner, self.stop.is_set, self.log)
        if not retrier.state.is_active(message.run):
            _mend_switch(message, retrier)
            return
        if message.run not in self._seen_runs:
            self._seen_runs.add(message.run)
            if shortage := memory_shortage(plan.stages[message.stage :]):
                self.log({"event": "warning", "output": plan.output, "warning": shortage})
        try:
            if isinstance(message, Task):
                self._idle_polls = 0
                self._try(self.protection.hold)
                _do_task(message, retrier)
                self._disk_errors.clear()
            elif take_step(message, retrier, self.queue):
                self._idle_polls = 0
            else:
                self.stop.wait(self.idle_seconds * min(self._idle_polls, 3))
                self._idle_polls += 1
        except TaskFailed as failure:
            self.log({"event": "failed", "output": plan.output, "error": failure.cause})
            retrier.state.end(message.run, "failed", failure.cause.strip(), failure.refused)

    def _try(self, precaution: Callable[[], None]) -> None:
        """Take a precaution whose failure at worst runs a task twice."""
        try:
            precaution()
        except OSError as error:
            self.log({"event": "trouble", "error": str(error)})

    @contextmanager
    def _renewing(self, lease: Lease) -> Iterator[None]:
        done = threading.Event()

        def renew() -> None:
            while not done.wait(self.lease_seconds / 3):
                self._try(lambda: self.queue.renew(lease, self.lease_seconds))
                self._try(self.protection.hold)

        thread = threading.Thread(target=renew, daemon=True)
        thread.start()
        try:
            yield
        finally:
            done.set()
            thread.join()


def _mend_switch(message: Message, retrier: Retrier) -> None:
    """Repeat a switch whose worker may have died halfway while its twin ended the run."""
    run, progress = retrier.state.current(), retrier.state.progress(message.run)
    if not (isinstance(message, Step) and run and run.token == message.run and progress):
        return
    if progress.stage == len(retrier.plan.stages) and retrier.state.admit(message):
        with suppress(TaskFailed, FoundDamage):
            switch(message, retrier)


def _do_task(task: Task, retrier: Retrier) -> None:
    stage = retrier.plan.stages[task.stage]
    receipts = Receipts(retrier.plan.output, stage.key)
    progress = retrier.state.progress(task.run)
    if progress is None or progress.stage != task.stage or progress.tasks is None:
        return  # It is late, or waits on a repair, after which it is sent again.
    if task.index >= progress.tasks:
        raise InvalidMessage(f"{stage.title} has no task {task.index} to do")
    if receipts.receipt(task.index) is not None:
        return
    request = TaskRequest(plan=task.plan, stage=task.stage, method="run", index=task.index)
    try:
        receipts.mark_done(task.index, retrier.attempt(request).receipt)
    except FoundDamage:
        return
    except TaskFailed as failure:
        if not stage.fails_alone:
            raise
        receipts.fail(task.index, failure.cause)
