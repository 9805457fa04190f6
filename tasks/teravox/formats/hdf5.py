"""HDF5 files at any URL. External links are followed here, since h5py knows only local paths."""

import posixpath
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any, Self

import h5py
import hdf5plugin  # noqa: F401 (registers the beamlines' compression filters)

from teravox import storage, urls
from teravox.errors import InputError
from teravox.formats import matlab

_MAX_LINKS = 32
_MAX_NODES = 50_000


class DanglingLink(InputError):
    """A link names a file that is not there."""


@dataclass(frozen=True)
class Node:
    """A group or dataset, with the file and path that its links resolve to."""

    file: str
    path: str
    object: Any

    def __str__(self) -> str:
        return f"{self.file}: {self.path}"

    @property
    def is_group(self) -> bool:
        return isinstance(self.object, h5py.Group)

    @property
    def shape(self) -> tuple[int, ...]:
        return () if self.is_group else tuple(self.object.shape or ())

    def attribute(self, *names: str) -> str:
        """Return the first of these attributes that the node has, as text."""
        attributes = self.object.attrs
        value: Any = next((attributes[name] for name in names if name in attributes), "")
        value = value.flat[0] if getattr(value, "size", 0) else value
        return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


@contextmanager
def input_errors(url: str) -> Iterator[None]:
    """Turn h5py's errors about a file's content into an `InputError` that names the file."""
    try:
        yield
    except (OSError, KeyError, RuntimeError) as error:
        # Failures of a disk or a network may pass, so they are not the input's fault.
        if getattr(error, "errno", None) or type(error) not in (OSError, KeyError, RuntimeError):
            raise
        state = "cut off" if "truncated" in str(error) else "damaged, or not HDF5"
        raise InputError(f"{url}: the file is {state} ({error}). Copy it again.") from error


class Hdf5Files(ExitStack):
    """A cache of open HDF5 files, which are closed together."""

    def __init__(self) -> None:
        super().__init__()
        self._roots: dict[str, Node] = {}
        self._datasets: dict[tuple[str, str], h5py.Dataset] = {}

    def __enter__(self) -> Self:
        return self

    def root(self, url: str) -> Node:
        if url not in self._roots:
            if not storage.exists(url):
                raise InputError(f"{url}: no such file. Put it back, or correct the job's paths.")
            with input_errors(url):
                # Without a chunk cache, HDF5 reads just the wanted rows of an uncompressed chunk.
                if matlab.is_before_hdf5(url):
                    file = h5py.File(matlab.as_hdf5(url), "r")
                elif urls.is_local(url):
                    storage.opening(url)
                    file = h5py.File(url, "r", locking=False, rdcc_nbytes=0)
                else:
                    file = h5py.File(self.enter_context(storage.open_file(url)), "r", rdcc_nbytes=0)
            self._roots[url] = Node(url, "/", self.enter_context(file))
        return self._roots[url]

    def dataset(self, url: str, path: str) -> h5py.Dataset:
        """Open a dataset whose links are resolved. It is cached, as opening it is slow."""
        if (url, path) not in self._datasets:
            self._datasets[url, path] = self.root(url).object[path]
        return self._datasets[url, path]

    def find(self, start: Node, path: str, links: int = 0) -> Node | None:
        """Resolve `path` from the group `start`; None if nothing is there."""
        if links > _MAX_LINKS:
            raise InputError(f"{start}: the links at {path} run in a circle. Repair the file.")
        node: Node | None = self.root(start.file) if path.startswith("/") else start
        for name in (part for part in path.split("/") if part not in ("", ".")):
            if node is None or not node.is_group:
                return None
            node = self._child(node, name, links)
        return node

    def find_any(self, start: Node, *paths: str) -> Node | None:
        """Resolve the first path that can be reached, ignoring dangling links."""
        for path in paths:
            try:
                if node := self.find(start, path):
                    return node
            except DanglingLink:
                continue
        return None

    def require(self, start: Node, path: str, key: str) -> Node:
        node = self.find(start, path)
        if node is None or node.is_group:
            raise InputError(f"{start.file}: no dataset {path}. Set {key}.")
        return node

    def _child(self, group: Node, name: str, links: int) -> Node | None:
        path = posixpath.join(group.path, name)
        link = group.object.get(name, getlink=True)
        if isinstance(link, h5py.SoftLink):
            return self.find(group, link.path, links + 1)
        if isinstance(link, h5py.ExternalLink):
            root = self.root(linked_file(group.file, path, link.filename))
            if node := self.find(root, link.path, links + 1):
                return node
            raise DanglingLink(
                f"{group.file}: {path} links to {link.path} in {root.file}, which has no such "
                "dataset. Copy that file again, or name another dataset in scan.datasets."
            )
        return None if link is None else Node(group.file, path, group.object[name])

    def walk(self, start: Node) -> tuple[list[str], set[str]]:
        """List the paths of all but groups, and the URLs at which linked files may lie."""
        paths: list[str] = []
        linked: set[str] = set()
        groups, seen = [(start.path, start.object)], {start.object.id}
        while groups and len(paths) < _MAX_NODES:
            folder, group = groups.pop(0)
            for name in group:
                link = group.get(name, getlink=True)
                if isinstance(link, h5py.ExternalLink):
                    linked.update(_link_candidates(start.file, link.filename))
                if not isinstance(link, h5py.HardLink) or not isinstance(group[name], h5py.Group):
                    paths.append(posixpath.join(folder, name))
                elif group[name].id not in seen:
                    seen.add(group[name].id)
                    groups.append((posixpath.join(folder, name), group[name]))
        return paths, linked


def _link_candidates(source: str, target: str) -> list[str]:
    """List where a link's file may be, looking nearby if it names another machine's folder."""
    parts = [part for part in target.replace("\\", "/").split("/") if part]
    nearby = [urls.join(urls.parent(source), *parts[depth:]) for depth in range(len(parts))]
    # A file on a bucket never reaches into this machine's disk.
    as_written = [target] if target.startswith("/") and urls.is_local(source) else []
    return [urls.absolute(place) for place in nearby[:-1] + as_written + nearby[-1:]]


def linked_file(source: str, path: str, target: str) -> str:
    for place in _link_candidates(source, target):
        if storage.exists(place) and not storage.is_folder(place):
            return place
    raise DanglingLink(
        f"{source}: {path} links to {target}, which is missing. Put that file beside this one, "
        "or name another dataset in scan.datasets."
    )
