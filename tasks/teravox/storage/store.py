"""What a place that holds objects must do, and the count of what was asked of it."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol

if TYPE_CHECKING:
    from teravox.storage.checksums import SummedFile

Bytes = bytes | bytearray | memoryview


@dataclass(frozen=True)
class Entry:
    url: str
    size: int
    version: str
    """Changes when the content does: a modification time or an ETag."""
    is_folder: bool = False


class Store(Protocol):
    """An absent object raises `FileNotFoundError`; an absent folder is empty."""

    def read(self, url: str, start: int, stop: int | None) -> bytes: ...
    def write(self, url: str, data: Bytes) -> None: ...
    def writing(self, url: str) -> AbstractContextManager["SummedFile"]: ...
    def stat(self, url: str) -> Entry: ...
    def children(self, url: str) -> list[Entry]: ...
    def walk(self, url: str) -> Iterator[Entry]: ...
    def delete(self, urls: Sequence[str]) -> None: ...
    def delete_tree(self, url: str) -> None: ...


class Traffic:
    """Requests and bytes since the process began; the worker logs the change over each task."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._totals = {"requests": 0, "read_bytes": 0, "written_bytes": 0}

    def count(self, read_bytes: int = 0, written_bytes: int = 0) -> None:
        with self._lock:
            self._totals["requests"] += 1
            self._totals["read_bytes"] += read_bytes
            self._totals["written_bytes"] += written_bytes

    def totals(self) -> dict[str, int]:
        return dict(self._totals)


traffic = Traffic()
