from teravox_orchestrator.commands.options import JobOrOutput
from teravox_orchestrator.jobs.job import output_of
from teravox_orchestrator.runs.control import clean
from teravox_orchestrator.workers.memory import format_bytes


def command(job: JobOrOutput) -> None:
    """Delete the intermediates of a run that has ended. Results and transforms stay."""
    print(f"Deleted {format_bytes(clean(output_of(job)))} of intermediates.")
