"""Tiles whose files, or datasets, are named as a layout says."""

import posixpath
import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cache
from itertools import groupby
from typing import Protocol

import numpy as np

from teravox import storage, urls
from teravox.errors import InputError
from teravox.formats import text
from teravox.formats.hdf5 import Hdf5Files, Node
from teravox.formats.series import split_number
from teravox.scans import naming
from teravox.scans.description import FrameRun, Frames, extended
from teravox.scans.files.datasets import angles_of, stack_of
from teravox.scans.files.folders import Folders, kind_of
from teravox.scans.files.found import DARK, FLAT, PROJECTION, AngleList, FoundTile, Stack, joined
from teravox.scans.files.lists import read_angles
from teravox.scans.files.metadata import Records, read_metadata
from teravox.scans.files.series import FileSeries, image_stack
from teravox.scans.layouts import Layout, Quantity, name_pattern
from teravox.scans.settings import ScanSettings

_COUNTS: tuple[Quantity, ...] = ("dark_count", "flat_count", "projection_count")

Matches = dict[str, dict[str, str]]
"""By path: what stands there for a template's {scan}, {number}, {frame} and {angle}."""


class Container(Protocol):
    """A tree of named frames."""

    def inside(self, folder: str) -> list[str]: ...
    def stack(self, paths: list[str]) -> Stack | None: ...
    def angles(self, path: str) -> AngleList: ...
    def records(self, folder: str, parameters: str | None) -> Records: ...
    def url_and_label(self, first: str, scan: str) -> tuple[str, str]: ...


@dataclass
class ImageFiles:
    folders: Folders
    hdf5: Hdf5Files

    def inside(self, folder: str) -> list[str]:
        entries = self.folders.inside(folder) if storage.is_folder(folder) else []
        return [entry.url for entry in entries if not entry.is_folder]

    def stack(self, paths: list[str]) -> Stack | None:
        entries = tuple(map(self.folders.entry, paths))
        kind = kind_of(entries[0])
        return image_stack(FileSeries(kind, entries)) if kind in ("tiff", "edf") else None

    def angles(self, path: str) -> AngleList:
        return read_angles(self.hdf5, path, None)

    def records(self, folder: str, parameters: str | None) -> Records:
        if parameters is None:
            return Records(self.hdf5)
        # It may be a long log in any code page, of which only a few ASCII names matter.
        head = storage.read(parameters, 0, min(self.folders.entry(parameters).size, 2**20))
        try:
            return Records(self.hdf5, parameters=text.decode(head, parameters))
        except InputError:
            return Records(self.hdf5, parameters=head.decode("latin-1"))

    def url_and_label(self, first: str, scan: str) -> tuple[str, str]:
        return first, urls.join(urls.parent(first), scan) if scan else urls.parent(first)


@dataclass
class Datasets:
    hdf5: Hdf5Files
    root: Node
    paths: list[str]

    def inside(self, folder: str) -> list[str]:
        return [path for path in self.paths if path.rpartition("/")[0] == folder]

    def stack(self, paths: list[str]) -> Stack:
        nodes = (self.hdf5.require(self.root, path, "scan.datasets") for path in paths)
        stack = joined([stack_of(self.hdf5, node) for node in nodes])
        return replace(stack, frames=_numbered(stack.frames)) if len(paths) > 1 else stack

    def angles(self, path: str) -> AngleList:
        return angles_of(self.hdf5.require(self.root, path, "scan.datasets.angles"))

    def records(self, folder: str, parameters: str | None) -> Records:
        return Records(self.hdf5, self.hdf5.find(self.root, folder or "/"))

    def url_and_label(self, first: str, scan: str) -> tuple[str, str]:
        return self.root.file, naming.stem(self.root.file)


def _numbered(frames: Frames) -> Frames:
    """Merge evenly numbered datasets of one frame each into runs."""
    runs: list[FrameRun] = []
    for run in frames.runs:
        before, digits, after = split_number(run.dataset)
        if len(run.numbers) > 1 or run.start or run.sinograms or not digits:
            runs.append(run)
        elif (
            runs
            and (runs[-1].file, runs[-1].dataset_of(int(digits))) == (run.file, run.dataset)
            and (numbers := extended(runs[-1].numbers, int(digits)))
        ):
            runs[-1] = runs[-1].model_copy(update={"stop": numbers.stop, "step": numbers.step})
        else:
            first = {"dataset": before, "start": int(digits), "stop": int(digits) + 1}
            runs.append(run.model_copy(update=first | {"numbering": (len(digits), after)}))
    return Frames(runs=tuple(runs))


def tiles_by_layout(
    container: Container, paths: list[str], layouts: Mapping[str, Layout], settings: ScanSettings
) -> list[FoundTile]:
    """Find the tiles among `paths` by the first layout that fits any."""

    @cache
    def matching(start: str, template: str) -> Matches:
        above, slash, name = template.rpartition("/")
        folder = above if template.startswith("/") else _below(start, above) if slash else start
        pairs = ((p, name_pattern(name).fullmatch(urls.name(p))) for p in container.inside(folder))
        found = {path: match.groupdict() for path, match in pairs if match}
        return {path: found[path] for path in sorted(found, key=urls.natural_order)}

    for name, layout in layouts.items():
        for template in layout.projections:
            scans = (
                _Scan(container, matching, layout, *scan)
                for scan in _scans(paths, template, layout)
            )
            if tiles := [tile for scan in scans if (tile := scan.tile(name, settings))]:
                return tiles
    return []


