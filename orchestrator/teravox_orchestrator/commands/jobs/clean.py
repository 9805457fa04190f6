from teravox_orchestrator import api
from teravox_orchestrator.commands.options import JobOrOutput
from teravox_orchestrator.resources import format_bytes


def command(job: JobOrOutput) -> None:
    """Delete the intermediates of a run that has ended. Results and transforms stay."""
    print(f"Deleted {format_bytes(api.clean(job))} of intermediates.")
