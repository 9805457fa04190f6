"""Replacing parts of a result, so that a reader finds the old one, the new one or none.

Every step may be cut short, repeated or made twice at once.
"""

import os
import re
from collections.abc import Callable, Iterable, Mapping, Sequence

from teravox import urls
from teravox.errors import DamagedError
from teravox.parallel import in_threads
from teravox.storage import journal, local, objects, parts
from teravox.storage.checksums import Checksum
from teravox.storage.parts import ENTRY_POINTS, PartRecord

_BULK = re.compile(r"(\.shard|/\d+(-\d+-|_)\d+\.jpe?g|/c(/\d+)+)$")
"""Shards, tiles and chunks: too many to read again before they are replaced."""


def switch(
    output: str, new: Sequence[PartRecord], sources: Mapping[str, str], move: bool = False
) -> None:
    """Make each part hold just the files of its new record. A record with no authors removes it.

    Args:
        sources: Where each file is staged. The others must be in place already.
        move: The staged files are on the output's disk, and are not needed afterwards.
    """
    old = [parts.record_of(output, one.path) or PartRecord(path=one.path) for one in new]
    listed = {
        path: entry for one in new for path, entry in parts.files_in(output, one.path).items()
    }
    wanted = {path: checksum for one in new for path, checksum in one.files.items()}
    in_place = {path: wanted[path] for path in wanted if path not in sources}
    for path, fault in parts.faults(output, in_place, listed).items():
        raise DamagedError(f"{output}/{path}", fault)
    owned = {path for one in old for path in listed if one.owns(path)}
    for path in sorted(sources.keys() & listed.keys() - owned):
        raise parts.in_the_way(f"{output}/{path}")

    same = _unchanged(output, old, wanted, {p: listed[p].size for p in owned - in_place.keys()})
    coming, going = sources.keys() - same, owned - wanted.keys()
    # An entry point may be the same for the old files and the new, and must not lead to a mixture.
    repaired = {path for one in old for path in one.files if one.files[path] == wanted.get(path)}
    changed = {path for path in coming & owned - repaired | going if not path.endswith(".shard")}
    for path in _entry_points(same & sources.keys()):
        if any(one.startswith(path.removesuffix(urls.name(path))) for one in changed):
            coming.add(path)
    _each(lambda path: objects.opening(sources[path]), coming, output)
    for before, after in zip(old, new, strict=True):
        journal.current().checkpoint()  # A worker that was frozen must not put old records back.
        if pending := {path: after.files[path] for path in after.files if path in coming}:
            parts.write_record(
                output, before.model_copy(update={"pending": before.pending | pending})
            )

    def install(path: str) -> None:
        if move:
            os.makedirs(urls.parent(f"{output}/{path}"), exist_ok=True)
            os.replace(sources[path], f"{output}/{path}")
        else:
            objects.copy(sources[path], f"{output}/{path}")

    # No entry point names a new shard yet, nor an old one afterwards.
    shards = {path for path in coming | going if path.endswith(".shard")}
    _each(install, coming & shards - owned, output)
    journal.current().checkpoint()
    for path in _entry_points((coming | going) & owned):
        objects.remove_file(f"{output}/{path}")
    parts.delete(output, going - shards)
    _each(install, coming - (shards - owned) - {*_entry_points(coming)}, output)
    parts.sync(output, coming)
    for path in reversed(_entry_points(coming)):
        journal.current().checkpoint()
        install(path)
    parts.sync(output, _entry_points(coming))
    journal.current().checkpoint()
    parts.delete(output, going & shards)
    for after in new:
        journal.current().checkpoint()
        if urls.is_local(output):
            url, is_file = f"{output}/{after.path}", after.path in after.files
            local.sweep(urls.parent(url) if is_file else url, deep=not is_file)
        if after.authors:
            parts.write_record(output, after)
        else:
            objects.remove_file(f"{output}/{parts.record_path(after.path)}")


def _unchanged(
    output: str, old: Sequence[PartRecord], wanted: dict[str, Checksum], sizes: dict[str, int]
) -> set[str]:
    """Find the files that are already as wanted, and set aside those that no record describes."""
    files = {path: checksum for one in old for path, checksum in one.files.items()}
    pending = {path: checksum for one in old for path, checksum in one.pending.items()}

    read = parts.smallest({path: size for path, size in sizes.items() if not _BULK.search(path)})

    def is_unchanged(path: str) -> bool:
        if path not in files and path not in pending:  # A run left it unfinished, in place.
            return False
        known = [one for one in (files.get(path), pending.get(path), wanted.get(path)) if one]
        if path not in read and any(one.size == sizes[path] for one in known):
            is_recorded = path not in pending and files[path].size == sizes[path]
            return is_recorded and files[path] == wanted.get(path)
        found = objects.checksum(f"{output}/{path}")
        if found and found not in known:  # as is any file of the first release
            parts.set_aside(output, path, found)
        return found is not None and found == wanted.get(path)

    answers = in_threads(is_unchanged, sizes, objects.transfer_threads(output))
    return {path for path, answer in zip(sizes, answers, strict=True) if answer}


def reserve(output: str, part: str, key: str, pattern: str) -> None:
    """Let a stage write files that match a pattern in place, taking down another's that do."""
    old = parts.record_of(output, part) or PartRecord(path=part)
    if key in old.reserved:
        return
    listed = parts.files_in(output, part)
    going = {path for path in listed if re.fullmatch(pattern, path)}
    for path in sorted(path for path in going if not old.owns(path)):
        raise parts.in_the_way(f"{output}/{path}")
    is_author = key in old.authors or key[-8:] in pattern  # A recovered record names none.
    _unchanged(output, [old], {}, {path: listed[path].size for path in going})
    going -= old.files.keys() if is_author else set()
    journal.current().checkpoint()
    if going:
        entry_points = _entry_points(path for path in listed if old.owns(path))
        _unchanged(output, [old], {}, {path: listed[path].size for path in entry_points})
        parts.delete(output, entry_points)
        parts.delete(output, going)
    files = {path: checksum for path, checksum in old.files.items() if path not in going}
    reserved = {other: same for other, same in old.reserved.items() if same != pattern}
    changes: dict[str, object] = {"files": files, "reserved": reserved | {key: pattern}}
    if not is_author and any(re.fullmatch(pattern, path) for path in old.files):
        changes["authors"] = ()
    parts.write_record(output, old.model_copy(update=changes))


def _entry_points(paths: Iterable[str]) -> list[str]:
    """Pick the entry points, the outermost first."""
    found = (path for path in paths if urls.name(path) in ENTRY_POINTS)
    return sorted(found, key=lambda path: (path.count("/"), path))


def _each(work: Callable[[str], None], paths: Iterable[str], output: str) -> None:
    list(in_threads(work, sorted(paths), objects.transfer_threads(output)))
