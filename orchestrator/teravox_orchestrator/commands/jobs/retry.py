import shlex
from typing import Annotated

import typer

from teravox_orchestrator.commands.options import JobOrOutput
from teravox_orchestrator.commands.progress import print_outcome
from teravox_orchestrator.jobs.job import output_of
from teravox_orchestrator.queues import open_queue
from teravox_orchestrator.runs.control import is_up_to_date, submit
from teravox_orchestrator.runs.state import Ledger
from teravox_orchestrator.workers.local import run_here


def command(
    job: JobOrOutput,
    queue: Annotated[str | None, typer.Option(help="By default, the run's own.")] = None,
) -> None:
    """Take up a failed, cancelled or stalled run again, with the same plan."""
    ledger = Ledger(output_of(job))
    run = ledger.required()
    plan = ledger.plan(run)
    if is_up_to_date(plan):
        print("The job is done; there is nothing to retry.")
    elif address := queue or run.queue:
        submit(plan, open_queue(address))
        print(f"Submitted what is left to {address}.")
    else:
        status = run_here(plan)
        print_outcome(status, shlex.quote(job))
        raise typer.Exit(status.exit_status)
