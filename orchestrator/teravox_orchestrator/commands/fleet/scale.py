import signal
import time
from typing import Annotated

import typer

from teravox import storage, urls
from teravox.errors import InputError
from teravox_orchestrator.commands.options import QueueUrl
from teravox_orchestrator.queues import open_queue
from teravox_orchestrator.resources import CLOUD_BYTES, core_count, parse_bytes, usable_bytes
from teravox_orchestrator.workers.scaling import Fleet, container_engine

_LOOK_SECONDS = 2
_OVERHEAD_BYTES = 2 * 10**9
"""The process that holds the lease, and elastix, which --memory does not bound."""


def command(
    queue: QueueUrl,
    image: Annotated[str, typer.Option(help="The worker image.")] = "teravox-worker",
    max_workers: Annotated[
        int | None, typer.Option(min=1, help="By default, what the cores and memory allow.")
    ] = None,
    memory: Annotated[
        str | None, typer.Option(help="What the jobs were enqueued with; by default 16GB.")
    ] = None,
    mount: Annotated[
        list[str] | None, typer.Option(help="A folder that jobs read or write; repeatable.")
    ] = None,
) -> None:
    """Keep as many worker containers on this host as the backlog asks for, until Ctrl-C."""
    memory_bytes = parse_bytes(memory) if memory else CLOUD_BYTES
    most = max_workers or max(1, min(core_count(), usable_bytes() // memory_bytes))
    folders = tuple(map(urls.absolute, mount or ()))
    for folder in folders:
        if not (urls.is_local(folder) and storage.is_folder(folder)):
            raise InputError(f"--mount {folder}: no such folder on this machine.")
    limit_bytes = memory_bytes + _OVERHEAD_BYTES
    fleet = Fleet(container_engine(), open_queue(queue), image, most, limit_bytes, folders)
    fleet.check()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    shown = None
    try:
        while True:
            if (count := fleet.adjust()) != shown:
                print(f"Workers: {(shown := count)}", flush=True)
            time.sleep(_LOOK_SECONDS)
    finally:
        fleet.stop()
