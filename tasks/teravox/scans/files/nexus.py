"""Tiles in HDF5 files: DXchange, NXtomo, and any other layout with one clear stack of frames."""

import math
import posixpath
import re
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from teravox import urls
from teravox.errors import InputError
from teravox.formats.hdf5 import Hdf5Files, Node, input_errors
from teravox.scans import naming
from teravox.scans.files.by_layout import Datasets, tiles_by_layout
from teravox.scans.files.datasets import angles_of, is_list, list_of, stack_of
from teravox.scans.files.found import DARK, FLAT, PROJECTION, FoundTile, Stack, UnknownLayout
from teravox.scans.files.metadata import Records, read_metadata
from teravox.scans.layouts import Layout, known_layouts
from teravox.scans.settings import ScanSettings

_ANGLE_NAME = re.compile(r"rotation|theta|angle|omega|\b(s?rot|tomo\d*rz)", re.IGNORECASE)
_NOT_THE_READBACK = re.compile(r"(set|demand|min|max|white|dark|flat)$", re.IGNORECASE)

_ACQUISITION = "/process/acquisition"


class NoFrames(UnknownLayout):
    """The file holds no stack of frames."""


@dataclass
class Hdf5Layout:
    """Paths from `group`, each of which the job may override."""

    format: str
    group: Node
    frames: str
    image_key: str | None = None
    angles: list[str] = field(default_factory=list)
    """Candidates, the likeliest first."""
    flats: list[str] = field(default_factory=list)
    darks: list[str] = field(default_factory=list)
    related: set[str] = field(default_factory=set)


def tiles_in(
    files: Hdf5Files, url: str, settings: ScanSettings, beamlines: Mapping[str, Layout]
) -> list[FoundTile]:
    """Try the job's datasets or layout, the two standards, the known beamlines, and any names."""
    with input_errors(url):
        root, tiles = files.root(url), []
        is_open = not any(settings.datasets.model_dump().values())
        if is_open and (settings.layout or not _standard_layouts(files, root)):
            paths = files.walk(root)[0]
            tiles = tiles_by_layout(Datasets(files, root, paths), paths, beamlines, settings)
        groups = [f"/{number}" for number in range(len(tiles))]
        if not tiles:
            layouts = _layouts(files, root, settings)
            tiles = [_tile(files, url, layout, settings) for layout in layouts]
            groups = [layout.group.path for layout in layouts]
    if len(tiles) > 1:
        for tile, group in zip(tiles, groups, strict=True):
            tile.label += group.replace("/", "_")
    return tiles


def references_in(files: Hdf5Files, url: str, role: naming.Role, path: str | None) -> list[Stack]:
    """Find the flats or darks in a sidecar file."""
    root = files.root(url)
    if path is not None:
        return [stack_of(files, files.require(root, path, f"scan.datasets.{role}"))]
    with input_errors(url):
        layout = (_standard_layouts(files, root) or [_any_layout(files, root, None, role)])[0]
        if named := (layout.flats if role == "flats" else layout.darks):
            return [stack_of(files, files.require(root, each, "scan.datasets")) for each in named]
        stack = stack_of(files, files.require(layout.group, layout.frames, f"scan.datasets.{role}"))
        key = files.find_any(layout.group, layout.image_key) if layout.image_key else None
        keys = list_of(key)[: stack.frames.count] if key else np.empty(0)
    keyed = np.flatnonzero(keys == (FLAT if role == "flats" else DARK))
    return [stack.pick(keyed) if len(keyed) else stack]


def _layouts(files: Hdf5Files, root: Node, settings: ScanSettings) -> list[Hdf5Layout]:
    frames = settings.datasets.frames
    layouts = _standard_layouts(files, root)
    if frames is not None:
        node = files.require(root, frames, "scan.datasets.frames")
        inside = [each for each in layouts if node.path.startswith(each.group.path)]
        layouts = inside[:1]
    layouts = layouts or [_any_layout(files, root, frames)]
    for layout in layouts:
        layout.frames = "/" + frames.lstrip("/") if frames else layout.frames
    return layouts


