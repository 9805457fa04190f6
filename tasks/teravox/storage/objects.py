"""Reading, writing and listing by URL, the same on a disk and in a bucket."""

import fnmatch
import hashlib
import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, cast

from teravox import urls
from teravox.parallel import in_threads
from teravox.storage.local import LocalStore
from teravox.storage.ranged import RangedFile
from teravox.storage.remote import PART_BYTES, remote_store
from teravox.storage.store import Bytes, Entry, Store, traffic

_LOCAL = LocalStore()


def _store(url: str) -> Store:
    return _LOCAL if urls.is_local(url) else remote_store(url)


def read(url: str, start: int = 0, stop: int | None = None) -> bytes:
    """An object, or its bytes from `start` to `stop`. Raises `FileNotFoundError` if absent."""
    if stop is not None and stop <= start:
        return b""
    data = b""
    try:
        data = _store(url).read(url, start, stop)
    finally:
        traffic.count(read_bytes=len(data))
    return data


def write(url: str, data: Bytes) -> None:
    """Replace an object at once: readers see the old bytes or the new."""
    _store(url).write(url, data)
    traffic.count(written_bytes=memoryview(data).nbytes)


@contextmanager
def writing(url: str) -> Iterator[BinaryIO]:
    """A seekable file that becomes the object when the block ends without an error."""
    with _store(url).writing(url) as file:
        yield file
        written = os.path.getsize(file.name) if file.closed else file.seek(0, os.SEEK_END)
    traffic.count(written_bytes=written)


def copy(source: str, target: str) -> None:
    """Copy one object of any size, between any two stores."""
    if urls.is_local(source) and not urls.is_local(target):
        remote_store(target).upload(source, target)
        traffic.count(written_bytes=size(source))
        return
    with open_file(source) as reader, writing(target) as writer:
        shutil.copyfileobj(reader, writer, PART_BYTES)


def open_file(url: str) -> BinaryIO:
    """A seekable file that fetches only what is read from it."""
    if urls.is_local(url):
        return open(url, "rb")
    return cast(BinaryIO, RangedFile(url, size(url), lambda start, stop: read(url, start, stop)))


@contextmanager
def local_copy(url: str) -> Iterator[Path]:
    """A path, for a library that takes nothing else. A remote file or folder goes to scratch."""
    if urls.is_local(url):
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
    return _store(url).stat(url)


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
    return sorted(_store(url).children(url), key=lambda entry: urls.natural_order(entry.url))


def walk(url: str) -> list[Entry]:
    """The files at any depth, in natural order."""
    traffic.count()
    return sorted(_store(url).walk(url), key=lambda entry: urls.natural_order(entry.url))


def glob(pattern: str) -> list[str]:
    """The files and folders that match `*`, `?`, `[…]` and `**`, in natural order.

    A name that exists as typed is taken as typed. Wildcards ignore letter case and pass over
    hidden files, such as the `._` twins that macOS leaves on a drive.
    """
    if exists(pattern):
        return [pattern]
    folder, name = urls.parent(pattern), urls.name(pattern)
    if not any(sign in pattern for sign in "*?[") or folder.endswith(":/"):
        return []
    found: set[str] = set()
    for parent in _folders(folder):
        if name == "**":
            found.update(entry.url for entry in walk(parent) if not _is_hidden(entry.url))
        else:
            found.update(one.url for one in list_folder(parent) if _matches(one.url, name))
    return sorted(found, key=urls.natural_order)


def _folders(pattern: str) -> list[str]:
    if urls.name(pattern) != "**":
        return glob(pattern)
    folders = _folders(urls.parent(pattern))
    for folder in folders:  # grows as it goes
        folders += [e.url for e in list_folder(folder) if e.is_folder and not _is_hidden(e.url)]
    return folders


def _is_hidden(url: str) -> bool:
    return urls.name(url).startswith(".")


def _matches(url: str, pattern: str) -> bool:
    if _is_hidden(url) and not pattern.startswith("."):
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


def fingerprint(locations: str | Iterable[str]) -> str:
    """A hash of the names, sizes and versions of files and folders, read from listings alone."""

    def describe(url: str) -> str:
        entry = stat(url)
        files = (
            [one for one in walk(url) if not _is_hidden(one.url)] if entry.is_folder else [entry]
        )
        return "".join(f"{one.url}\0{one.size}\0{one.version}\0" for one in files)

    listed = [locations] if isinstance(locations, str) else list(locations)
    threads = 1 if all(map(urls.is_local, listed)) else 16
    described = "".join(in_threads(describe, listed, threads))
    return hashlib.sha256(described.encode(errors="surrogateescape")).hexdigest()[:16]
