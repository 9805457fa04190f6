"""Ways for a test to run a job: in this process, or through the real command."""

import hashlib
import json
import re
import subprocess
import sys
import tempfile
from pathlib import Path

from teravox import storage
from teravox_orchestrator import api
from teravox_orchestrator.queues import open_queue
from teravox_orchestrator.runs.control import is_up_to_date, submit
from teravox_orchestrator.runs.state import RunState
from teravox_orchestrator.workers.loop import Worker
from teravox_orchestrator.workers.requests import TaskResult, perform, read_plan

COMMAND = [sys.executable, "-m", "teravox_orchestrator"]


class InProcess:
    """Runs stage code here. An error reaches the test, unless its task may fail alone."""

    def call(self, request, is_wanted):
        try:
            return perform(request)
        except Exception as error:
            if (
                request.method == "run"
                and read_plan(request.plan).stages[request.stage].fails_alone
            ):
                return TaskResult(error=str(error), refused=True)
            raise _Raised from error


class _Raised(Exception):
    """Carries an error past the worker, which would otherwise try again."""


def run_plan(plan, log=lambda entry: None):
    if is_up_to_date(plan):
        return
    with tempfile.TemporaryDirectory() as folder:
        queue = open_queue(f"fq://{folder}")
        run = submit(plan, queue, persistent=False)
        worker = Worker(queue, InProcess(), log, idle_seconds=0)
        while RunState(plan.output).final_state(run.token) is None:
            lease = queue.receive(600, 40)
            assert lease, "the run lost its step"
            try:
                worker.handle(lease)
            except _Raised as raised:
                raise raised.__cause__ from None
            assert not queue.count_dead_letters(), [
                p.read_text() for p in Path(folder).glob("dead/*")
            ]


def run_job(job, memory="2GB", log=lambda entry: None):
    """Run a job file through the engine in this process, and return its `result.json`.

    `log` is given the worker's entries, which say what ran.
    """
    plan = api.plan(job, memory)
    run_plan(plan, log)
    return json.loads(storage.read(f"{plan.output}/result.json"))


def stored_stages(output):
    plan = RunState(str(output)).last_plan()
    return [plan.stage(number) for number in range(len(plan.stages))]


def run_stages(stages):
    """Run stages with no engine, each after a trip through JSON, and return their summaries."""
    summaries = []
    for planned in stages:
        stage = type(planned).model_validate_json(planned.model_dump_json())
        for index in range(stage.begin()):
            stage.run(index)
        summary = stage.finish()
        summaries.append(summary.model_copy(update={"warnings": stage.warnings + summary.warnings}))
    return summaries


def teravox(*arguments, **options):
    """The real command, to its end, with its output captured as text."""
    command = [*COMMAND, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, check=False, **options)


def stages_run(folder):
    """The stage of each task that `teravox run` has done for the job in a folder."""
    log = folder / "out" / "work" / "log.jsonl"
    lines = log.read_text().split("\n")[:-1] if log.exists() else []
    return [entry["stage"] for entry in map(json.loads, lines) if entry["event"] == "task"]


def digests(folder):
    """The hash of every file under a folder or URL, by its relative name."""
    folder = str(folder)
    if "://" in folder:
        found = [entry.url for entry in storage.walk(folder)]
    else:  # with the half-written files that the storage hides
        found = [str(path) for path in Path(folder).rglob("*") if path.is_file()]
    return {url[len(folder) + 1 :]: hashlib.sha256(storage.read(url)).hexdigest() for url in found}


def result_digests(folder):
    """`digests` without the scale keys' tags, which cover the input's path and time."""
    found = {}
    for name, digest in digests(folder).items():
        if Path(name).name == "info":
            info = re.sub(rb'(?<=\d)-[0-9a-f]{8}(?=")', b"", storage.read(f"{folder}/{name}"))
            digest = hashlib.sha256(info).hexdigest()
        plain = re.sub(r"(?<=\d)-[0-9a-f]{8}(?=/)", "", name)
        assert plain not in found, f"{name} lies beside a shard of another run"
        found[plain] = digest
    return found


def read_precomputed(precomputed, position=(...,)):
    """Voxels (x, y, z), as tensorstore reads them."""
    import tensorstore

    spec = {"driver": "neuroglancer_precomputed", "kvstore": f"file://{precomputed}/"}
    return tensorstore.open(spec).result()[(*position, 0)].read().result()


def voxel_in(precomputed, position):
    return read_precomputed(precomputed, position).item()
