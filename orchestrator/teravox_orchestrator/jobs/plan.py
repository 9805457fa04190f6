"""The stored plan: stages as plain data, which can be followed without importing any of them."""

import hashlib
import importlib
import importlib.metadata
import json
import os
import re
from collections.abc import Iterable
from contextlib import suppress
from typing import Any, Literal

from pydantic import ValidationError

from teravox.errors import InputError
from teravox.frozen import Frozen
from teravox.stage import KINDS, STAGED, WORKER_BYTES, Draft, Estimate, Stage
from teravox.storage.parts import is_inside
from teravox_orchestrator.jobs.inputs import Inputs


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
    tag: str = ""
    reads: tuple[str, ...] = ()
    parts_outside: tuple[str, ...] = ()
    in_place: str = ""
    items: dict[str, str] = {}
    is_judged: bool = True
    """Its checks enter the verdict. Not so those of a preview's other settings."""

    @classmethod
    def of(cls, stage: Stage) -> "PlannedStage":
        facts = {
            name: getattr(stage, name) for name in cls.model_fields.keys() - {"fields", "is_judged"}
        }
        facts["estimate"] = stage.estimate()
        facts["tag"] = stage.tag if stage.stored_key else f"-{stage.key[-8:]}"
        return cls(**facts, fields=stage.model_dump(mode="json", exclude={"output"}))

    @property
    def folder(self) -> str:
        """Relative to the output, as are the paths below."""
        return f"work/stages/{self.key}"

    @property
    def parts(self) -> tuple[str, ...]:
        return (*(f"public/{path}" for path in self.publishes), *self.parts_outside)

    @property
    def pattern(self) -> str:
        """A regular expression for the paths that it writes in place, if any."""
        return self.in_place and (
            f"{re.escape(self.parts[0])}/{self.in_place.replace('{tag}', self.tag)}"
        )

    def target_of(self, path: str) -> str | None:
        """Say which file of the result an object of this stage is, or is staged for."""
        target = path.removeprefix(f"{self.folder}/{STAGED}-")
        return target if any(is_inside(target, part) for part in self.parts) else None

    @property
    def peak_bytes(self) -> int:
        return self.estimate.memory_bytes + WORKER_BYTES


class Plan(Frozen):
    format_version: Literal[1, 2] = 1
    teravox_version: str = "0.1.0"
    """The release that wrote the plan. The first one did not say."""
    output: str
    memory_bytes: int
    stages: tuple[PlannedStage, ...]
    inputs: Inputs = Inputs()
    strict: bool = False
    """No stage holds this, so changing it redoes nothing."""

    @classmethod
    def of(cls, draft: Draft, strict: bool = False) -> "Plan":
        return cls(
            format_version=2,
            teravox_version=importlib.metadata.version("teravox"),
            output=draft.output,
            memory_bytes=draft.memory_bytes,
            stages=tuple(map(PlannedStage.of, draft.stages)),
            strict=strict,
        )

    @property
    def url(self) -> str:
        """Named by its content, so a worker that has read it once need not read it again."""
        digest = hashlib.sha256(self.model_dump_json().encode()).hexdigest()[:16]
        return f"{self.output}/work/plans/{digest}.json"

    def moved_to(self, output: str) -> "Plan":
        """Rewrite the plan for an output folder that was moved or copied."""
        if output == self.output:
            return self
        old, new = (json.dumps(f"{url}/", ensure_ascii=False)[:-1] for url in (self.output, output))
        moved = Plan.model_validate_json(self.model_dump_json().replace(old, new))
        return moved.model_copy(update={"output": output})

    def with_keys_of(self, earlier: Iterable["Plan"]) -> "Plan":
        """Give each stage the key under which the first of these plans has the same stage.

        Another release may have hashed it differently, and its work must not be lost to that.
        """
        today: dict[str, str] = {}
        tags: dict[str, str] = {}
        for planned in (one for plan in earlier for one in plan.stages):
            tags.setdefault(planned.key, planned.tag)
            known = KINDS.get(planned.kind)
            if planned.key not in today and known and known.revision == planned.revision:
                fields = json.loads(_rekeyed(json.dumps(planned.fields), today))
                with suppress(ValidationError):
                    today[planned.key] = known.model_validate(fields | {"output": self.output}).key
        stored = {new: old for old, new in reversed(today.items())}
        plan = Plan.model_validate_json(_rekeyed(self.model_dump_json(), stored))
        stages = (one.model_copy(update={"tag": tags.get(one.key, one.tag)}) for one in plan.stages)
        return plan.model_copy(update={"stages": tuple(stages)})

    def stage(self, number: int) -> Stage:
        """Load a stage to run it, at the revision that was planned or one that resumes it."""
        planned = self.stages[number]
        known = _class_of(planned.kind)
        if known is None or not (
            planned.revision == known.revision
            or (planned.revision < known.revision and known.resumes_earlier)
        ):
            raise InputError(
                f"Teravox {self.teravox_version} planned {planned.kind} at revision "
                f"{planned.revision}, which this Teravox cannot run. Submit the job with the "
                "version that the workers run."
            )
        return known.model_validate(
            planned.fields | {"output": self.output, "stored_key": planned.key, "tag": planned.tag}
        )

    def find(self, family: type) -> list[PlannedStage]:
        """List the stages of an imported class to read what they made, at any earlier revision."""
        found = [one for one in self.stages if issubclass(KINDS.get(one.kind, Stage), family)]
        if any(one.revision > KINDS[one.kind].revision for one in found):
            raise InputError(
                f"{self.output} was made by Teravox {self.teravox_version}. Upgrade to read it."
            )
        return found

    def authors(self) -> dict[str, tuple[str, ...]]:
        """List the parts of the result that the last step switches, with their stages' keys."""
        parts = dict.fromkeys(part for stage in self.stages for part in stage.parts)
        return {part: tuple(one.key for one in self.stages if part in one.parts) for part in parts}

    def items(self) -> dict[str, str]:
        return {part: author for stage in self.stages for part, author in stage.items.items()}

    def fingerprints(self) -> set[str]:
        """Collect the hashes of input that the stages hold."""
        fields = json.dumps([stage.fields for stage in self.stages])
        return set(re.findall(r'fingerprint": "([^"]+)"', fields))


def _rekeyed(text: str, keys: dict[str, str]) -> str:
    return re.sub(r"\b[a-z_.]+-[0-9a-f]{16}\b", lambda key: keys.get(key[0], key[0]), text)


def _class_of(kind: str) -> type[Stage] | None:
    """Find an installed stage. A plan can never name other code."""
    for module in os.environ.get("TERAVOX_STAGE_MODULES", "").replace(",", " ").split():
        importlib.import_module(module)
    if kind not in KINDS and (field := re.match(r"([a-z]+)\.", kind)):
        module = f"teravox.{field[1]}.stages"
        try:
            importlib.import_module(module)
        except ModuleNotFoundError as error:
            if not module.startswith(error.name or "?"):
                raise
    return KINDS.get(kind)
