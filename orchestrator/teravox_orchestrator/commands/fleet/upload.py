import os
from collections import Counter
from typing import Annotated

import typer
from rich.console import Console
from rich.progress import BarColumn, DownloadColumn, Progress, TimeRemainingColumn

from teravox import storage, urls
from teravox.errors import InputError
from teravox.parallel import in_threads
from teravox.storage.remote import remote_store
from teravox.storage.uploads import Upload
from teravox_orchestrator.commands.options import Overwrite
from teravox_orchestrator.commands.targets import require_safe
from teravox_orchestrator.resources import format_bytes

_FILES_AT_ONCE = 4


def command(
    sources: Annotated[list[str], typer.Argument(metavar="SOURCE...", help="Files or folders.")],
    target: Annotated[str, typer.Argument(help="s3://bucket/folder or gs://bucket/folder.")],
    overwrite: Overwrite = False,
) -> None:
    """Put a scan in a bucket. A second call sends only what is missing or has changed.

    The content of a single folder goes into the target; several sources keep their names.
    """
    target = urls.absolute(target)
    if urls.scheme(target) not in ("s3", "gs"):
        raise InputError(f"{target} is not in a bucket. Give s3://… or gs://… last.")
    files = _pairs([urls.absolute(source) for source in sources], target)
    _guard([url for _, url in files], target, overwrite)
    total = sum(os.path.getsize(path) for path, _ in files)
    columns = (BarColumn(), DownloadColumn(), TimeRemainingColumn())
    with Progress(*columns, console=Console(stderr=True), transient=True) as progress:
        bar = progress.add_task("", total=total)
        uploads = (Upload(*pair, lambda count: progress.advance(bar, count)) for pair in files)
        sent = sum(in_threads(Upload.run, uploads, _FILES_AT_ONCE))
    print(
        f"{target} holds {len(files):,} files, {format_bytes(total)}; "
        f"{format_bytes(sent)} had to be sent."
    )


def _guard(objects: list[str], target: str, overwrite: bool) -> None:
    for folder in {urls.parent(url) for url in objects}:
        require_safe(folder)
    there = [] if overwrite else sorted({one.url for one in storage.walk(target)} & set(objects))
    for url, is_ours in zip(there, in_threads(_was_uploaded, there, 16), strict=True):
        if not is_ours:
            raise InputError(
                f"{url} exists, and teravox upload did not put it there. Name another folder, or "
                "give --overwrite."
            )


def _was_uploaded(url: str) -> bool:
    """Look for the time of the source, with which `Upload` stamps every object."""
    store = remote_store(url)
    if urls.scheme(url) == "s3":
        stamps = store.call(url, "metadata", url)
    else:
        stamps = store.call(url, "info", url).get("metadata") or {}
    return "source-mtime" in map(str.lower, stamps)


def _pairs(sources: list[str], target: str) -> list[tuple[str, str]]:
    pairs = []
    for source in sources:
        if not urls.is_local(source) or not storage.exists(source):
            raise InputError(f"{source}: no such file or folder on this machine.")
        if not storage.is_folder(source):
            pairs.append((source, f"{target}/{urls.name(source)}"))
            continue
        base = source if len(sources) == 1 else os.path.dirname(source)
        found = [entry.url for entry in storage.walk(source)]
        pairs += [(path, f"{target}/{os.path.relpath(path, base)}") for path in found]
    if not pairs:
        raise InputError(f"{sources[0]} holds no files. Check the path.")
    for url, count in Counter(url for _, url in pairs).items():
        if count > 1:
            raise InputError(f"Two files would both become {url}. Upload them to separate folders.")
        if urls.is_in_public(url):
            raise InputError(f"Anyone could read {url}. Use no folder called public for a scan.")
    return pairs