def _scans(paths: list[str], template: str, layout: Layout) -> Iterator[tuple[str, str, Matches]]:
    """Group the projections by the folder at which the template starts, and by {scan}."""
    others = [name_pattern(each) for each in layout.references]
    scans: dict[tuple[str, str], Matches] = defaultdict(dict)
    for path in paths:
        folder, *tail = path.rsplit("/", template.count("/") + 1)
        folder, name = ("", path) if template.startswith("/") else (folder, "/".join(tail))
        found = name_pattern(template).fullmatch(name)
        if found and not any(other.fullmatch(name) for other in others):
            scans[folder, _scan_name(found.groupdict())][path] = found.groupdict()
    return ((folder, scan, matches) for (folder, scan), matches in scans.items())


def _scan_name(fields: dict[str, str]) -> str:
    return fields.get("scan", "").strip("_-. ")


def _in_order(matches: Matches) -> list[str]:
    return sorted(matches, key=lambda p: (int(matches[p].get("number", 0)), urls.natural_order(p)))


@dataclass
class _Scan:
    container: Container
    matching: Callable[[str, str], Matches]
    """What a template names from a folder."""
    layout: Layout
    folder: str
    name: str
    projections: Matches

    def tile(self, format: str, settings: ScanSettings) -> FoundTile | None:
        layout, container, paths = self.layout, self.container, _in_order(self.projections)
        flats, darks = self._named(layout.flats), self._named(layout.darks)
        parameters = next(iter(self._named(layout.parameters)), None)
        marks = {"references": flats or darks, "parameters": parameters, "projections": paths}
        fields = [self.projections[path] for path in paths]
        numbers = [int(each["number"]) for each in fields if "number" in each]
        degrees = [float(each["angle"].replace(",", ".")) for each in fields if "angle" in each]
        # Another decimal in the names, such as a distance, takes few values or a narrow range.
        are_angles = not degrees or (
            len(set(degrees)) > 2 + len(paths) / 8 and np.ptp(degrees) > 45
        )
        is_series = len(set(numbers)) == len(numbers) and are_angles
        if not (marks[layout.recognised_by] and is_series and (stack := container.stack(paths))):
            return None
        scan = self.name or split_number(urls.name(paths[0]))[0].rstrip("_-. ")
        tile = FoundTile(format, *container.url_and_label(paths[0], scan), stack, layout=layout)
        read_metadata(tile, container.records(self.folder, parameters), layout)
        if layout.recognised_by == "parameters" and "projection_count" not in tile.stated:
            return None
        references = (self.matching(self.folder, each) for each in layout.references)
        tile.related = set(paths[1:]).union(*references) - {paths[0]}
        tile.bottom_row_first = layout.row_order == "bottom-first"
        tile.transposed = layout.axis == "horizontal"
        tile.gap = _first_gap(tile, paths, numbers)
        tile.named_angles = np.array(degrees) if len(degrees) == stack.frames.count else None
        if not (settings.flat_frames or settings.dark_frames):
            _split_by_counts(tile)
        if not (settings.angles or settings.angle_range_deg):
            tile.angles = next(map(container.angles, self._named(layout.angles)), None)
        if settings.flats is None:
            tile.flats += self._flat_sets(flats, numbers, tile.projections.frames.count)
        if settings.darks is None and darks and (dark := container.stack(list(darks))):
            own = stack.frames.runs[0].summed  # what the camera accumulates in every frame
            if dark.frames.count == 1 and dark.frames.runs[0].summed in (1, own):
                dark = dark.as_sum(own * tile.stated.get("summed_darks", 1))
            tile.darks.append(dark)
        return tile

    def _named(self, alternatives: tuple[str, ...]) -> Matches:
        """Match the first alternative that names something of this scan, or of every scan."""
        for alternative in alternatives:
            matches = {
                path: fields
                for template in alternative.split("|")
                for path, fields in self.matching(self.folder, template).items()
                if _scan_name(fields).lower() in ("", self.name.lower())
            }
            if matches:
                return matches
        return {}

    def _flat_sets(self, flats: Matches, numbers: list[int], last: int) -> list[tuple[Stack, int]]:
        """Time flats by {frame} or by a word. Of two that do not say, the second follows."""

        def at_frame(path: str) -> int:
            if "frame" in flats[path]:
                before = int(np.searchsorted(numbers or range(last), int(flats[path]["frame"])))
                return last if before >= last - 1 else before
            name = re.sub(re.escape(self.name), " ", path.removeprefix(self.folder), count=1)
            is_second = list(flats)[1:] == [path] and not naming.is_before(name)
            return last if naming.is_after(name) or is_second else 0

        sets = groupby(sorted(flats, key=at_frame), key=at_frame)
        return [(stack, at) for at, paths in sets if (stack := self.container.stack(list(paths)))]


def _below(folder: str, relative: str) -> str:
    for part in posixpath.normpath(relative).split("/"):
        folder = folder.rpartition("/")[0] if part == ".." else f"{folder}/{part}"
    return folder.removesuffix("/.")


def _first_gap(tile: FoundTile, paths: list[str], numbers: list[int]) -> str | None:
    steps = np.diff(numbers)
    if not steps.size or steps.min() == steps.max():
        return None
    before = int((steps > steps.min()).argmax())
    place = paths[before] if paths[0] == tile.url else f"{tile.url}: {paths[before]}"
    return f"Frame {numbers[before] + steps.min()}, after {place}"


def _split_by_counts(tile: FoundTile) -> None:
    """Split one series of darks, flats, projections and perhaps as many flats again."""
    darks, flats, projections = (int(tile.stated.get(key, 0)) for key in _COUNTS)
    if not darks + flats:
        return
    total = tile.projections.frames.count
    projections = projections or total - darks - 2 * flats
    after = total - darks - flats - projections
    if after in (0, flats) and projections > 0:
        tile.sort_by_keys(
            np.repeat([DARK, FLAT, PROJECTION, FLAT], [darks, flats, projections, after])
        )
