"""The guard of every command that writes to a path which the user names."""

import fnmatch
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress

from teravox import storage, urls
from teravox.errors import InputError
from teravox_orchestrator.jobs.job import job_file, load_job, output_of
from teravox_orchestrator.jobs.named_files import named_by_job, named_by_plan
from teravox_orchestrator.runs.state import RunState

_ATTRIBUTE = "user.teravox.written"
_OURS = ("work", "public")


def require_safe(url: str, job: str | None = None, inputs: Iterable[str] = ()) -> None:
    """Refuse a target that is an input, lies in one, or lies in any `work/` or `public/` of ours.

    Args:
        url: The absolute target, which need not exist.
        job: A job file, an output, or something that an output publishes.
        inputs: What else the command reads.
    """
    outputs, named = _job_files(job) if job else (set(), set())
    outputs |= _outputs_above(url)
    places = _places(url)
    for folder in (f"{output}/{part}" for output in outputs for part in _OURS):
        if _identities(folder) & places:
            raise InputError(f"{url} lies in {folder}, which Teravox manages. Name another place.")
    for pattern in sorted(named.union(inputs)):
        if _would_match(url, pattern) or any(
            _identities(one) & places for one in _files(pattern, url)
        ):
            raise InputError(f"{url} is, or lies in, the input {pattern}. Name another place.")


@contextmanager
def replacing(
    url: str, overwrite: bool, job: str | None = None, inputs: Iterable[str] = ()
) -> Iterator[None]:
    """Guard the writing of a file, which may replace only one that was written here, unchanged."""
    require_safe(url, job, inputs)
    if storage.is_folder(url):
        raise InputError(f"{url} is a folder. Name a file.")
    if not overwrite and storage.exists(url) and storage.size(url) and _mark(url) != _version(url):
        raise InputError(
            f"{url} exists, and is not as Teravox left it. Name another file, or give --overwrite."
        )
    yield
    with suppress(OSError):  # at worst, the next call asks for --overwrite
        try:
            os.setxattr(url, _ATTRIBUTE, _version(url))
        except (OSError, AttributeError):  # a bucket, macOS, or a disk with no attributes
            storage.write(_sidecar(url), _version(url))


def _mark(url: str) -> bytes:
    with suppress(OSError, AttributeError):
        return os.getxattr(url, _ATTRIBUTE)
    with suppress(OSError):
        return storage.read(_sidecar(url))
    return b""


def _version(url: str) -> bytes:
    entry = storage.stat(url)
    return f"{entry.size} {entry.version}".encode()


def _sidecar(url: str) -> str:
    return urls.join(urls.parent(url), f".{urls.name(url)}.teravox")


def _job_files(job: str) -> tuple[set[str], set[str]]:
    """Find a job's outputs and inputs, from as much of its file and plan as can be read."""
    url = urls.absolute(job)
    outputs, named = _outputs_above(f"{url}/work"), set[str]()
    with suppress(InputError, OSError):
        if not urls.scheme(url).startswith("http"):
            file = job_file(url)
            outputs.add(output_of(file))
            named.add(file)
            named |= named_by_job(load_job(file))
    for output in outputs:
        with suppress(InputError, OSError):
            named |= named_by_plan(RunState(output).last_plan())
    return outputs, named


def _outputs_above(url: str) -> set[str]:
    found = set()
    for folder in _with_parents(url):
        if urls.name(folder).casefold() in _OURS and not folder.startswith("http"):
            with suppress(OSError):  # a bucket may let us write and not read
                if storage.exists(f"{urls.parent(folder)}/work/run.json"):
                    found.add(urls.parent(folder))
    return found


def _spellings(url: str) -> set[str]:
    if not urls.is_local(url):
        return {url}
    beside = os.path.join(os.path.realpath(urls.parent(url)), urls.name(url))
    return {url, beside, os.path.realpath(url)}


def _with_parents(url: str) -> set[str]:
    found = set()
    for spelt in _spellings(url):
        while spelt != "/" and not spelt.endswith(":/"):
            found.add(spelt)
            spelt = urls.parent(spelt)
    return found


def _places(url: str) -> set[object]:
    return {identity for place in _with_parents(url) for identity in _identities(place)}


def _identities(url: str) -> set[object]:
    """Name a place by its path and by its inode, which sees through links and letter case."""
    with suppress(OSError, ValueError):
        if urls.is_local(url) and (status := os.stat(url)).st_ino:
            return {url, (status.st_dev, status.st_ino)}
    return {url}


def _would_match(url: str, pattern: str) -> bool:
    """Tell whether a file that is yet to be written would become one of the inputs."""
    folder, name = urls.parent(pattern), urls.name(pattern)
    if not any(sign in name for sign in "*?["):
        return False
    if not fnmatch.fnmatchcase(urls.name(url).casefold(), name.casefold()):
        return False
    is_deep = "**" in pattern
    near = _places(url) if is_deep else _identities(urls.parent(url))
    folders = _files((pattern.partition("/**")[0] if is_deep else folder), url)
    return any(_identities(one) & near for one in folders)


def _files(pattern: str, target: str) -> list[str]:
    """Expand an input. Its folders are listed only if a link in them could lead to the target."""
    if urls.scheme(pattern) != urls.scheme(target):
        return []
    found = [pattern]
    with suppress(OSError, InputError):
        if any(sign in pattern for sign in "*?["):
            found += storage.glob(pattern)
        if os.path.isfile(target):
            found += [one.url for url in found if os.path.isdir(url) for one in storage.walk(url)]
    return found
