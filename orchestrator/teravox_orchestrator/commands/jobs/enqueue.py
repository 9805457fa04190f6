import shlex

from teravox import urls
from teravox_orchestrator import api
from teravox_orchestrator.commands.options import JobFile, Memory, QueueUrl, Yes
from teravox_orchestrator.commands.progress import announcer, exit_with_outcome, print_outcome


def command(job: JobFile, queue: QueueUrl, memory: Memory = None, yes: Yes = False) -> None:
    """Check a job, put it on a queue and return. Workers have 16 GB unless --memory is given."""
    status = api.enqueue(job, queue, memory, announcer(yes))
    if status.stopped:  # by a worker that was waiting
        exit_with_outcome(status, job)
    if status.state != "running":
        print("Nothing has changed since this job was done.")
        print_outcome(status, job)
        return
    tasks = sum(stage.tasks for stage in status.stages)
    print(f"Submitted {len(status.stages)} stages, about {tasks:,} tasks, to {status.queue}.")
    if urls.is_local(status.output) and urls.scheme(queue) == "sqs":
        print(f"The output is a folder, so every worker must see {status.output}.")
    print(f"To follow it from any machine: teravox status {shlex.quote(status.output)} --watch")
