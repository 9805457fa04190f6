"""A disk as a store. A file appears whole, by a rename, or not at all."""

import ctypes
import errno
import os
import shutil
import stat
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager, suppress

from teravox.storage.checksums import SummedFile
from teravox.storage.store import Bytes, Entry

_PARTIAL = ".teravox-partial"
UNFINISHED = (_PARTIAL, ".__lock")  # the second is tensorstore's
_MOST_FSYNCS = 64
"""Beyond that many files, syncing their whole file system at once is quicker."""


class LocalStore:
    def read(self, url: str, start: int, stop: int | None) -> bytes:
        try:
            with open(url, "rb") as file:
                file.seek(start)
                return file.read(-1 if stop is None else stop - start)
        except NotADirectoryError:
            raise FileNotFoundError(url) from None

    def write(self, url: str, data: Bytes) -> None:
        with self._replacing(url) as partial, open(partial, "wb") as file:
            file.write(data)

    @contextmanager
    def writing(self, url: str) -> Iterator[SummedFile]:
        with self._replacing(url) as partial, SummedFile(partial) as file:
            yield file

    @contextmanager
    def _replacing(self, url: str) -> Iterator[str]:
        folder = os.path.dirname(url) or "."
        partial = f"{folder}/.{os.urandom(8).hex()}{_PARTIAL}"
        if not os.path.isdir(folder):
            os.makedirs(folder, exist_ok=True)
        try:
            yield partial
            os.replace(partial, url)
        except BaseException:
            with suppress(OSError):
                os.unlink(partial)
            raise

    def stat(self, url: str) -> Entry:
        try:
            found = os.stat(url)
        except NotADirectoryError:
            raise FileNotFoundError(url) from None
        return Entry(url, found.st_size, str(found.st_mtime_ns), stat.S_ISDIR(found.st_mode))

    def children(self, url: str) -> list[Entry]:
        try:
            names = os.listdir(url)
        except (FileNotFoundError, NotADirectoryError):
            return []
        entries = []
        for name in names:
            if not name.endswith(UNFINISHED):
                with suppress(FileNotFoundError):  # deleted meanwhile, or a dangling link
                    entries.append(self.stat(os.path.join(url, name)))
        return entries

    def walk(self, url: str) -> Iterator[Entry]:
        for entry in self.children(url):
            if entry.is_folder:
                yield from self.walk(entry.url)
            else:
                yield entry

    def delete(self, urls: Sequence[str]) -> None:
        for url in urls:
            with suppress(FileNotFoundError, NotADirectoryError):
                os.unlink(url)

    def delete_tree(self, url: str) -> None:
        if os.path.islink(url) or not os.path.isdir(url):
            self.delete([url])
            return
        shutil.rmtree(url, ignore_errors=True)  # another worker may be deleting it too
        if os.path.lexists(url):
            with suppress(FileNotFoundError):
                shutil.rmtree(url)


def sweep(folder: str, deep: bool) -> None:
    """Delete the half-written files that killed workers left in a folder, or at any depth."""
    for parent, _, names in os.walk(folder):
        LocalStore().delete([f"{parent}/{name}" for name in names if name.endswith(UNFINISHED)])
        if not deep:
            return


def sync(paths: Collection[str], root: str) -> None:
    """Force files to disk, with the entries of their folders up to `root`."""
    folders: set[str] = set()
    for folder in paths:
        while len(folder) > len(root) and (folder := os.path.dirname(folder)) not in folders:
            folders.add(folder)
    library = ctypes.CDLL(None, use_errno=True) if len(paths) > _MOST_FSYNCS else None
    syncfs = getattr(library, "syncfs", None)
    for path in [root] if syncfs else [*paths, *folders]:
        with suppress(FileNotFoundError):
            descriptor = os.open(path, os.O_RDONLY)
            try:
                if not syncfs:
                    os.fsync(descriptor)
                elif syncfs(descriptor):
                    raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()), path)
            except OSError as error:
                if error.errno not in (
                    errno.EINVAL,
                    errno.ENOTSUP,
                ):  # as some shares say of folders
                    raise
            finally:
                os.close(descriptor)
