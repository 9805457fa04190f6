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
from teravox_orchestrator.queues.messages import Message, Task, parse_message
from teravox_orchestrator.runs.receipts import Receipts
from teravox_orchestrator.workers.calls import Call, Runner, read_plan
from teravox_orchestrator.workers.protection import ScaleInProtection
from teravox_orchestrator.workers.retries import GaveUp, Log, Trial, TryLater
from teravox_orchestrator.workers.scheduler import take_step

LEASE_SECONDS = 120
_MOST_TROUBLES = 12
_MOST_DISK_ERRORS = 3
"""In a row. The worker then exits, before it uses up the starts of any task."""
_REST_SECONDS = 3


class _Unusable(Exception):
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
    nap_seconds: float = 0.1
    """Between looks at a stage whose last tasks others hold."""
    protection: ScaleInProtection = field(default_factory=ScaleInProtection)
    _idle_looks: int = 0
    _disk_errors: list[str] = field(default_factory=list)

    def work(self, exit_when_idle: bool = False) -> None:
        """Idle means that the queue is empty: a message that others hold may yet come back."""
        troubles = 0
        while not self.stop.is_set():
            if len(self._disk_errors) >= _MOST_DISK_ERRORS:
                raise OSError(f"{self._disk_errors[-1]}. Free some disk space, and start again.")
            try:
                wait_seconds = min(self.poll_seconds, 1) if exit_when_idle else self.poll_seconds
                lease = self.queue.receive(self.lease_seconds, wait_seconds)
                if lease is not None:
                    self.handle(lease)
                if lease is None or self._idle_looks > 1:
                    self._try(self.protection.release)
                if lease is None and exit_when_idle and self.queue.backlog().total == 0:
                    return
                troubles = 0
            except OSError as error:
                troubles += 1
                if troubles >= _MOST_TROUBLES:
                    raise
                self.log({"event": "trouble", "error": str(error)})
                self.stop.wait(0.2 * troubles)

    def handle(self, lease: Lease) -> None:
        try:
            with self._renewing(lease):
                self._obey(*self._checked(lease.body))
        except TryLater as later:
            self.queue.renew(lease, later.seconds)
            if later.disk_error:
                self._disk_errors.append(later.disk_error)
                self.stop.wait(_REST_SECONDS)  # so that another worker takes it
        except (_Unusable, InputError, PermissionError) as error:
            self.log({"event": "set aside", "reason": str(error), "body": lease.body[:1000]})
            self.queue.set_aside(lease, str(error))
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
            raise _Unusable(f"not a Teravox message: {error.errors()[0]['msg']}") from None
        if "\0" in message.plan or message.plan != urls.absolute(message.plan):
            raise _Unusable(f"{message.plan} is not a plain, absolute location")
        if urls.scheme(message.plan).startswith("http") or (
            self.allowed and not any(urls.is_within(message.plan, one) for one in self.allowed)
        ):
            raise _Unusable(f"{message.plan} lies outside the locations this worker may use")
        try:
            plan = read_plan(message.plan)
        except (FileNotFoundError, IsADirectoryError, ValidationError):
            raise _Unusable(f"{message.plan} is missing, or is no plan of this version") from None
        if urls.parent(message.plan) != f"{plan.output}/work/plans":
            raise _Unusable(f"{message.plan} would write to another place, {plan.output}")
        is_last_step = not isinstance(message, Task) and message.watch is None
        if message.stage >= len(plan.stages) + is_last_step:
            raise _Unusable(f"{message.plan} has no stage {message.stage}")
        return message, plan

    def _obey(self, message: Message, plan: Plan) -> None:
        if self.stop.is_set():
            raise TryLater(0)
        trial = Trial(plan, message.run, self.runner, self.stop.is_set, self.log)
        if not trial.ledger.is_active(message.run):
            return
        try:
            if isinstance(message, Task):
                self._idle_looks = 0
                self._try(self.protection.hold)
                _do_task(message, trial)
                self._disk_errors.clear()
            elif take_step(message, trial, self.queue):
                self._idle_looks = 0
            else:
                self.stop.wait(self.nap_seconds * min(self._idle_looks, 3))
                self._idle_looks += 1
        except GaveUp as failure:
            self.log({"event": "failed", "output": plan.output, "error": failure.cause})
            trial.ledger.end(message.run, "failed", failure.cause.strip(), failure.refused)

    def _try(self, precaution: Callable[[], None]) -> None:
        """If it fails, at worst a task runs twice."""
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


def _do_task(task: Task, trial: Trial) -> None:
    stage = trial.plan.stages[task.stage]
    receipts = Receipts(trial.plan.output, stage.key)
    begun = receipts.begun()
    if begun is None or task.index >= begun.tasks:
        raise _Unusable(f"{stage.title} has no task {task.index} to do")
    if receipts.receipt(task.index) is not None:
        return
    call = Call(plan=task.plan, stage=task.stage, method="run", index=task.index)
    try:
        receipts.sign(task.index, trial.attempt(call).receipt)
    except GaveUp as failure:
        if not stage.fails_alone:
            raise
        receipts.fail(task.index, failure.cause)
