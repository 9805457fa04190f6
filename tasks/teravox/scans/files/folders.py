"""Folders, each listed once, and what kind of file an entry is."""

import hashlib
from collections.abc import Iterable
from typing import Literal

from teravox import storage, urls
from teravox.errors import InputError
from teravox.formats import tiff
from teravox.scans import naming
from teravox.storage import Entry, journal

Kind = Literal["hdf5", "tiff", "edf"]

_HDF5 = b"\x89HDF\r\n\x1a\n"
_SUFFIXES: dict[str, Kind] = {".tif": "tiff", ".tiff": "tiff", ".edf": "edf"}
_SUFFIXES |= dict.fromkeys((".h5", ".hdf", ".hdf5", ".nxs", ".nx", ".nx5"), "hdf5")
TEXT_SUFFIXES = (".txt", ".csv", ".tsv", ".dat", ".lst")
_NEVER_FRAMES = (*TEXT_SUFFIXES, ".par", ".toml", ".json", ".xml", ".log", ".md", ".mat", ".info")


def kind_of(entry: Entry) -> Kind | None:
    """Detect a format by its magic bytes or, if the file is damaged, by its suffix."""
    suffix = naming.suffix(urls.name(entry.url))
    if entry.is_folder or suffix in _NEVER_FRAMES:
        return None
    head = storage.read(entry.url, 0, min(entry.size, 2048))
    if head.startswith(_HDF5):
        return "hdf5"
    if head.startswith(tiff.MAGIC):
        return "tiff"
    if head.lstrip().startswith(b"{") and b"dim_1" in head.lower():
        return "edf"
    return _SUFFIXES.get(suffix)


def find_files(patterns: Iterable[str], key: str) -> list[str]:
    """List each match of a job key's patterns once. Refuse a pattern that matches nothing."""
    found: dict[str, None] = {}
    for pattern in patterns:
        if not (matches := storage.glob(pattern)):
            raise InputError(f"{pattern}: no such file or folder. Correct {key}.")
        found |= dict.fromkeys(matches)
    return list(found)


class Folders:
    """A cache of listings, with which a bucket describes thousands of files in a few requests."""

    def __init__(self) -> None:
        self._listed: dict[str, dict[str, Entry]] = {}

    def _listing(self, folder: str) -> dict[str, Entry]:
        if folder not in self._listed:
            self._listed[folder] = {entry.url: entry for entry in storage.list_folder(folder)}
        return self._listed[folder]

    def inside(self, folder: str) -> list[Entry]:
        entries = self._listing(folder).values()
        return [entry for entry in entries if not urls.is_hidden(entry.url)]

    def entry(self, url: str) -> Entry:
        try:
            listed = self._listing(urls.parent(url)).get(url)
        except PermissionError:
            listed = None
        return listed or storage.stat(url)

    def matching(self, patterns: Iterable[str], key: str) -> list[Entry]:
        return [self.entry(url) for url in find_files(patterns, key)]

    def fingerprint(self, files: Iterable[str]) -> str:
        entries = [self.entry(url) for url in sorted(set(files))]
        journal.current().pinned(entries)
        listed = "".join(f"{each.url}\0{each.size}\0{each.version}\0" for each in entries)
        return hashlib.sha256(listed.encode(errors="surrogateescape")).hexdigest()[:16]