def _standard_layouts(files: Hdf5Files, root: Node) -> list[Hdf5Layout]:
    exchange = files.find(root, "exchange")
    if exchange is not None and exchange.is_group and "data" in list(exchange.object):
        paths = [f"/exchange/{name}" for name in exchange.object]
        flats, darks = _by_role(paths, "flats"), _by_role(paths, "darks")
        return [
            Hdf5Layout("DXchange", root, "/exchange/data", None, ["/exchange/theta"], flats, darks)
        ]
    layouts = []
    for entry in _groups(files, root):
        for group in (entry, *_groups(files, entry)):
            if files.find_any(group, "instrument/detector/image_key"):
                angles = ["sample/rotation_angle", "data/rotation_angle"]
                data, key = "instrument/detector/data", "instrument/detector/image_key"
                related = files.walk(entry)[1] | {group.file}
                layouts.append(Hdf5Layout("NXtomo", group, data, key, angles, related=related))
                break
    return layouts


def _groups(files: Hdf5Files, group: Node) -> list[Node]:
    names = sorted(group.object, key=urls.natural_order)
    return [child for name in names if (child := files.find_any(group, name)) and child.is_group]


def _by_role(paths: list[str], role: naming.Role) -> list[str]:
    """Select datasets by their own name, or by their group's if they are merely called data."""
    names = {path: path.removesuffix("/data").rpartition("/")[2] for path in paths}
    return [
        path
        for path, name in names.items()
        if naming.role(name) == role and not name.startswith("theta")
    ]


def _any_layout(
    files: Hdf5Files, root: Node, frames: str | None, role: naming.Role | None = None
) -> Hdf5Layout:
    paths, related = files.walk(root)
    nodes = {path: node for path in paths if (node := files.find_any(root, path))}
    # One path for each dataset, however many links lead to it.
    images = {node.object.id: path for path, node in nodes.items() if len(node.shape) in (2, 3)}
    pictures = [path for path in images.values() if not is_list(nodes[path])]
    flats, darks = _by_role(pictures, "flats"), _by_role(pictures, "darks")
    keys = [path for path in paths if posixpath.basename(path).lower() == "image_key"]
    keyed = [path for key in keys if (path := f"{posixpath.dirname(key)}/data") in paths]
    # A second detector may have keys too, with files that were not copied or frames of a pixel.
    keyed.sort(key=lambda path: -math.prod(nodes[path].shape) if path in nodes else 0)
    others = [path for path in pictures if path not in flats + darks]
    stacks = [path for path in others if role or len(nodes[path].shape) == 3]
    if not stacks and len(others) == 1 and any(map(_ANGLE_NAME.search, paths)):
        stacks = others  # a sinogram
    if role and (named := flats if role == "flats" else darks):
        frames = named[0]
    frames = frames or next(iter(keyed), None) or _the_frames(files, root, stacks, paths)
    angles = [path for path in paths if _ANGLE_NAME.search("/".join(path.split("/")[-2:]))]
    angles = [path for path in angles if path not in nodes or is_list(nodes[path])]
    angles.sort(key=lambda path: (path not in nodes, bool(_NOT_THE_READBACK.search(path))))
    beside = [key for key in keys if posixpath.dirname(key) == posixpath.dirname(frames)]
    key = next(iter(beside + keys), None)
    return Hdf5Layout("NeXus", root, frames, key, angles, flats, darks, related)


def _the_frames(files: Hdf5Files, root: Node, stacks: list[str], paths: list[str]) -> str:
    if len(stacks) > 1:
        raise UnknownLayout(
            f"{root.file}: several datasets could be the frames: {', '.join(stacks[:6])}. "
            "Name one in scan.datasets."
        )
    if not stacks:
        for path in (path for path in paths if path.endswith("/data")):
            files.find(root, path)  # A dangling link here is the likelier cause, and says so.
        raise NoFrames(f"{root.file}: no stack of frames was found. Set scan.datasets.frames.")
    return stacks[0]


