import shlex
import sys

from teravox_orchestrator import api
from teravox_orchestrator.commands.options import JobFile, Memory, Workers, Yes
from teravox_orchestrator.commands.progress import announcer, exit_with_outcome, shown_progress


def command(job: JobFile, workers: Workers = None, memory: Memory = None, yes: Yes = False) -> None:
    """Run a job on this machine. A second call resumes, or redoes what a change touches."""
    try:
        with shown_progress() as progress:
            status = api.run(job, memory, workers, progress, announcer(yes))
    except KeyboardInterrupt:
        print(f"Stopped. To go on from here: teravox run {shlex.quote(job)}", file=sys.stderr)
        raise
    exit_with_outcome(status, job)
