"""A key changes with the bytes of a stage, and with nothing else."""

import importlib
import json
import re
from pathlib import Path
from typing import get_args

import pytest
from pydantic import BaseModel, Field
from pydantic_core import to_jsonable_python

from teravox import rates
from teravox.frozen import Frozen
from teravox.stage import KINDS, Estimate, Unkeyed
from teravox_orchestrator import api
from tests.support.jobs import teravox
from tests.support.toys import Powers, Sums

HERE = Path(__file__).parent
RELEASED_PLAN = (HERE / "demo_plan_of_0.1.0.json").read_text()
"""As `teravox demo /demo --memory 4GB` stored it, with one word for every fingerprint."""
PINS = json.loads((HERE / "pins.json").read_text())


def test_a_key_follows_settings_and_inputs_but_not_the_output():
    def key(output, exponent):
        source = Powers(output=output, tasks=1, exponent=exponent).folder
        return Sums(output=output, source=source, tasks=1).key

    assert key("/out", 2) == key("s3://lab/brain", 2) != key("/out", 3)


def test_a_rename_a_new_option_an_estimate_or_a_message_changes_no_key():
    class Cost(Frozen):
        estimate: Unkeyed[Estimate]

    class Before(Powers):
        cost: Cost
        greys: int

    class After(Powers):
        cost: Cost
        levels: int = Field(alias="greys")
        added: float = 0.5

    def after(**fields):
        cost = Cost(estimate=Estimate(cpu_seconds=9))
        return After(output="/out", tasks=1, cost=cost, warnings=("Reworded.",), **fields)

    before = Before(output="/out", tasks=1, cost=Cost(estimate=Estimate()), greys=8)
    assert before.key == after(levels=8).key
    assert before.key not in (after(levels=9).key, after(levels=8, added=1).key)
    assert after(levels=8).model_dump()["greys"] == 8


def keys_today(text):
    keys = []
    for number in range(len(json.loads(text)["stages"])):
        stage = api.Plan.model_validate_json(text).stage(number)
        keys.append(stage.model_copy(update={"stored_key": None}).key)
        text = text.replace(stage.key, keys[-1])
    return keys


def test_the_stages_that_the_release_stored_have_pinned_keys():
    assert keys_today(RELEASED_PLAN) == PINS["released demo"]


def defaults_under(annotation):
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        for name, field in annotation.model_fields.items():
            default = None if field.is_required() else field.get_default(call_default_factory=True)
            if default not in (None, (), {}, ""):
                yield f"{annotation.__name__}.{field.alias or name}", to_jsonable_python(default)
            yield from defaults_under(field.annotation)
    for part in get_args(annotation):
        yield from defaults_under(part)


def stage_defaults():
    for module in Path(rates.__file__).parent.glob("*/stages*"):
        importlib.import_module(f"teravox.{module.parent.name}.stages")
    ours = [one for one in KINDS.values() if one.__module__.startswith("teravox.")]
    return dict(sorted({k: v for one in ours for k, v in defaults_under(one)}.items()))


def test_no_default_of_a_stage_changes():
    """A key leaves defaults out, so a changed one would pass old bytes off as new.

    Add the default of a new field to the pins, and follow a renamed class. Never edit a value.
    """
    assert stage_defaults() == PINS["defaults"]


@pytest.mark.parametrize("slowness", [1, 7])
def test_the_demo_is_planned_with_pinned_keys_at_any_rates(demo_input, monkeypatch, slowness):
    for name, rate in list(vars(rates).items()):
        if name.isupper() and not isinstance(rate, dict):
            monkeypatch.setattr(rates, name, rate * slowness)
    plan = api.plan(demo_input, "4GB")
    text = re.sub(
        r'(?<=fingerprint":")[^"]+',
        lambda found: re.sub(r"\w+", "unchanged", found[0]),
        plan.model_dump_json().replace(str(demo_input), "/demo"),
    )
    assert keys_today(text) == PINS["demo"]
    assert plan.teravox_version == teravox("--version").stdout.split()[1]


@pytest.fixture(scope="module")
def demo_input(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo")
    assert teravox("demo", folder, "--only-input").returncode == 0
    return folder
