import shlex

from teravox import urls
from teravox_orchestrator.commands.options import JobFile, Memory, QueueUrl
from teravox_orchestrator.commands.progress import print_outcome
from teravox_orchestrator.jobs.job import load_job
from teravox_orchestrator.jobs.planner import runnable_plan
from teravox_orchestrator.queues import open_queue
from teravox_orchestrator.runs.control import is_up_to_date, submit
from teravox_orchestrator.runs.status import Follower
from teravox_orchestrator.workers.memory import CLOUD_BYTES


def command(job: JobFile, queue: QueueUrl, memory: Memory = None) -> None:
    """Check a job, put it on a queue and return. Workers have 16 GB unless --memory is given."""
    opened = open_queue(queue)
    plan = runnable_plan(load_job(job), memory, CLOUD_BYTES)
    if is_up_to_date(plan):
        print("Nothing has changed since this job was done.")
        print_outcome(Follower(plan.output).status(), shlex.quote(job))
        return
    submit(plan, opened)
    tasks = sum(stage.estimate.tasks for stage in plan.stages)
    print(f"Submitted {len(plan.stages)} stages, about {tasks:,} tasks, to {opened.url}.")
    if urls.is_local(plan.output) and opened.url.startswith("sqs://"):
        print(f"The output is a folder, so every worker must see {plan.output}.")
    print(f"To follow it from any machine: teravox status {shlex.quote(plan.output)} --watch")
