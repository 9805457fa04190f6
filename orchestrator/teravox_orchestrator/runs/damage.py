"""Objects that a task or `verify` found damaged, until a run takes them out and remakes them."""

import hashlib
import re
from collections.abc import Iterable
from contextlib import suppress

from teravox import storage
from teravox.frozen import Frozen
from teravox_orchestrator.runs.state import read_intact

_FOLDER = "work/damaged"


class Damage(Frozen):
    path: str
    """Relative to the output."""
    version: str | None
    """Of the object that was found, so that a newer one is not blamed. None if it was missing."""


def _url(output: str, path: str) -> str:
    return f"{output}/{_FOLDER}/{hashlib.sha256(path.encode()).hexdigest()[:16]}"


def _version(url: str) -> str | None:
    with suppress(FileNotFoundError):
        return storage.stat(url).version
    return None


def report(output: str, paths: Iterable[str]) -> None:
    for path in paths:
        damage = Damage(path=path, version=_version(f"{output}/{path}"))
        storage.write_model(_url(output, path), damage)


def report_urls(output: str) -> list[str]:
    found = (entry.url for entry in storage.list_folder(f"{output}/{_FOLDER}"))
    return [url for url in found if re.search("/[0-9a-f]{16}$", url)]


def reports(output: str) -> dict[str, str | None]:
    """Read the reports, by their own URLs, and give the path of each that still holds."""
    found = {url: read_intact(url, Damage) for url in report_urls(output)}
    return {
        url: one.path if one and one.version == _version(f"{output}/{one.path}") else None
        for url, one in found.items()
    }
