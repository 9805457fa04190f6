"""What the storage tells the engine of each object that planning or a task touches.

The engine installs a journal around each call, and every field inherits its checks.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from teravox.errors import DamagedError
from teravox.storage.checksums import Checksum
from teravox.storage.store import Entry


class Journal:
    """This one records and checks nothing. Several threads may call a journal at once."""

    def found(self, entries: Iterable[Entry], folder: str | None = None) -> None:
        """Note what a `stat` gave, or the listing of a folder."""

    def matched(self, pattern: str, matches: list[str]) -> None:
        """Note what a glob gave."""

    def pinned(self, entries: Iterable[Entry]) -> None:
        """Note the files and folders that a stage's key depends on."""

    def opened(self, url: str) -> None:
        """Note a file that is about to be read."""

    def expected(self, url: str, found: Checksum | None = None) -> Checksum | None:
        """Return what a record says of an object of ours. `found` is what seems to be there."""
        return None

    def damaged(self, error: DamagedError) -> None:
        """Note an error, which stage code may go on to swallow."""

    def will_write(self, url: str) -> None:
        """Raise if the object is not the caller's to write."""

    def wrote(self, url: str, checksum: Checksum) -> None:
        """Note an object that is now in place."""

    def checkpoint(self) -> None:
        """Raise unless all that was read is as planned, and this plan is still the current one."""

    def late_inputs(self) -> list[str]:
        """List the files that would be input if the job were planned now, but were not."""
        return []


_CURRENT = ContextVar("journal", default=Journal())  # noqa: B039
current = _CURRENT.get


@contextmanager
def kept(journal: Journal) -> Iterator[None]:
    """Keep a journal for this thread, and for those of `teravox.parallel` that it starts."""
    before = _CURRENT.set(journal)
    try:
        yield
    finally:
        _CURRENT.reset(before)
