"""The state of a run, kept beside its output so that any machine can follow or continue it.

work/run.json                      the current run
work/plans/<hash>.json
work/runs/<token>/                 how that run ended, its latest step, attempts at each task
work/receipts/<stage key>/         see `receipts.py`
"""

import json
import time
from typing import Literal, TypeVar

from pydantic import BaseModel, ValidationError

from teravox import storage
from teravox.errors import InputError
from teravox.frozen import Frozen
from teravox.stage import Stage
from teravox_orchestrator.jobs.plan import Plan
from teravox_orchestrator.queues.messages import Step, Token

M = TypeVar("M", bound=BaseModel)


class Run(Frozen):
    format_version: Literal[1] = 1
    token: Token
    plan: str
    """The file's name, so that the output folder can be moved."""
    queue: str | None
    """None for `teravox run`, whose queue lasts only as long as the command."""
    started_at: float


class Ending(Frozen):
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


def read_if_there(url: str, model: type[M]) -> M | None:
    try:
        return storage.read_model(url, model)
    except FileNotFoundError:
        return None
    except ValidationError as error:
        raise InputError(
            f"{url} is damaged, or was written by a later Teravox ({error.errors()[0]['msg']}). "
            "Upgrade, or delete the file and run the job again."
        ) from None


class Ledger:
    def __init__(self, output: str) -> None:
        self.output = output
        self.work = f"{output}/work"

    def current(self) -> Run | None:
        return read_if_there(f"{self.work}/run.json", Run)

    def required(self) -> Run:
        run = self.current()
        if run is None:
            raise InputError(f"{self.output} holds no run. Start one with teravox run or enqueue.")
        return run

    def start(self, run: Run) -> None:
        storage.write_model(f"{self.work}/run.json", run)

    def plan(self, run: Run) -> Plan:
        url = f"{self.work}/plans/{run.plan}"
        plan = read_if_there(url, Plan)
        if plan is None:
            raise InputError(f"{url} is missing. Run the job again.")
        return plan if plan.output == self.output else _moved(plan, self.output)

    def ending(self, token: str) -> Ending | None:
        return read_if_there(f"{self.work}/runs/{token}/ending.json", Ending)

    def end(
        self,
        token: str,
        state: Literal["done", "failed", "cancelled"],
        cause: str = "",
        refused: bool = False,
    ) -> None:
        if self.ending(token) is None:
            ending = Ending(state=state, cause=cause, refused=refused, at=time.time())
            storage.write_model(f"{self.work}/runs/{token}/ending.json", ending)

    def is_active(self, token: str) -> bool:
        run = self.current()
        return run is not None and run.token == token and self.ending(token) is None

    def still_wants(self, plan_url: str) -> bool:
        """Work under way goes on across a `retry`, but not a cancellation or another plan."""
        run = self.current()
        return run is not None and plan_url.endswith(run.plan) and self.ending(run.token) is None

    def attempts(self, token: str, name: str) -> Attempts:
        return read_if_there(f"{self.work}/runs/{token}/attempts/{name}", Attempts) or Attempts()

    def note_attempts(self, token: str, name: str, attempts: Attempts) -> None:
        storage.write_model(f"{self.work}/runs/{token}/attempts/{name}", attempts)

    def admit(self, step: Step) -> bool:
        """False for a step that another has overtaken, so a duplicate cannot fork the chain."""
        url = f"{self.work}/runs/{step.run}/step.json"
        latest = read_if_there(url, _LatestStep)
        if latest and latest.token != step.token and latest.serial >= step.serial:
            return False
        storage.write_model(url, _LatestStep(serial=step.serial, token=step.token))
        return True


def _moved(plan: Plan, output: str) -> Plan:
    def quoted(url: str) -> str:
        return json.dumps(url, ensure_ascii=False)[:-1]

    text = plan.model_dump_json().replace(f"{quoted(plan.output)}/", f"{quoted(output)}/")
    return Plan.model_validate_json(text).model_copy(update={"output": output})


def stored_plan(output: str) -> list[Stage]:
    """The stages of the last run into `output`."""
    ledger = Ledger(output)
    plan = ledger.plan(ledger.required())
    return [plan.stage(number) for number in range(len(plan.stages))]
