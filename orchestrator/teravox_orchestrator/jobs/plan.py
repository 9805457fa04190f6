"""The stored plan: stages as plain data, which can be followed without importing any of them."""

import hashlib
import importlib
import os
import re
from typing import Any, Literal

from teravox.errors import InputError
from teravox.frozen import Frozen
from teravox.stage import KINDS, WORKER_BYTES, Draft, Estimate, Stage


class PlannedStage(Frozen):
    kind: str
    revision: int
    key: str
    title: str
    publishes: tuple[str, ...]
    kept: bool
    fails_alone: bool
    incremental: bool
    estimate: Estimate
    fields: dict[str, Any]

    @classmethod
    def of(cls, stage: Stage) -> "PlannedStage":
        facts = {name: getattr(stage, name) for name in cls.model_fields.keys() - {"fields"}}
        facts["estimate"] = stage.estimate()
        return cls(**facts, fields=stage.model_dump(mode="json", exclude={"output"}))

    @property
    def peak_bytes(self) -> int:
        return self.estimate.memory_bytes + WORKER_BYTES


class Plan(Frozen):
    format_version: Literal[1] = 1
    output: str
    memory_bytes: int
    stages: tuple[PlannedStage, ...]

    @classmethod
    def of(cls, draft: Draft) -> "Plan":
        stages = tuple(map(PlannedStage.of, draft.stages))
        return cls(output=draft.output, memory_bytes=draft.memory_bytes, stages=stages)

    @property
    def url(self) -> str:
        """Named by its content, so a worker that has read it once need not read it again."""
        digest = hashlib.sha256(self.model_dump_json().encode()).hexdigest()[:16]
        return f"{self.output}/work/plans/{digest}.json"

    def stage(self, number: int) -> Stage:
        """The stage itself, with its code."""
        planned = self.stages[number]
        return _class_of(planned).model_validate(
            planned.fields | {"output": self.output, "stored_key": planned.key}
        )

    def authors(self, path: str) -> list[PlannedStage]:
        return [stage for stage in self.stages if path in stage.publishes]


def _class_of(planned: PlannedStage) -> type[Stage]:
    """A plan only chooses among installed stages; it can never name other code."""
    for module in os.environ.get("TERAVOX_STAGE_MODULES", "").replace(",", " ").split():
        importlib.import_module(module)
    if planned.kind not in KINDS and (field := re.match(r"([a-z]+)\.", planned.kind)):
        module = f"teravox.{field[1]}.stages"
        try:
            importlib.import_module(module)
        except ModuleNotFoundError as error:
            if not module.startswith(error.name or "?"):
                raise
    known = KINDS.get(planned.kind)
    if known is None or known.revision != planned.revision:
        raise InputError(
            f"This Teravox has no stage {planned.kind} at revision {planned.revision}. "
            "Submit the job with the version that the workers run."
        )
    return known
