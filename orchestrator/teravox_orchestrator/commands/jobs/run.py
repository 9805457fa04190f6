import shlex
import sys

import typer

from teravox_orchestrator.commands.options import JobFile, Memory, Workers
from teravox_orchestrator.commands.progress import print_outcome
from teravox_orchestrator.jobs.job import load_job
from teravox_orchestrator.jobs.planner import runnable_plan
from teravox_orchestrator.workers.local import run_here
from teravox_orchestrator.workers.memory import laptop_share_bytes


def command(job: JobFile, workers: Workers = None, memory: Memory = None) -> None:
    """Run a job on this machine. A second call resumes, or redoes what a change touches."""
    plan = runnable_plan(load_job(job), memory, laptop_share_bytes())
    try:
        status = run_here(plan, workers)
    except KeyboardInterrupt:
        print(f"Stopped. To go on from here: teravox run {shlex.quote(job)}", file=sys.stderr)
        raise
    print_outcome(status, shlex.quote(job))
    if status.exit_status:
        raise typer.Exit(status.exit_status)
