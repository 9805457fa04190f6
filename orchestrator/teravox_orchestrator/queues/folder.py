"""`fq://`: task-queue's file queue, for one machine or a cluster with a shared disk."""

import json
import os
import re
import time
import uuid
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from taskqueue.file_queue_api import FileQueueAPI

from teravox import storage
from teravox.errors import InputError
from teravox_orchestrator.queues.messages import Message
from teravox_orchestrator.queues.protocol import Backlog, Lease

_FILE_NAME = re.compile(r"(\d+)--([0-9a-f-]{36})\.json")
_POLL_SECONDS = 0.05
_SWEEP_SECONDS = 60


class FolderQueue:
    def __init__(self, folder: str) -> None:
        self.url = f"fq://{folder}"
        try:
            self._files = FileQueueAPI(folder)
        except OSError as error:
            raise InputError(
                f"{self.url}: {error.strerror}. Give a folder that can be written."
            ) from None
        self._queue = Path(self._files.queue_path)
        self._dead = Path(folder, "dead")
        self._next_sweep = 0.0

    def send(self, messages: Iterable[Message], delay_seconds: int = 0) -> None:
        # The library's `insert` writes in place, where a worker can lease half a file.
        due = int(time.time()) + delay_seconds if delay_seconds else 0
        for message in messages:
            handle = str(uuid.uuid4())
            name = f"{due}--{handle}.json"
            staged = Path(self._files.path, name)
            staged.write_text(json.dumps(message.model_dump(mode="json") | {"id": handle}))
            Path(self._files.movement_path, handle).write_text(f"{name}\n")
            staged.rename(self._queue / name)

    def receive(self, lease_seconds: int, wait_seconds: float) -> Lease | None:
        start = time.monotonic()
        while (lease := self._lease(lease_seconds)) is None:
            waited = time.monotonic() - start
            if waited >= wait_seconds:
                return None
            time.sleep(min(_POLL_SECONDS + waited / 10, wait_seconds - waited))
        return lease

    def _lease(self, seconds: int) -> Lease | None:
        try:
            for fields in self._files.lease(_whole(seconds), 1):
                handle = fields.pop("id")
                if Path(self._files.movement_path, str(uuid.UUID(handle))).exists():
                    return Lease(json.dumps(fields), handle)
                self._dead_letter_foreign_files()
        except (ValueError, TypeError, KeyError, AttributeError):
            self._dead_letter_foreign_files()
        # A file that is not JSON raises nothing: the library leases it for ever, in silence.
        if time.monotonic() > self._next_sweep:
            self._dead_letter_foreign_files()
        return None

    def _dead_letter_foreign_files(self) -> None:
        """Move away the files at which the library would stop."""
        self._next_sweep = time.monotonic() + _SWEEP_SECONDS
        self._dead.mkdir(exist_ok=True)
        for path in self._queue.iterdir():
            with suppress(FileNotFoundError):
                named = _FILE_NAME.fullmatch(path.name)
                if not named or _fields(path).get("id") != named[2]:
                    path.rename(self._dead / path.name)

    def renew(self, lease: Lease, seconds: int) -> None:
        if Path(self._files.movement_path, lease.handle).exists():
            with suppress(FileNotFoundError):
                self._files.renew_lease(lease.handle, _whole(seconds))

    def delete(self, lease: Lease) -> None:
        self._files.delete(lease.handle)

    def dead_letter(self, lease: Lease, reason: str) -> None:
        letter = {"reason": reason, "body": lease.body}
        storage.write_json(f"{self._dead}/{lease.handle}.json", letter)
        self.delete(lease)

    def count_dead_letters(self) -> int:
        return len(storage.list_folder(str(self._dead)))

    def backlog(self) -> Backlog:
        now = time.time()
        names = [_FILE_NAME.fullmatch(name) for name in os.listdir(self._queue)]
        held = sum(int(named[1]) > now for named in names if named)
        return Backlog(len(names) - held, held)

    def holds_tasks(self) -> bool:
        try:
            return any(_fields(path).get("type") == "task" for path in self._queue.iterdir())
        except FileNotFoundError:  # renamed by a lease, so there is life
            return True

    def purge(self) -> None:
        self._files.purge()


def _whole(seconds: int) -> int:
    """Add the second that the library cuts off a lease by rounding the clock down."""
    return seconds + 1 if seconds else 0


def _fields(path: Path) -> dict[str, object]:
    try:
        fields = json.loads(path.read_bytes())
    except (ValueError, IsADirectoryError):
        return {}
    return fields if isinstance(fields, dict) else {}
