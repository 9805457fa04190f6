"""Tile folders of the ANATOMIX beamline at SOLEIL."""

import re

from teravox import urls
from teravox.errors import InputError
from teravox.formats.hdf5 import Hdf5Files, Node, input_errors
from teravox.scans.files.datasets import angles_of, stack_of
from teravox.scans.files.found import FoundTile, Stack
from teravox.scans.files.lists import read_text
from teravox.scans.settings import ScanSettings

FLATS = ("pre_ref.nxs", "post_ref.nxs")
_DARKS = ("post_dark.nxs", "pre_dark.nxs")
_NUMBER = r"[-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:e[-+]?\d+)?"


def is_tile_folder(folder: str, entries: list[str]) -> bool:
    names = {urls.name(entry).lower() for entry in entries}
    own = urls.name(folder).lower()
    return not names.isdisjoint(FLATS + _DARKS) or {f"{own}.nxs", f"{own}.par"} <= names


def tile_in(files: Hdf5Files, folder: str, entries: list[str], settings: ScanSettings) -> FoundTile:
    by_name = {urls.name(entry).lower(): entry for entry in entries}
    url = _own_file(folder, by_name, ".nxs")
    if url is None:
        raise InputError(
            f"{urls.join(folder, urls.name(folder))}.nxs: no such file, and it should hold this "
            "tile's frames. Put it back, or leave the folder out of scan.files."
        )
    root, typed = files.root(url), settings.datasets
    with input_errors(url):
        data = _scan_data(files, root)
    frames = files.require(root, typed.frames or f"{data}/orca_image", "scan.datasets.frames")
    tile = FoundTile("ANATOMIX", folder, folder, stack_of(files, frames), bottom_row_first=True)
    if not settings.angles and not settings.angle_range_deg:
        path = typed.angles or f"{data}/tomo1Rz1"
        tile.angles = angles_of(files.require(root, path, "scan.datasets.angles"))

    def references(name: str, path: str, key: str) -> Stack:
        advice = f'scan.datasets.{key} or scan.{key}, or scan.{key} = "none"'
        return stack_of(files, files.require(files.root(by_name[name]), path, advice))

    if settings.flats is None:
        for name, at_frame in zip(FLATS, (0, tile.projections.frames.count), strict=True):
            if name in by_name:
                tile.flats.append((references(name, typed.flats or "/ref_0", "flats"), at_frame))
    if settings.darks is None:
        names = [name for name in _DARKS if name in by_name]
        tile.darks = [references(name, typed.darks or "/dark_0", "darks") for name in names]
        if not tile.darks:
            raise InputError(
                f"{urls.join(folder, _DARKS[0])}: no such file. Put it back, set scan.darks, or "
                'set scan.darks = "none".'
            )
    if parameters := _own_file(folder, by_name, ".par"):
        _read_parameters(parameters, tile)
    return tile


def _own_file(folder: str, by_name: dict[str, str], suffix: str) -> str | None:
    """Find the file named after its folder or, if that was renamed, the only one of its kind."""
    others = [
        url
        for name, url in by_name.items()
        if name.endswith(suffix) and name not in FLATS + _DARKS and not name.startswith(".")
    ]
    named = by_name.get(urls.name(folder).lower() + suffix)
    return named or (others[0] if len(others) == 1 else None)


def _scan_data(files: Hdf5Files, root: Node) -> str:
    """Find the group of the longest fly scan: a file may also hold an aborted one."""

    def length(path: str) -> tuple[int, ...]:
        frames = files.find(root, f"{path}/orca_image")
        return frames.shape[:1] if frames else ()

    paths = [f"/{name}/scan_data" for name in root.object if name.lower().startswith("flyscan")]
    return max(paths, key=length, default="/flyscan_N/scan_data")


def _read_parameters(url: str, tile: FoundTile) -> None:
    content = read_text(url)

    def value(key: str) -> float | None:
        line = re.search(rf'^[ \t#"]*{key}[ \t]*=[ \t]*(.*)', content, re.IGNORECASE | re.MULTILINE)
        if line is None:
            return None
        number = re.match(rf"({_NUMBER})(?![\d.,])", line[1].replace("−", "-"), re.IGNORECASE)
        if number is None:
            raise InputError(f"{url}: {key} is {line[1].strip()!r}, not a number. Correct it.")
        return float(number[1].replace(",", "."))

    pixel_size_um = value("IMAGE_PIXEL_SIZE_1")
    tile.pixel_size_um = pixel_size_um if pixel_size_um and pixel_size_um > 0 else None
    tile.axis_offset_mm, tile.height_mm = value("tomo1tx"), value("tomo1tz")
