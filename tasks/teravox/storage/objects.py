"""Reading, writing and listing by URL, the same on a disk and in a bucket."""

import fnmatch
import hashlib
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, cast

from teravox import urls
from teravox.errors import DamagedError
from teravox.parallel import in_threads
from teravox.storage import journal
from teravox.storage.checksums import Checksum
from teravox.storage.local import LocalStore
from teravox.storage.ranged import RangedFile
from teravox.storage.remote import PART_BYTES, remote_store
from teravox.storage.store import Bytes, Entry, Store, traffic

_LOCAL = LocalStore()


def _store(url: str) -> Store:
    return _LOCAL if urls.is_local(url) else remote_store(url)


def read(url: str, start: int = 0, stop: int | None = None) -> bytes:
    """Read an object, or its bytes from `start` to `stop`. Raise `FileNotFoundError` if absent.

    In a task, a whole object of ours is checked. A format that is read by range checks itself.
    """
    if stop is not None and stop <= start:
        return b""
    journal.current().opened(url)
    data = b""
    try:
        data = _store(url).read(url, start, stop)
    except FileNotFoundError:
        _check(url, lambda: None)
        raise
    finally:
        traffic.count(read_bytes=len(data))
    if (start, stop) == (0, None):
        _check(url, lambda: Checksum.of([data]))
    return data


def checksum(url: str) -> Checksum | None:
    """Read an object of any size for its checksum. Return None if it is absent."""
    try:
        with journal.kept(journal.Journal()), open_file(url) as file:
            return Checksum.of_file(file)
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
        return None


def _check(url: str, measure: Callable[[], Checksum | None]) -> None:
    """Compare an object with its record, if the journal has one."""
    book = journal.current()
    if book.expected(url) is None:
        return
    found = measure()
    expected = book.expected(url, found or Checksum(-1, None))
    if expected and (fault := expected.fault(found)):
        book.damaged(error := DamagedError(url, fault))
        raise error


def write(url: str, data: Bytes) -> None:
    """Replace an object at once: readers see the old bytes or the new."""
    journal.current().will_write(url)
    _store(url).write(url, data)
    _wrote(url, Checksum.of([data]))


@contextmanager
def writing(url: str) -> Iterator[BinaryIO]:
    """Give a seekable file that becomes the object when the block ends without an error."""
    journal.current().will_write(url)
    with _store(url).writing(url) as file:
        yield file
        written = file.checksum()
    _wrote(url, written)


def _wrote(url: str, written: Checksum) -> None:
    traffic.count(written_bytes=written.size)
    journal.current().wrote(url, written)


def copy(source: str, target: str) -> None:
    """Copy one object of any size, between any two stores."""
    with open_file(source) as reader:
        if urls.is_local(source) and not urls.is_local(target):
            journal.current().will_write(target)
            remote_store(target).upload(source, target)
            _wrote(target, Checksum.of_file(reader))
            return
        with writing(target) as writer:
            shutil.copyfileobj(reader, writer, PART_BYTES)


def opening(url: str) -> None:
    """Announce a file that a library will read by itself, and check it if it is ours."""
    journal.current().opened(url)
    _check(url, lambda: checksum(url))


def open_file(url: str) -> BinaryIO:
    """Open a seekable file that fetches only what is read from it."""
    opening(url)
    if urls.is_local(url):
        return open(url, "rb")
    return cast(BinaryIO, RangedFile(url, size(url), lambda start, stop: read(url, start, stop)))


@contextmanager
def local_copy(url: str) -> Iterator[Path]:
    """Give a path, for a library that takes nothing else. What is remote goes to scratch."""
    if urls.is_local(url):
        for source in [entry.url for entry in walk(url)] or [url]:
            opening(source)
        yield Path(url)
        return
    with tempfile.TemporaryDirectory(prefix="teravox-") as scratch:
        path = f"{scratch}/{urls.name(url)}"
        for source in [entry.url for entry in walk(url)] or [url]:
            if ".." not in source[len(url) :].split("/"):  # a key may spell a way out of scratch
                copy(source, path + source[len(url) :])
        yield Path(path)


