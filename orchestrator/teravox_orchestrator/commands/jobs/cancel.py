from teravox_orchestrator import api
from teravox_orchestrator.commands.options import JobOrOutput


def command(job: JobOrOutput) -> None:
    """Stop a run. What is done is kept, and teravox retry goes on from there."""
    print("Cancelled." if api.cancel(job) else "The run had already ended.")
