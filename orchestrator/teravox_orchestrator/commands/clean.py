from teravox_orchestrator.job import output_of
from teravox_orchestrator.memory import format_bytes
from teravox_orchestrator.options import JobOrOutput
from teravox_orchestrator.runs import clean


def command(job: JobOrOutput) -> None:
    """Delete the intermediates of a run that has ended. Results and transforms stay."""
    print(f"Deleted {format_bytes(clean(output_of(job)))} of intermediates.")
