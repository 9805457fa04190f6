"""What travels on a queue: JSON that names a plan, a stage and an index, and never code."""

import secrets
from typing import Annotated, Literal

from pydantic import Field, NonNegativeInt, TypeAdapter

from teravox.frozen import Frozen, Versioned

Token = Annotated[str, Field(pattern=r"^[0-9a-f]{16}$")]


def new_token() -> str:
    return secrets.token_hex(8)


class _Message(Versioned):
    plan: Annotated[str, Field(pattern=r"^.+/work/plans/[0-9a-f]{16}\.json$")]
    run: Token
    stage: NonNegativeInt


class Task(_Message):
    type: Literal["task"] = "task"
    index: NonNegativeInt


class StageProgress(Frozen):
    """What the steps have seen of a stage whose tasks are out."""

    sent_at: float
    changed_at: float
    page: NonNegativeInt = 0
    """The pages of receipts before this one are full, and are not listed again."""
    seen: NonNegativeInt = 0


class Step(_Message):
    """Moves a run on: begins a stage, polls its receipts, or finishes it."""

    type: Literal["step"] = "step"
    serial: NonNegativeInt = 0
    token: Token = Field(default_factory=new_token)
    watch: StageProgress | None = None

    def successor(self, stage: int, watch: StageProgress | None = None) -> "Step":
        return Step(plan=self.plan, run=self.run, stage=stage, serial=self.serial + 1, watch=watch)


Message = Task | Step
_ADAPTER: TypeAdapter[Message] = TypeAdapter(Annotated[Message, Field(discriminator="type")])


def parse_message(body: str) -> Message:
    """Parse a task or a step, and raise `ValueError` for anything else."""
    return _ADAPTER.validate_json(body)
