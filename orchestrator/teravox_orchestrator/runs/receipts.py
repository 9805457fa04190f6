"""What a stage has done. Receipts lie under its key, so they outlive the run that earned them.

begun.json             how many tasks there are, and what `begin` wrote
<page>/<index>         a task is done, and what it wrote; one listing returns a page
failures/<index>       a task failed alone
summary.json           what `finish` returned
manifest.json          the stage is done, and all that it wrote

A record that is damaged counts as absent, so its work is done again.
"""

import time
from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Literal

from teravox import storage, urls
from teravox.frozen import Frozen
from teravox.parallel import in_threads
from teravox.storage.checksums import Checksum
from teravox_orchestrator.runs.state import read_intact

PAGE = 1000
"""What S3 lists in one request."""
BEGIN, FINISH = -1, -2
"""In place of a task's index."""

Objects = dict[str, Checksum]
"""By their paths, relative to the output."""


class StageStart(Frozen):
    tasks: int
    at: float
    done_before: int
    """By earlier runs, which must not count towards the pace of this one."""
    objects: Objects | None = None
    """The first release listed none."""


class TaskReceipt(Frozen):
    seconds: float = 0.0
    cpu_seconds: float = 0.0
    peak_bytes: int = 0
    requests: int = 0
    read_bytes: int = 0
    written_bytes: int = 0
    objects: Objects = {}


class Manifest(Frozen):
    format_version: Literal[1] = 1
    tasks: int
    written: dict[int, Objects]
    """By each task that is done, in order, from `BEGIN` to `FINISH`."""
    shown: tuple[str, ...] = ()
    """The summary and its figures, which the report needs."""

    @cached_property
    def objects(self) -> Objects:
        return {path: one for objects in self.written.values() for path, one in objects.items()}

    def writers(self) -> dict[str, int]:
        return {path: task for task, objects in self.written.items() for path in objects}


class Failure(Frozen):
    cause: str


class Receipts:
    def __init__(self, output: str, key: str) -> None:
        self.folder = f"{output}/work/receipts/{key}"
        self.summary_url = f"{self.folder}/summary.json"
        self.manifest_url = f"{self.folder}/manifest.json"

    def begun(self) -> StageStart | None:
        return read_intact(f"{self.folder}/begun.json", StageStart)

    def begin(self, tasks: int, objects: Objects | None = None) -> list[int]:
        """Open the stage, and return the tasks that are left."""
        if (before := self.begun()) and before.tasks != tasks:
            self.delete()  # The work is cut another way, so an index means something else.
        missing = list(self.all_missing(tasks))
        objects = ((before and before.objects) or {}) | (objects or {})
        self.write_begun(tasks, objects, tasks - len(missing))
        return missing

    def write_begun(self, tasks: int, objects: Objects, done: int = 0) -> None:
        begun = StageStart(tasks=tasks, at=time.time(), done_before=done, objects=objects)
        storage.write_model(f"{self.folder}/begun.json", begun)

    def receipt(self, index: int) -> TaskReceipt | None:
        return read_intact(self.url(index), TaskReceipt)

    def mark_done(self, index: int, receipt: TaskReceipt) -> None:
        storage.write_model(self.url(index), receipt)

    def missing(self, tasks: int, page: int) -> list[int]:
        done = {urls.name(entry.url) for entry in storage.list_folder(f"{self.folder}/{page}")}
        indices = range(page * PAGE, min(tasks, (page + 1) * PAGE))
        return [index for index in indices if str(index) not in done]

    def all_missing(self, tasks: int, first_page: int = 0) -> Iterator[int]:
        for page in range(first_page, -(-tasks // PAGE)):
            yield from self.missing(tasks, page)

    def fail(self, index: int, cause: str) -> None:
        """Let the stage go on without a task, until the next run."""
        if self.receipt(index) is None:  # or a duplicate has got through meanwhile
            storage.write_model(f"{self.folder}/failures/{index}", Failure(cause=cause))
            self.mark_done(index, TaskReceipt())

    def failures(self) -> dict[int, str]:
        found = [entry.url for entry in storage.list_folder(f"{self.folder}/failures")]
        unknown = Failure(cause="A task failed, and the record of why is damaged.")
        return {int(urls.name(url)): (read_intact(url, Failure) or unknown).cause for url in found}

    def manifest(self) -> Manifest | None:
        return read_intact(self.manifest_url, Manifest)

    def gathered(self) -> Manifest | None:
        """Read every receipt, for what the stage has written so far."""
        begun = self.begun()
        if begun is None or begun.objects is None:
            return None
        done = sorted({*range(begun.tasks)} - {*self.all_missing(begun.tasks)})
        receipts = in_threads(self.receipt, done, storage.transfer_threads(self.folder))
        written = {index: one.objects for index, one in zip(done, receipts, strict=True) if one}
        return Manifest(tasks=begun.tasks, written={BEGIN: begun.objects, **written})

    def reopen(self, indices: Iterable[int]) -> None:
        storage.remove_file(self.manifest_url)
        failed = self.failures()
        gone = [self.url(index) for index in indices]
        gone += [f"{self.folder}/failures/{index}" for index in failed]
        list(in_threads(storage.remove_file, gone, storage.transfer_threads(self.folder)))

    def delete(self) -> None:
        storage.remove_file(self.manifest_url)
        storage.remove(self.folder)

    def url(self, index: int) -> str:
        return f"{self.folder}/{index // PAGE}/{index}"