def _tile(files: Hdf5Files, url: str, layout: Hdf5Layout, settings: ScanSettings) -> FoundTile:
    root, typed = files.root(url), settings.datasets
    start = root if layout.frames.startswith("/") else layout.group
    stack = stack_of(files, files.require(start, layout.frames, "scan.datasets.frames"))
    tile = FoundTile(layout.format, url, naming.stem(url), stack, related=layout.related - {url})
    if typed.image_key:
        _sort_by_key(tile, files.require(root, typed.image_key, "scan.datasets.image_key"))
    elif layout.image_key:
        key = files.require(layout.group, layout.image_key, "scan.datasets.image_key")
        _sort_by_key(tile, files.find_any(layout.group, f"{layout.image_key}_control") or key)
    if not settings.angles and not settings.angle_range_deg:
        node = _angles(files, root, layout, typed.angles, tile.projections.frames.count)
        tile.angles = angles_of(node) if node else None
    if settings.flats is None:
        for path in [typed.flats] if typed.flats else layout.flats:
            _add_flats(files, tile, files.require(root, path, "scan.datasets.flats"))
    if settings.darks is None:
        for path in [typed.darks] if typed.darks else layout.darks:
            tile.darks.append(stack_of(files, files.require(root, path, "scan.datasets.darks")))
    _read_instrument(files, layout.group, tile)
    return tile


def _angles(
    files: Hdf5Files, root: Node, layout: Hdf5Layout, typed: str | None, count: int
) -> Node | None:
    if typed:
        return files.require(root, typed, "scan.datasets.angles")
    reached = [node for path in layout.angles if (node := files.find_any(layout.group, path))]
    if not reached:
        for path in layout.angles:
            files.find(layout.group, path)  # Names the missing file, if that is the cause.
    if layout.format == "DXchange":  # whose writers may leave the list empty
        return next((node for node in reached if node.object.size), None)
    if layout.format != "NeXus":
        return next(iter(reached), None)
    long_enough = (node for node in reached if max(node.shape) >= count)
    return next((node for node in long_enough if np.ptp(np.nan_to_num(list_of(node))) > 1), None)


def _sort_by_key(tile: FoundTile, key: Node) -> None:
    stack, keys = tile.projections, list_of(key)
    if len(keys) != stack.frames.count:
        raise InputError(
            f"{key} has {len(keys)} entries, but {stack.place} has {stack.frames.count} frames. "
            "The scan was cut off, or scan.datasets has to name the two that belong together."
        )
    if not (keys == PROJECTION).any():
        raise NoFrames(f"{key} marks no frame as a projection. Name this file in scan.flats.")
    tile.sort_by_keys(keys)
    if left_out := np.count_nonzero(~np.isin(keys, (PROJECTION, FLAT, DARK))):
        tile.warnings.append(f"{left_out} frames keyed as invalid or for alignment are left out.")


def _add_flats(files: Hdf5Files, tile: FoundTile, node: Node) -> None:
    stack, last = stack_of(files, node), tile.projections.frames.count
    records = Records(files, files.root(tile.url))
    modes = (f"{_ACQUISITION}/flat_fields/{name}" for name in ("flat_field_mode", "mode"))
    when = "".join(map(records.text, modes)).lower()
    if "both" in when and (half := stack.frames.count // 2):
        tile.flats.append((stack.pick(range(half)), 0))
        tile.flats.append((stack.pick(range(half, stack.frames.count)), last))
    else:
        tile.flats.append((stack, last if "end" in when or naming.is_after(node.path) else 0))


def _read_instrument(files: Hdf5Files, group: Node, tile: FoundTile) -> None:
    records, known = Records(files, group), known_layouts()
    read_metadata(tile, records, known["DXchange"], known["NXtomo"])
    if tile.format == "DXchange":
        tile.layout = known["DXchange"]
    if records.text(f"{_ACQUISITION}/scan_type").strip().lower() == "helical":
        rise = records.measure(f"{_ACQUISITION}/pixels_y_per_360_deg")
        tile.rise_px_per_turn = rise[0] if rise else None
