"""A slide's folder in `public/`, which stays until a whole new one can take its place."""

import hashlib
import json
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from teravox import urls
from teravox.errors import DamagedError
from teravox.frozen import Frozen
from teravox.slides.records import SlideRecord
from teravox.stage import SCRATCH, Stage
from teravox.storage import journal, parts
from teravox.storage.checksums import Checksum
from teravox.storage.parts import PartRecord
from teravox.storage.switch import switch


class FolderDetails(Frozen):
    slide: SlideRecord
    notes: tuple[str, ...] = ()


def input_hash(*inputs: Any) -> str:
    return hashlib.sha256(json.dumps(inputs).encode()).hexdigest()[:16]


@dataclass
class Scratch(journal.Journal):
    """A folder that is filled before it is published. As a journal, it lists what it is given."""

    url: str
    outer: journal.Journal = field(default_factory=journal.current)
    files: dict[str, Checksum] = field(default_factory=dict)

    def opened(self, url: str) -> None:
        self.outer.opened(url)

    def expected(self, url: str, found: Checksum | None = None) -> Checksum | None:
        return self.outer.expected(url, found)

    def damaged(self, error: DamagedError) -> None:
        self.outer.damaged(error)

    def wrote(self, url: str, checksum: Checksum) -> None:
        if url.startswith(f"{self.url}/"):
            self.files[url.removeprefix(f"{self.url}/")] = checksum


@dataclass(frozen=True)
class SlideFolder:
    stage: Stage
    part: str
    """Its path in the output."""

    @property
    def url(self) -> str:
        return f"{self.stage.output}/{self.part}"

    def published(self) -> PartRecord | None:
        """Return the record of what was put there whole, whatever it was made from."""
        record = parts.record_of(self.stage.output, self.part)
        return record if record and record.details and not record.pending else None

    def is_intact(self, record: PartRecord) -> bool:
        listed = parts.files_in(self.stage.output, self.part)
        return not parts.faults(self.stage.output, record.files, listed)

    def current(self, recipe: str) -> PartRecord | None:
        """Return the record, if the folder is whole and was made from these inputs."""
        record = self.published()
        return record if record and record.authors == (recipe,) and self.is_intact(record) else None

    @contextmanager
    def scratch(self) -> Iterator[Scratch]:
        """Give an empty folder: on the output's disk if it has one, so that files can be moved."""
        near = f"{self.stage.folder}/{SCRATCH}" if urls.is_local(self.url) else None
        if near:
            parts.require_way(self.stage.output, near.removeprefix(f"{self.stage.output}/"))
            os.makedirs(near, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix="teravox-", dir=near) as folder:
            yield Scratch(folder)

    def replace(self, scratch: Scratch, record: PartRecord) -> None:
        """Publish the files of `scratch`, beside those that `record` lists as being in place."""
        files = {f"{self.part}/{name}": scratch.files[name] for name in sorted(scratch.files)}
        sources = {f"{self.part}/{name}": f"{scratch.url}/{name}" for name in scratch.files}
        new = record.model_copy(update={"files": record.files | files})
        if new == record:
            parts.write_record(self.stage.output, new)  # so that the task's receipt lists it
        else:
            switch(self.stage.output, [new], sources, move=urls.is_local(self.url))

    def new_record(self, recipe: str, details: FolderDetails) -> PartRecord:
        return PartRecord(
            path=self.part, authors=(recipe,), details=details.model_dump(mode="json")
        )

    def take_down(self) -> None:
        if parts.record_of(self.stage.output, self.part):
            switch(self.stage.output, [PartRecord(path=self.part)], {})
