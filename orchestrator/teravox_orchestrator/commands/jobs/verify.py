import shlex
import sys
from typing import Annotated

import typer

from teravox_orchestrator import api
from teravox_orchestrator.commands.options import AsJson, JobOrOutput
from teravox_orchestrator.resources import format_bytes


def command(
    job: JobOrOutput,
    only_result: Annotated[bool, typer.Option("--only-result", help="Skip intermediates.")] = False,
    as_json: AsJson = False,
) -> None:
    """Read a stored result against its checksums, and name what is missing or damaged."""
    found = api.verify(job, intermediates=not only_result)
    if as_json:
        print(found.model_dump_json(indent=1))
    else:
        for path, fault in found.faults.items():
            print(f"{path} {fault}.")
        outcome = f"{len(found.faults):,} bad" if found.faults else "all intact"
        print(f"Checked {found.files:,} files, {format_bytes(found.read_bytes)}: {outcome}.")
        if found.unsummed:
            print(f"{found.unsummed:,} are from Teravox 0.1.0, so only their sizes are known.")
    if found.faults:
        cure = f"To remake them: teravox retry {shlex.quote(job)}"
        denied = "The output cannot be written from here. Verify again where it can, then retry."
        print(cure if found.is_noted else denied, file=sys.stderr)
        raise typer.Exit(1)
