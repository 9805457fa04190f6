import importlib
import os
import sys
import tempfile
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from teravox.errors import InputError
from teravox_orchestrator.commands.jobs import run
from teravox_orchestrator.commands.options import Memory, Workers
from teravox_orchestrator.commands.targets import require_safe


class Kind(StrEnum):
    MOSAIC = "mosaic"
    DARKFIELD = "darkfield"
    SLIDES = "slides"
    SECTIONS = "sections"


def command(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A new or empty folder.")],
    kind: Annotated[Kind, typer.Option(case_sensitive=False)] = Kind.MOSAIC,
    workers: Workers = None,
    memory: Memory = None,
    only_input: Annotated[
        bool, typer.Option("--only-input", help="Write the input and the job, and stop.")
    ] = False,
) -> None:
    """Simulate some data, write DIR/job.toml, and run it into DIR/out."""
    _simulate(folder, kind)
    if only_input:
        return
    run.command(str(folder / "job.toml"), workers, memory)
    if kind in (Kind.SLIDES, Kind.SECTIONS):
        from teravox_orchestrator.commands.portal.portal import open_demo

        open_demo(folder)


def _simulate(folder: Path, kind: Kind) -> None:
    """Once only, so that a second call resumes and keeps any edit of the job."""
    mark = folder / ".teravox-demo"
    found = mark.read_text().split() if mark.is_file() else []
    if folder.exists() and found[:1] != [kind] and (folder.is_file() or any(folder.iterdir())):
        raise InputError(f"{folder} already holds other files. Give the demo a new folder.")
    if "written" in found and (folder / "job.toml").exists():
        return
    require_safe(str(folder.absolute()))
    print(f"Simulating the input in {folder} …", file=sys.stderr)
    folder.mkdir(parents=True, exist_ok=True)
    mark.write_text(f"{kind}\n")
    field = "simulation" if kind is Kind.MOSAIC else kind
    with tempfile.TemporaryDirectory(prefix=".teravox-demo-", dir=folder) as scratch:
        made = Path(scratch).absolute()
        importlib.import_module(f"teravox.{field}.demo").write_demo(made)
        for file in [path for path in made.rglob("*") if path.is_file()]:
            target = folder / file.relative_to(made)
            if not os.path.lexists(target):  # The user may have edited or added it since.
                target.parent.mkdir(parents=True, exist_ok=True)
                file.rename(target)
    mark.write_text(f"{kind} written\n")
