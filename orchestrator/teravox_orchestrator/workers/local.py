"""`teravox run`: a file queue and its workers, all on this machine."""

import fcntl
import json
import os
import shutil
import signal
import tempfile
import threading
from collections.abc import Iterator
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from contextlib import closing, contextmanager
from typing import Any

from teravox import urls
from teravox.errors import InputError
from teravox_orchestrator.jobs.plan import Plan
from teravox_orchestrator.queues import Queue, open_queue
from teravox_orchestrator.resources import core_count, usable_bytes
from teravox_orchestrator.runs.control import Announce, approved, submit
from teravox_orchestrator.runs.state import RunState
from teravox_orchestrator.runs.status import Follower, Progress, Status
from teravox_orchestrator.workers.loop import Worker
from teravox_orchestrator.workers.memory import require_memory
from teravox_orchestrator.workers.task_process import TaskProcess


def run_here(
    plan: Plan, workers: int | None, progress: Progress | None, announce: Announce | None = None
) -> Status:
    """Work the plan until it ends. With more cores than memory allows workers, they share."""
    previous = RunState(plan.output).current()
    if (audit := approved(plan, announce)) is None:
        return Follower(plan.output).status()
    require_memory(audit.stages)
    count = workers or max(1, min(core_count(), usable_bytes() // plan.memory_bytes))
    threads = 1 if workers else max(1, core_count() // count)
    stop = threading.Event()
    with (
        _own_queue(plan.output) as (queue, log_path),
        open(log_path, "a", buffering=1) as log_file,
        _sigterm_as_ctrl_c(),
        ThreadPoolExecutor(count) as pool,
    ):

        def log(entry: dict[str, Any]) -> None:
            log_file.write(json.dumps(entry) + "\n")

        def work() -> None:
            with closing(TaskProcess(threads)) as runner:
                Worker(queue, runner, log, stop=stop, poll_seconds=0.2).work()

        def pause() -> None:
            seconds = 0.25 if urls.is_local(plan.output) else 2
            for ended in wait(running, seconds, FIRST_EXCEPTION).done:
                ended.result()

        try:
            is_fresh = RunState(plan.output).current() == previous  # now that the lock is held
            submit(plan, queue, persistent=False, audit=audit if is_fresh else None)
            running = [pool.submit(work) for _ in range(count)]
            return Follower(plan.output).follow(pause, progress)
        finally:
            stop.set()


@contextmanager
def _own_queue(output: str) -> Iterator[tuple[Queue, str]]:
    """Open an empty queue and a log. Receipts say what is left, so no old lease is awaited."""
    work = f"{output}/work" if urls.is_local(output) else tempfile.mkdtemp(prefix="teravox-")
    try:
        os.makedirs(work, exist_ok=True)
    except OSError as error:
        raise InputError(f"{output}: {error.strerror}. Choose another output.") from None
    with open(f"{work}/lock", "w") as lock:
        if not _take(lock.fileno()):
            raise InputError(f"Another teravox run is working on {output}. Wait, or stop it.")
        shutil.rmtree(f"{work}/.queue", ignore_errors=True)
        try:
            yield open_queue(f"fq://{work}/.queue"), f"{work}/log.jsonl"
        finally:
            shutil.rmtree(f"{work}/.queue" if urls.is_local(output) else work, ignore_errors=True)


def _take(lock: int) -> bool:
    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except OSError:  # a cluster's file system with no locks
        return True
    return True


def is_abandoned(output: str) -> bool:
    """Say whether `teravox run` began on this output and is no longer there."""
    state = RunState(output)
    try:
        with open(f"{output}/work/lock") as lock:
            run = state.required()
            return run.queue is None and _take(lock.fileno()) and state.is_active(run.token)
    except OSError:
        return False


@contextmanager
def _sigterm_as_ctrl_c() -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)
