import json
import os
import signal
import socket
import threading
from contextlib import closing
from datetime import UTC, datetime
from typing import Annotated, Any

import typer

from teravox import urls
from teravox_orchestrator.commands.options import QueueUrl
from teravox_orchestrator.queues import open_queue
from teravox_orchestrator.workers.loop import LEASE_SECONDS, Worker
from teravox_orchestrator.workers.task_process import TaskProcess


def command(
    queue: QueueUrl,
    exit_when_idle: Annotated[
        bool, typer.Option("--exit-when-idle", help="Exit once the queue is empty.")
    ] = False,
    lease_seconds: Annotated[
        int, typer.Option(min=1, max=43200, help="How soon a dead worker's task comes back.")
    ] = LEASE_SECONDS,
    threads: Annotated[int, typer.Option(min=1, help="Cores that share one task.")] = 1,
    allow: Annotated[
        list[str] | None,
        typer.Option(
            envvar="TERAVOX_ALLOW", help="Only run plans under this location; repeatable."
        ),
    ] = None,
) -> None:
    """Work a queue, logging JSON lines. SIGTERM hands the task back and exits."""
    stop = threading.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        # From a thread, as the interrupted code may hold the event's lock.
        signal.signal(number, lambda *_: threading.Thread(target=stop.set).start())
    allowed = tuple(urls.absolute(location) for location in allow or ())
    with closing(TaskProcess(threads)) as runner:
        worker = Worker(open_queue(queue), runner, _log, lease_seconds, allowed, stop)
        _log({"event": "started", "queue": worker.queue.url})
        worker.work(exit_when_idle)
    _log({"event": "stopped"})


def _log(entry: dict[str, Any]) -> None:
    now = datetime.now(UTC).isoformat(timespec="milliseconds")
    line = json.dumps({"time": now, "worker": f"{socket.gethostname()}:{os.getpid()}", **entry})
    print(f"{line}\n", end="", flush=True)
