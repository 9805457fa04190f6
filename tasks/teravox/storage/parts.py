"""Ownership: a record for each part of a result lists the files that Teravox wrote there.

A part is a file or folder with a fixed name, such as `public/volume`, one slide or `result.json`.
Every path here is relative to the output. Nothing outside a record is replaced or removed.
"""

import hashlib
import itertools
import os
import re
import stat
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any, Literal

from pydantic import ValidationError

from teravox import urls
from teravox.errors import InputError
from teravox.frozen import Frozen
from teravox.parallel import in_threads
from teravox.storage import journal, local, objects, records
from teravox.storage.checksums import Checksum
from teravox.storage.store import Entry

RECORDS = "work/published"
SET_ASIDE = "work/set_aside"
_MOST_READ_BYTES = 2 * 10**9
ENTRY_POINTS = ("result.json", "index.html", "info", "zarr.json", "ImageProperties.xml")
"""The files by which readers find the rest. They are the first to go and the last to come."""


class PartRecord(Frozen):
    format_version: Literal[1] = 1
    path: str
    authors: tuple[str, ...] = ()
    """The keys of the stages that made `files`, or a hash of a slide's input."""
    files: dict[str, Checksum] = {}
    pending: dict[str, Checksum] = {}
    """What a switch has begun to put in their place."""
    reserved: dict[str, str] = {}
    """For each stage that writes in place, a regular expression for its files."""
    details: dict[str, Any] = {}

    def owns(self, path: str) -> bool:
        return (
            path in self.files
            or path in self.pending
            or any(re.fullmatch(pattern, path) for pattern in self.reserved.values())
        )


def record_path(part: str) -> str:
    return f"{RECORDS}/{hashlib.sha256(part.encode()).hexdigest()[:16]}.json"


def read_record(url: str) -> PartRecord | None:
    """Read a record. One that is damaged vouches for nothing."""
    try:
        with journal.kept(journal.Journal()):
            return records.read_model(url, PartRecord)
    except (FileNotFoundError, ValidationError):
        return None


def record_of(output: str, part: str) -> PartRecord | None:
    return read_record(f"{output}/{record_path(part)}")


def write_record(output: str, record: PartRecord) -> None:
    records.write_model(f"{output}/{record_path(record.path)}", record)
    sync(output, [record_path(record.path)])


def sync(output: str, paths: Iterable[str]) -> None:
    if urls.is_local(output):
        local.sync([f"{output}/{path}" for path in paths], output)


def is_inside(path: str, part: str) -> bool:
    return f"{path}/".startswith(f"{part}/")


def files_in(output: str, part: str) -> dict[str, Entry]:
    """List a file or folder by path, and refuse a link in it or on the way to it."""
    url = f"{output}/{part}"
    if urls.is_local(output):
        require_way(output, part)
        entries = list(_local_files(url))
    else:
        entries = objects.walk(url)
        with suppress(FileNotFoundError), journal.kept(journal.Journal()):
            entries = entries or [objects.stat(url)]
    return {one.url[len(output) + 1 :]: one for one in entries if not one.is_folder}


def require_way(output: str, path: str) -> None:
    """Refuse a path if a link, or a file in place of a folder, lies on the way to it."""
    folder = output
    for name in path.split("/") if urls.is_local(output) else ():
        if os.path.isfile(folder):
            raise in_the_way(folder)
        if os.path.islink(folder := f"{folder}/{name}"):
            raise _linked(folder)


def _local_files(path: str) -> Iterator[Entry]:
    with suppress(FileNotFoundError):
        found = os.lstat(path)
        if stat.S_ISLNK(found.st_mode):
            raise _linked(path)
        if stat.S_ISDIR(found.st_mode):
            for name in sorted(os.listdir(path)):
                yield from _local_files(f"{path}/{name}")
        elif not path.endswith(local.UNFINISHED):
            yield Entry(path, found.st_size, str(found.st_mtime_ns))


def _linked(path: str) -> InputError:
    return InputError(
        f"{path} is a link, and Teravox follows none in its output. Put what it points to in "
        "its place, or choose another output, which may itself be a link."
    )


def in_the_way(url: str) -> InputError:
    return InputError(
        f"{url} is in the way, and no record says that Teravox wrote it. Move it, or choose "
        "another output."
    )


def faults(output: str, files: dict[str, Checksum], listed: dict[str, Entry]) -> dict[str, str]:
    """Say what is wrong with each file, by a listing and by reading the entry points."""

    def measured(path: str) -> Checksum | None:
        if path in listed and urls.name(path) in ENTRY_POINTS:
            return objects.checksum(f"{output}/{path}")
        return Checksum(listed[path].size, None) if path in listed else None

    return {path: fault for path in files if (fault := files[path].fault(measured(path)))}


def smallest(sizes: dict[str, int]) -> set[str]:
    """Pick the files to read in a search for edits. In the others only a new size shows one."""
    paths = sorted(sizes, key=sizes.__getitem__)
    totals = itertools.accumulate(sizes[path] for path in paths)
    return {path for path, total in zip(paths, totals, strict=True) if total <= _MOST_READ_BYTES}


def set_aside(output: str, path: str, found: Checksum) -> None:
    """Keep a file of ours that has changed, since that may be somebody's correction."""
    require_way(output, path)
    kept = f"{SET_ASIDE}/{found.crc:08x}-{path}"  # no folder named `public`, as in `STAGED`
    require_way(output, kept)
    with journal.kept(journal.Journal()):  # which would refuse to read it
        objects.copy(f"{output}/{path}", f"{output}/{kept}")
    sync(output, [kept])


def delete(output: str, paths: Iterable[str]) -> None:
    """Delete files that `files_in` listed, and the folders that this leaves empty."""
    files = [f"{output}/{path}" for path in paths]
    list(in_threads(objects.remove_file, files, objects.transfer_threads(output)))
    for folder in {urls.parent(url) for url in files} if urls.is_local(output) else ():
        with suppress(OSError):
            while urls.parent(folder) != output != folder:
                os.rmdir(folder)
                folder = urls.parent(folder)
