"""Stages that do next to nothing, and misbehave on request, for testing the engine alone."""

import os
import signal
import subprocess
import time
from contextlib import contextmanager
from pathlib import Path
from typing import ClassVar

from teravox import figures, storage
from teravox.checks import Check
from teravox.errors import InputError
from teravox.stage import Draft, Estimate, Stage
from teravox.summary import Summary
from teravox_orchestrator.jobs.plan import Plan
from teravox_orchestrator.jobs.planner import with_report
from tests.support.jobs import COMMAND

_SEARCHED = filter(None, [str(Path(__file__).parents[2]), os.environ.get("PYTHONPATH")])
ENVIRONMENT = {"TERAVOX_STAGE_MODULES": __name__, "PYTHONPATH": os.pathsep.join(_SEARCHED)}


class Powers(Stage):
    kind: ClassVar[str] = "toy.powers"

    tasks: int
    exponent: int = 2
    script: str = ""
    """A folder in which the file `<index>` lists what that task does on each of its starts."""

    def estimate(self):
        return Estimate(tasks=self.tasks)

    def run(self, index):
        if self.script:
            _act(Path(self.script), index)
        storage.write_json(f"{self.folder}/{index}", index**self.exponent)


class Independent(Powers):
    kind: ClassVar[str] = "toy.independent"
    fails_alone: ClassVar[bool] = True


class Checked(Powers):
    kind: ClassVar[str] = "toy.checked"

    def finish(self):
        powers = [storage.read_json(f"{self.folder}/{index}") for index in range(self.tasks)]
        curve = figures.plot_svg({"power": (range(self.tasks), powers)}, "index", "power")
        storage.write(f"{self.folder}/the powers.svg", curve)
        finding = f"The largest power in {self.folder}/{self.tasks - 1} is {max(powers)}."
        check = Check.at_most("size", max(powers), 10, "", finding, "Lower the exponent.")
        return Summary(checks=(check.showing("the powers.svg", "Every power"),))


class Sums(Stage):
    kind: ClassVar[str] = "toy.sums"

    source: str
    tasks: int
    offset: int = 0
    path: str = "sums"

    @property
    def publishes(self):
        return (self.path,)

    def estimate(self):
        return Estimate(tasks=self.tasks)

    def run(self, index):
        if storage.exists(f"{self.source}/{index}"):
            value = storage.read_json(f"{self.source}/{index}") + self.offset
            storage.write_json(self.public(f"{self.path}/{index}"), value)

    def finish(self):
        total = sum(
            storage.read_json(one.url)
            for one in storage.walk(self.public(self.path))
            if not one.url.endswith("info")
        )
        storage.write_json(self.public(f"{self.path}/info"), total)
        return Summary(result={"total": total})


def _act(script, index):
    with open(script / f"{index}.starts", "a") as file:
        file.write(f"{os.getpid()}\n")
    actions = (script / str(index)).read_text().split() if (script / str(index)).exists() else []
    action = [*actions, *["succeed"] * 99][starts(script, index) - 1]
    if action == "raise":
        raise RuntimeError("the detector is on fire")
    if action == "refuse":
        raise InputError(f"slide {index} is cut off")
    if action == "crash":
        os.kill(os.getpid(), signal.SIGKILL)
    if action == "hang":
        child = subprocess.Popen(["sleep", "600"])
        (script / "child").write_text(str(child.pid))
        child.wait()
    while action == "spin" and not (script / "go").exists():
        pass
    while action == "wait" and not (script / "go").exists():
        time.sleep(0.05)


def starts(script, index):
    path = Path(script, f"{index}.starts")
    return len(path.read_text().split()) if path.exists() else 0


def toy_plan(output, tasks=4, first=Powers, offset=0, path="sums", strict=False, **fields):
    draft = Draft(str(output), 10**9)
    powers = draft.add(first(output=draft.output, tasks=tasks, **fields))
    draft.add(
        Sums(output=draft.output, source=powers.folder, tasks=tasks, offset=offset, path=path)
    )
    return Plan.of(with_report(draft, strict=strict), strict)


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.05)
    return found


@contextmanager
def started(*arguments, log=os.devnull, **environment):
    """The real command in the background, with these stages known to it."""
    with open(log, "ab") as output:
        child = subprocess.Popen(
            [*COMMAND, *map(str, arguments)],
            env=os.environ | ENVIRONMENT | environment,
            stdout=output,
        )
    try:
        yield child
    finally:
        child.kill()
        child.wait()
