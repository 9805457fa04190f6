"""The files of the user's that a plan was made from, as they were then."""

import os
from collections import defaultdict
from collections.abc import Iterable

from teravox import storage, urls
from teravox.errors import InputError
from teravox.frozen import Frozen
from teravox.parallel import in_threads
from teravox.storage import Entry
from teravox.storage.journal import Journal

_LISTED_FROM = 50
"""For that many files of one folder in a bucket, a listing is cheaper than asking for each."""

Pin = tuple[int, str]
"""A file's size, and its modification time or ETag."""


class Inputs(Frozen):
    files: dict[str, Pin] = {}
    """What the stages' keys depend on."""
    others: dict[str, Pin] = {}
    """What planning read besides."""
    folders: tuple[str, ...] = ()
    """Those that count as a whole, such as a Zarr. Their files are among `files`."""
    globs: dict[str, tuple[str, ...]] = {}
    listed: dict[str, tuple[str, ...]] = {}
    """The folders in which input was looked for, with the names that are not among `files`."""

    def check(self, files: Iterable[str], may_be_gone: bool = False) -> None:
        """Refuse the first of these files that is an input and has changed."""
        pins = {url: pin for url in files if (pin := self.files.get(url) or self.others.get(url))}
        now = _pins_of(pins)
        for url in sorted(pins):
            if now.get(url) != pins[url] and (url in now or not may_be_gone):
                raise _changed(url, "has changed" if url in now else "has gone")

    def check_folder(self, folder: str) -> None:
        now = {one.url: _pin(one) for one in storage.walk(folder) if not urls.is_hidden(one.url)}
        pins = {url: pin for url, pin in self.files.items() if url.startswith(f"{folder}/")}
        for url in sorted(url for url, _ in now.items() ^ pins.items()):
            raise _changed(url, "has changed" if url in now else "has gone")

    def late(self, output: str) -> list[str]:
        """List what the globs and folders hold now, and did not then."""
        found = [url for one, then in self.globs.items() for url in {*storage.glob(one)} - {*then}]
        suffixes = {_suffix(url) for url in self.files}
        for folder, names in self.listed.items():
            found += [
                one.url
                for one in storage.list_folder(folder)
                if one.url not in self.files and urls.name(one.url) not in names
                if one.is_folder or _suffix(one.url) in suffixes
            ]
        ours = (f"{output}/work/", f"{output}/public/", f"{output}/result.json/")
        late = {
            url
            for url in found
            if _is_text(url) and not urls.is_hidden(url)
            if not f"{url}/".startswith(ours) and not urls.is_within(output, url)
        }
        return sorted(late, key=urls.natural_order)


class InputJournal(Journal):
    """Kept while a job is planned."""

    def __init__(self) -> None:
        self._first_seen: dict[str, Entry] = {}
        self._listed: dict[str, list[str]] = {}
        self._globs: dict[str, tuple[str, ...]] = {}
        self._pinned: dict[str, Entry] = {}
        self._opened: set[str] = set()

    def found(self, entries: Iterable[Entry], folder: str | None = None) -> None:
        seen = [self._first_seen.setdefault(one.url, one).url for one in entries]
        if folder:
            self._listed.setdefault(folder, seen)

    def matched(self, pattern: str, matches: list[str]) -> None:
        self._globs.setdefault(pattern, tuple(filter(_is_text, matches)))

    def pinned(self, entries: Iterable[Entry]) -> None:
        self._pinned |= {one.url: self._first_seen.get(one.url, one) for one in entries}

    def opened(self, url: str) -> None:
        self._opened.add(url)

    def inputs(self) -> Inputs:
        pinned = {url: one for url, one in sorted(self._pinned.items()) if _is_text(url)}
        opened = set(filter(_is_text, self._opened - pinned.keys()))
        others = {url: _pin(self._first_seen[url]) for url in opened & self._first_seen.keys()}
        matches = {url for found in self._globs.values() for url in found}
        return Inputs(
            files={url: _pin(one) for url, one in pinned.items() if not one.is_folder},
            others=dict(sorted((others | _pins_of(opened - others.keys())).items())),
            folders=tuple(url for url, one in pinned.items() if one.is_folder),
            globs=dict(sorted(self._globs.items())),
            listed={
                folder: tuple(urls.name(url) for url in seen if url not in pinned and _is_text(url))
                for folder, seen in sorted(self._listed.items())
                if _is_text(folder) and matches & {folder, urls.parent(folder)}
            },
        )


def _pin(entry: Entry) -> Pin:
    return entry.size, entry.version


def _pins_of(files: Iterable[str]) -> dict[str, Pin]:
    by_folder = defaultdict(list)
    for url in files:
        by_folder[urls.parent(url)].append(url)
    found: list[Entry | None] = []
    for folder, wanted in by_folder.items():
        if urls.scheme(folder) in ("s3", "gs") and len(wanted) >= _LISTED_FROM:
            found += storage.list_folder(folder)
        else:
            found += in_threads(_entry, wanted, storage.transfer_threads(folder))
    return {entry.url: _pin(entry) for entry in found if entry}


def _entry(url: str) -> Entry | None:
    try:
        return storage.stat(url)
    except FileNotFoundError:
        return None


def _changed(url: str, change: str) -> InputError:
    return InputError(
        f"{url} {change} since the job was planned. Once the input is complete, submit the job "
        "again with teravox run or enqueue."
    )


def _suffix(url: str) -> str:
    return os.path.splitext(url)[1].lower()


def _is_text(url: str) -> bool:
    """Say whether JSON can hold a name. A stray file's need not be UTF-8."""
    return url.encode(errors="replace").decode() == url
