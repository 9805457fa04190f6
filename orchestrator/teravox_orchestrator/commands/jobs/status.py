from typing import Annotated

import typer
from rich.console import Console

from teravox_orchestrator import api
from teravox_orchestrator.commands.options import AsJson, JobOrOutput
from teravox_orchestrator.commands.progress import (
    print_outcome,
    print_verdict,
    render,
    shown_progress,
)
from teravox_orchestrator.workers.local import is_abandoned
from teravox_orchestrator.workers.memory import recorded_shortage


def command(
    job: JobOrOutput,
    watch: Annotated[
        bool, typer.Option("--watch", help="Follow the run, and exit with its status.")
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Show how far a run is, what its checks found, and why it failed."""
    status = api.status(job)
    shortage = recorded_shortage(status.output)
    if shortage and watch:
        Console(stderr=True).out(f"Warning: {shortage}", style="yellow", highlight=False)
    elif shortage:
        status = status.model_copy(update={"warnings": (*status.warnings, shortage)})
    if watch:
        with shown_progress() as progress:
            status = api.follow(job, progress)
    elif not as_json:
        Console().print(render(status))
    abandoned = is_abandoned(status.output)
    if as_json:
        print(status.model_dump_json(indent=1))
    elif abandoned:
        print("Nothing is working on it. teravox run goes on from here.")
        print_verdict(status)
    else:
        print_outcome(status, job)
    if watch:
        raise typer.Exit(status.exit_status or int(abandoned))
