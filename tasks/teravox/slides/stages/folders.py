"""A folder of `public/` with one subfolder a slide, each kept until its inputs change."""

import hashlib
import json
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, Literal

from pydantic import ValidationError

from teravox import storage, urls
from teravox.frozen import Frozen
from teravox.slides.records import SlideRecord


class FolderRecord(Frozen):
    format_version: Literal[1] = 1
    recipe: str
    """The `input_hash` of all that the folder's content depends on."""
    slide: SlideRecord | None = None
    """Absent until the folder is whole."""
    notes: tuple[str, ...] = ()


def input_hash(*inputs: Any) -> str:
    return hashlib.sha256(json.dumps(inputs).encode()).hexdigest()[:16]


@dataclass(frozen=True)
class SlideFolders:
    output: str
    path: str
    marker: str
    """The file of each subfolder that is written last, and removed first."""

    def folder(self, name: str) -> str:
        return f"{self.output}/public/{self.path}/{name}"

    def current(self, name: str, recipe: str) -> FolderRecord | None:
        """Return the record, if the folder is complete and was made from these inputs."""
        record = self._read_record(name)
        if record is None or record.recipe != recipe or record.slide is None:
            return None
        return record if storage.exists(f"{self.folder(name)}/{self.marker}") else None

    def claim(self, name: str, recipe: str) -> None:
        """Clear what other inputs left. A duplicate of this task sees the claim and leaves it."""
        record = self._read_record(name)
        if record is None or record.recipe != recipe:
            self.delete(name)
            self.write_record(name, FolderRecord(recipe=recipe))

    def write_record(self, name: str, record: FolderRecord) -> None:
        storage.write_model(self._record_url(name), record)

    def delete(self, name: str) -> None:
        storage.remove_file(self._record_url(name))
        storage.remove_file(f"{self.folder(name)}/{self.marker}")
        storage.remove(self.folder(name))

    def keep_only(self, names: Collection[str]) -> None:
        for entry in storage.list_folder(f"{self.output}/public/{self.path}"):
            if urls.name(entry.url) not in names:
                self.delete(urls.name(entry.url))

    def _record_url(self, name: str) -> str:
        return f"{self.output}/work/slides/{self.path}/{name}.json"

    def _read_record(self, name: str) -> FolderRecord | None:
        try:
            return storage.read_model(self._record_url(name), FolderRecord)
        except (FileNotFoundError, ValidationError):  # of another version: do the work again
            return None
