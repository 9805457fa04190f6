from teravox_orchestrator.commands.options import JobOrOutput
from teravox_orchestrator.jobs.job import output_of
from teravox_orchestrator.runs.control import cancel


def command(job: JobOrOutput) -> None:
    """Stop a run. What is done is kept, and teravox retry goes on from there."""
    print("Cancelled." if cancel(output_of(job)) else "The run had already ended.")
