"""Stage code runs in a child of the worker, which lives from task to task.

The worker thus renews its lease while a library holds the GIL, stops a task at once, and is
still there to say so when one runs out of memory or crashes.
"""

import ctypes
import gc
import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import Connection

import psutil

from teravox.stage import WORKER_BYTES
from teravox_orchestrator.resources import ONE_THREAD, Usage, process_tree, usage_of
from teravox_orchestrator.workers.requests import TaskRequest, TaskResult, perform

_PR_SET_PDEATHSIG = 1
_MAX_KEPT_BYTES = WORKER_BYTES - 40 * 10**6
"""From one stage to the next, which leaves room for what that one imports."""


class _Child:
    def __init__(self, threads: int) -> None:
        self.scratch = tempfile.mkdtemp(prefix="teravox-worker-")
        ours, theirs = socket.socketpair()
        settings = ONE_THREAD | {"TERAVOX_THREADS": str(threads), "TMPDIR": self.scratch}
        with theirs:
            self.process = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__, str(theirs.fileno()), str(os.getpid())],
                env=os.environ | settings,
                stdin=subprocess.DEVNULL,
                stdout=2,  # the worker's own output is JSON lines
                pass_fds=[theirs.fileno()],
            )
        self.pipe = Connection(ours.detach())

    def holds_too_much(self) -> bool:
        return bool(psutil.Process(self.process.pid).memory_info().rss > _MAX_KEPT_BYTES)

    def end(self) -> int:
        if self.process.poll() is None:
            for process in process_tree(self.process.pid):
                with suppress(psutil.Error):
                    process.kill()
        status = -int(signal.SIGKILL)
        with suppress(subprocess.TimeoutExpired):  # A dead disk can hold even a killed process.
            status = self.process.wait(30)
        self.pipe.close()
        shutil.rmtree(self.scratch, ignore_errors=True)
        return status


class TaskProcess:
    def __init__(self, threads: int = 1) -> None:
        self._threads = threads
        self._child: _Child | None = None
        self._stage: tuple[str, int] | None = None

    def call(self, request: TaskRequest, is_wanted: Callable[[], bool]) -> TaskResult | None:
        child = self._child_for((request.plan, request.stage))
        try:
            child.pipe.send_bytes(request.model_dump_json().encode())
            while not child.pipe.poll(0.1):
                if not is_wanted():
                    self.close()
                    return None
            return TaskResult.model_validate_json(child.pipe.recv_bytes())
        except (EOFError, OSError):
            with suppress(subprocess.TimeoutExpired):
                child.process.wait(5)
            self._child = None
            return TaskResult(error=_exit_reason(child.end()))

    def usage(self) -> Usage:
        return usage_of(self._child.process.pid) if self._child else Usage(0, 0)

    def _child_for(self, stage: tuple[str, int]) -> _Child:
        # What one stage imported (ITK holds a gigabyte) must not count against the next.
        if self._child and (
            self._child.process.poll() is not None
            or (stage != self._stage and self._child.holds_too_much())
        ):
            self.close()
        self._child = self._child or _Child(self._threads)
        self._stage = stage
        return self._child

    def close(self) -> None:
        if self._child:
            self._child.end()
            self._child = None


def _exit_reason(status: int) -> str:
    if status == -signal.SIGKILL:
        return (
            "its process was killed, most likely for lack of memory. Submit with a lower --memory"
        )
    if status < 0:
        return f"its process crashed ({signal.strsignal(-status)})"
    return f"its process exited with status {status}"


def _die_with(parent: int) -> None:
    """Exit with the parent, or this would go on writing while the job runs with other settings."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(1)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _return_memory() -> None:
    if psutil.Process().memory_info().rss > WORKER_BYTES * 3 // 4:
        gc.collect()
        with suppress(AttributeError):  # glibc only
            ctypes.CDLL(None).malloc_trim(0)


def _serve(pipe: Connection, parent: int) -> None:
    # A terminal or a scheduler signals the whole group; the worker decides what then happens.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    _die_with(parent)
    with suppress(EOFError, ConnectionError):
        while True:
            request = TaskRequest.model_validate_json(pipe.recv_bytes())
            try:
                result = perform(request)
            except Exception as error:
                result = TaskResult.of_error(error)
            _return_memory()
            pipe.send_bytes(result.model_dump_json().encode())


if __name__ == "__main__":
    _serve(Connection(int(sys.argv[1])), int(sys.argv[2]))
