from typing import Annotated

import typer

from teravox_orchestrator import api
from teravox_orchestrator.commands.options import JobOrOutput
from teravox_orchestrator.commands.progress import announcer, exit_with_outcome, shown_progress


def command(
    job: JobOrOutput,
    queue: Annotated[str | None, typer.Option(help="By default, the run's own.")] = None,
) -> None:
    """Take up a failed, cancelled or stalled run again, or repair a result, with the same plan."""
    before = api.status(job)
    with shown_progress() as progress:
        status = api.retry(job, queue, progress, announcer(yes=True))
    if status == before and status.state == "done":
        print("The job is done; there is nothing to retry.")
    elif status.queue:
        print(f"Submitted what is left to {status.queue}.")
    else:
        exit_with_outcome(status, job)
