"""What a stage has done. Receipts lie under its key, so they outlive the run that earned them.

begun.json             how many tasks there are
<page>/<index>         a task is done; one listing returns a page
failures/<index>       a task failed alone
summary.json           the stage is done
"""

import time
from collections.abc import Iterator

from teravox import storage, urls
from teravox.frozen import Frozen
from teravox.summary import Summary
from teravox_orchestrator.runs.state import read_optional

PAGE = 1000
"""What S3 lists in one request."""


class StageStart(Frozen):
    tasks: int
    at: float
    done_before: int
    """By earlier runs, which must not count towards the pace of this one."""


class TaskReceipt(Frozen):
    seconds: float = 0.0
    cpu_seconds: float = 0.0
    peak_bytes: int = 0
    requests: int = 0
    read_bytes: int = 0
    written_bytes: int = 0


class Failure(Frozen):
    cause: str


class Receipts:
    def __init__(self, output: str, key: str) -> None:
        self.folder = f"{output}/work/receipts/{key}"
        self.summary_url = f"{self.folder}/summary.json"

    def begun(self) -> StageStart | None:
        return read_optional(f"{self.folder}/begun.json", StageStart)

    def begin(self, tasks: int) -> list[int]:
        """Open the stage, and return the tasks that are left."""
        if (before := self.begun()) and before.tasks != tasks:
            self.delete()  # The work is cut another way, so an index means something else.
        missing = list(self.all_missing(tasks))
        begun = StageStart(tasks=tasks, at=time.time(), done_before=tasks - len(missing))
        storage.write_model(f"{self.folder}/begun.json", begun)
        return missing

    def receipt(self, index: int) -> TaskReceipt | None:
        return read_optional(self._url(index), TaskReceipt)

    def mark_done(self, index: int, receipt: TaskReceipt) -> None:
        storage.write_model(self._url(index), receipt)

    def missing(self, tasks: int, page: int) -> list[int]:
        done = {urls.name(entry.url) for entry in storage.list_folder(f"{self.folder}/{page}")}
        indices = range(page * PAGE, min(tasks, (page + 1) * PAGE))
        return [index for index in indices if str(index) not in done]

    def all_missing(self, tasks: int, first_page: int = 0) -> Iterator[int]:
        for page in range(first_page, -(-tasks // PAGE)):
            yield from self.missing(tasks, page)

    def fail(self, index: int, cause: str) -> None:
        """Let the stage go on without a task, until the next run."""
        storage.write_model(f"{self.folder}/failures/{index}", Failure(cause=cause))
        self.mark_done(index, TaskReceipt())

    def failures(self) -> dict[int, str]:
        found = [entry.url for entry in storage.list_folder(f"{self.folder}/failures")]
        return {int(urls.name(url)): storage.read_model(url, Failure).cause for url in found}

    def reopen(self, index: int) -> None:
        for url in (self.summary_url, self._url(index), f"{self.folder}/failures/{index}"):
            storage.remove_file(url)

    def summary(self) -> Summary | None:
        return read_optional(self.summary_url, Summary)

    def mark_complete(self, summary: Summary) -> None:
        storage.write_model(self.summary_url, summary)

    def delete(self) -> None:
        storage.remove_file(self.summary_url)
        storage.remove(self.folder)

    def _url(self, index: int) -> str:
        return f"{self.folder}/{index // PAGE}/{index}"
