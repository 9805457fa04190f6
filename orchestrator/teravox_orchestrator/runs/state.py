"""The state of a run, kept beside its output so that any machine can follow or continue it.

work/run.json                      the current run
work/plans/<hash>.json
work/runs/<token>/                 how far that run is, how it ended, its latest step, attempts
work/receipts/<stage key>/         see `receipts.py`
work/published/, work/set_aside/   see `teravox.storage.parts`
work/damaged/                      see `damage.py`
"""

import time
from collections.abc import Iterator
from contextlib import suppress
from typing import Literal, TypeVar

from pydantic import BaseModel, ValidationError

from teravox import storage
from teravox.errors import InputError
from teravox.frozen import Frozen
from teravox.storage import parts
from teravox_orchestrator.jobs.plan import Plan
from teravox_orchestrator.queues.messages import Step, Token

CANCEL_POLL_SECONDS = 5
"""How often a busy worker checks whether its run was cancelled or replaced."""

M = TypeVar("M", bound=BaseModel)


class RunRecord(Frozen):
    format_version: Literal[1, 2] = 2
    token: Token
    plan: str
    """The file's name, so that the output folder can be moved."""
    queue: str | None
    """None for `teravox run`, whose queue lasts only as long as the command."""
    started_at: float


class FinalState(Frozen):
    state: Literal["done", "failed", "cancelled"]
    cause: str = ""
    refused: bool = False
    """The input was at fault."""
    stopped: bool = False
    """The job is strict, and a check failed."""
    at: float


class RunProgress(Frozen):
    """Written by the steps alone, once the run is submitted."""

    todo: tuple[int, ...]
    """The stages that something missing needs."""
    stage: int = 0
    tasks: int | None = None
    """Of that stage, once it has begun. Tasks of any other are dropped."""
    is_switched: bool = False
    repairs: dict[str, int] = {}
    """How often each object was found damaged."""
    notes: tuple[str, ...] = ()


class Attempts(Frozen):
    starts: int = 0
    errors: int = 0
    last_error: str = ""


class _LatestStep(Frozen):
    serial: int
    token: str


def read_optional(url: str, model: type[M]) -> M | None:
    try:
        return storage.read_model(url, model)
    except FileNotFoundError:
        return None
    except ValidationError as error:
        if error.errors()[0]["type"] == "json_invalid":  # as a power cut leaves a file
            return None
        raise InputError(
            f"{url} is damaged, or was written by a later Teravox ({error.errors()[0]['msg']}). "
            "Upgrade, or delete the file and run the job again."
        ) from None


def read_intact(url: str, model: type[M]) -> M | None:
    """Read a record that can be made again, so that a damaged one counts as absent."""
    try:
        return storage.read_model(url, model)
    except (FileNotFoundError, ValidationError):
        return None


class RunState:
    def __init__(self, output: str) -> None:
        self.output = output
        self.work = f"{output}/work"

    def current(self) -> RunRecord | None:
        return read_optional(f"{self.work}/run.json", RunRecord)

    def required(self) -> RunRecord:
        run = self.current()
        if run is None:
            raise InputError(f"{self.output} holds no run. Start one with teravox run or enqueue.")
        return run

    def start(self, run: RunRecord) -> None:
        storage.write_model(f"{self.work}/run.json", run)
        parts.sync(self.output, ["work/run.json", f"work/plans/{run.plan}"])

    def plan(self, run: RunRecord) -> Plan:
        url = f"{self.work}/plans/{run.plan}"
        plan = read_optional(url, Plan)
        if plan is None:
            raise InputError(f"{url} is missing or damaged. Run the job again.")
        return plan.moved_to(self.output)

    def last_plan(self) -> Plan:
        return self.plan(self.required())

    def stored_plans(self) -> Iterator[Plan]:
        """Read every plan that this release can, the current one first."""
        run, found = self.current(), storage.list_folder(f"{self.work}/plans")
        for entry in sorted(found, key=lambda one: not (run and one.url.endswith(run.plan))):
            with suppress(ValidationError, IsADirectoryError):
                yield storage.read_model(entry.url, Plan).moved_to(self.output)

    def progress(self, token: str) -> RunProgress | None:
        return read_intact(f"{self.work}/runs/{token}/progress.json", RunProgress)

    def write_progress(self, token: str, progress: RunProgress, **changes: object) -> None:
        url = f"{self.work}/runs/{token}/progress.json"
        storage.write_model(url, progress.model_copy(update=changes))

    def final_state(self, token: str) -> FinalState | None:
        return read_optional(f"{self.work}/runs/{token}/ending.json", FinalState)

    def end(
        self,
        token: str,
        state: Literal["done", "failed", "cancelled"],
        cause: str = "",
        refused: bool = False,
        stopped: bool = False,
    ) -> None:
        if self.final_state(token) is None:
            final = FinalState(
                state=state, cause=cause, refused=refused, stopped=stopped, at=time.time()
            )
            storage.write_model(f"{self.work}/runs/{token}/ending.json", final)

    def is_active(self, token: str) -> bool:
        run = self.current()
        return run is not None and run.token == token and self.final_state(token) is None

    def still_wants(self, plan_url: str, even_if_ended: bool = False) -> bool:
        """Say whether work under way may go on: across a `retry`, but not under another plan."""
        run = self.current()
        if run is None or not plan_url.endswith(run.plan):
            return False
        return even_if_ended or self.final_state(run.token) is None

    def attempts(self, token: str, name: str) -> Attempts:
        return read_intact(f"{self.work}/runs/{token}/attempts/{name}", Attempts) or Attempts()

    def write_attempts(self, token: str, name: str, attempts: Attempts) -> None:
        storage.write_model(f"{self.work}/runs/{token}/attempts/{name}", attempts)

    def admit(self, step: Step) -> bool:
        """Record a step, unless another has overtaken it: a duplicate must not fork the chain."""
        url = f"{self.work}/runs/{step.run}/step.json"
        latest = read_intact(url, _LatestStep)
        if latest and latest.token != step.token and latest.serial >= step.serial:
            return False
        storage.write_model(url, _LatestStep(serial=step.serial, token=step.token))
        return True
