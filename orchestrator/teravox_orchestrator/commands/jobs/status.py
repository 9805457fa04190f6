import shlex
import time
from typing import Annotated

import typer
from rich.console import Console

from teravox import urls
from teravox_orchestrator.commands.options import AsJson, JobOrOutput
from teravox_orchestrator.commands.progress import follow, print_outcome, render
from teravox_orchestrator.jobs.job import output_of
from teravox_orchestrator.runs.status import Follower
from teravox_orchestrator.workers.local import is_abandoned


def command(
    job: JobOrOutput,
    watch: Annotated[
        bool, typer.Option("--watch", help="Follow the run, and exit with its status.")
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Show how far a run is, and why it failed."""
    output = output_of(job)
    status = Follower(output).status()
    abandoned = status.state == "running" and status.queue is None and is_abandoned(output)
    if watch and not abandoned:
        status = follow(output, lambda: time.sleep(0.5 if urls.is_local(output) else 3))
    elif not as_json:
        Console().print(render(status))
    if as_json:
        print(status.model_dump_json(indent=1))
    elif abandoned:
        print("Nothing is working on it. teravox run goes on from here.")
    else:
        print_outcome(status, shlex.quote(job))
    if watch:
        raise typer.Exit(status.exit_status or int(abandoned))
