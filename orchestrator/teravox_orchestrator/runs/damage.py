"""Objects that a task or `verify` found damaged, until a run takes them out and remakes them."""

import hashlib
from collections.abc import Iterable
from contextlib import suppress

from teravox import storage
from teravox.frozen import Frozen
from teravox.storage import parts
from teravox_orchestrator.runs.state import read_intact

FOLDER = "work/damaged"


class Damage(Frozen):
    path: str
    """Relative to the output."""
    version: str | None
    """Of the object that was found, so that a newer one is not blamed. None if it was missing."""


def _url(output: str, path: str) -> str:
    return f"{output}/{FOLDER}/{hashlib.sha256(path.encode()).hexdigest()[:16]}"


def _version(url: str) -> str | None:
    with suppress(FileNotFoundError):
        return storage.stat(url).version
    return None


def report(output: str, paths: Iterable[str]) -> None:
    for path in paths:
        damage = Damage(path=path, version=_version(f"{output}/{path}"))
        storage.write_model(_url(output, path), damage)


def reports(output: str) -> dict[str, str | None]:
    """Read the reports, by their own URLs, and give the path of each that still holds."""
    found = {one.url: read_intact(one.url, Damage) for one in storage.walk(f"{output}/{FOLDER}")}
    return {
        url: one.path if one and one.version == _version(f"{output}/{one.path}") else None
        for url, one in found.items()
    }


def take_out(output: str, path: str) -> None:
    """Move a damaged file out of the result. It is kept, in case it cannot be remade."""
    if found := storage.checksum(f"{output}/{path}"):
        parts.set_aside(output, path, found)
    storage.remove_file(f"{output}/{path}")
