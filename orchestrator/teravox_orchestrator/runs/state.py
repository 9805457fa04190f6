"""The state of a run, kept beside its output so that any machine can follow or continue it.

work/run.json                      the current run
work/plans/<hash>.json
work/runs/<token>/                 how that run ended, its latest step, attempts at each task
work/receipts/<stage key>/         see `receipts.py`
"""

import time
from collections.abc import Iterator
from contextlib import suppress
from typing import Literal, TypeVar

from pydantic import BaseModel, ValidationError

from teravox import storage
from teravox.errors import InputError
from teravox.frozen import Frozen
from teravox_orchestrator.jobs.plan import Plan
from teravox_orchestrator.queues.messages import Step, Token

CANCEL_POLL_SECONDS = 5
"""How often a busy worker checks whether its run was cancelled or replaced."""

M = TypeVar("M", bound=BaseModel)


class RunRecord(Frozen):
    format_version: Literal[1] = 1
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
    at: float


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
        raise InputError(
            f"{url} is damaged, or was written by a later Teravox ({error.errors()[0]['msg']}). "
            "Upgrade, or delete the file and run the job again."
        ) from None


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

    def plan(self, run: RunRecord) -> Plan:
        url = f"{self.work}/plans/{run.plan}"
        plan = read_optional(url, Plan)
        if plan is None:
            raise InputError(f"{url} is missing. Run the job again.")
        return plan.moved_to(self.output)

    def last_plan(self) -> Plan:
        return self.plan(self.required())

    def stored_plans(self) -> Iterator[Plan]:
        """Read every plan that this release can, the current one first."""
        run, found = self.current(), storage.list_folder(f"{self.work}/plans")
        for entry in sorted(found, key=lambda one: not (run and one.url.endswith(run.plan))):
            with suppress(ValidationError, IsADirectoryError):
                yield storage.read_model(entry.url, Plan)

    def final_state(self, token: str) -> FinalState | None:
        return read_optional(f"{self.work}/runs/{token}/ending.json", FinalState)

    def end(
        self,
        token: str,
        state: Literal["done", "failed", "cancelled"],
        cause: str = "",
        refused: bool = False,
    ) -> None:
        if self.final_state(token) is None:
            final = FinalState(state=state, cause=cause, refused=refused, at=time.time())
            storage.write_model(f"{self.work}/runs/{token}/ending.json", final)

    def is_active(self, token: str) -> bool:
        run = self.current()
        return run is not None and run.token == token and self.final_state(token) is None

    def still_wants(self, plan_url: str) -> bool:
        """Say whether work under way may go on: across a `retry`, but not under another plan."""
        run = self.current()
        return (
            run is not None and plan_url.endswith(run.plan) and self.final_state(run.token) is None
        )

    def attempts(self, token: str, name: str) -> Attempts:
        return read_optional(f"{self.work}/runs/{token}/attempts/{name}", Attempts) or Attempts()

    def write_attempts(self, token: str, name: str, attempts: Attempts) -> None:
        storage.write_model(f"{self.work}/runs/{token}/attempts/{name}", attempts)

    def admit(self, step: Step) -> bool:
        """Record a step, unless another has overtaken it: a duplicate must not fork the chain."""
        url = f"{self.work}/runs/{step.run}/step.json"
        latest = read_optional(url, _LatestStep)
        if latest and latest.token != step.token and latest.serial >= step.serial:
            return False
        storage.write_model(url, _LatestStep(serial=step.serial, token=step.token))
        return True