def stat(url: str) -> Entry:
    traffic.count()
    try:
        entry = _store(url).stat(url)
    except FileNotFoundError:
        _check(url, lambda: None)
        raise
    journal.current().found([entry])
    return entry


def size(url: str) -> int:
    return stat(url).size


def exists(url: str) -> bool:
    """Whether there is a file or a folder."""
    try:
        stat(url)
    except FileNotFoundError:
        return False
    return True


def is_folder(url: str) -> bool:
    try:
        return stat(url).is_folder
    except FileNotFoundError:
        return False


def list_folder(url: str) -> list[Entry]:
    """The files and folders directly inside, in natural order; none if the folder is absent."""
    traffic.count()
    entries = sorted(_store(url).children(url), key=lambda entry: urls.natural_order(entry.url))
    journal.current().found(entries, url)
    return entries


def walk(url: str) -> list[Entry]:
    """The files at any depth, in natural order."""
    traffic.count()
    return sorted(_store(url).walk(url), key=lambda entry: urls.natural_order(entry.url))


def glob(pattern: str) -> list[str]:
    """The files and folders that match `*`, `?`, `[…]` and `**`, in natural order.

    A name that exists as typed is taken as typed. Wildcards ignore letter case and pass over
    hidden files, such as the `._` twins that macOS leaves on a drive.
    """
    matches = _glob(pattern)
    journal.current().matched(pattern, matches)
    return matches


def _glob(pattern: str) -> list[str]:
    if exists(pattern):
        return [pattern]
    folder, name = urls.parent(pattern), urls.name(pattern)
    if not any(sign in pattern for sign in "*?[") or folder.endswith(":/"):
        return []
    found: set[str] = set()
    for parent in _folders(folder):
        if name == "**":
            found.update(entry.url for entry in walk(parent) if not urls.is_hidden(entry.url))
        else:
            found.update(one.url for one in list_folder(parent) if _matches(one.url, name))
    return sorted(found, key=urls.natural_order)


def _folders(pattern: str) -> list[str]:
    if urls.name(pattern) != "**":
        return _glob(pattern)
    folders = _folders(urls.parent(pattern))
    for folder in folders:  # grows as it goes
        folders += [e.url for e in list_folder(folder) if e.is_folder and not urls.is_hidden(e.url)]
    return folders


def _matches(url: str, pattern: str) -> bool:
    if urls.is_hidden(url) and not pattern.startswith("."):
        return False
    return fnmatch.fnmatchcase(urls.name(url).casefold(), pattern.casefold())


def remove(url: str) -> None:
    """Delete a file, or a folder with all in it. What is already gone is no error."""
    traffic.count()
    _store(url).delete_tree(url)


def remove_file(url: str) -> None:
    """`remove` in a single request, for what is known not to be a folder."""
    traffic.count()
    _store(url).delete([url])


def transfer_threads(*locations: str) -> int:
    """Say how many small requests to make at once."""
    return 1 if all(map(urls.is_local, locations)) else 16


def fingerprint(locations: str | Iterable[str]) -> str:
    """A hash of the names, sizes and versions of files and folders, read from listings alone."""

    def describe(url: str) -> str:
        entry = stat(url)
        files = (
            [one for one in walk(url) if not urls.is_hidden(one.url)]
            if entry.is_folder
            else [entry]
        )
        journal.current().pinned([entry, *files])
        return "".join(f"{one.url}\0{one.size}\0{one.version}\0" for one in files)

    listed = [locations] if isinstance(locations, str) else list(locations)
    described = "".join(in_threads(describe, listed, transfer_threads(*listed)))
    return hashlib.sha256(described.encode(errors="surrogateescape")).hexdigest()[:16]
