"""From the `[scan]` table to the description of a whole scan, from headers and a few rows."""

import statistics
from collections import Counter
from collections.abc import Iterable

from teravox import urls
from teravox.errors import InputError
from teravox.formats import text
from teravox.formats.hdf5 import Hdf5Files
from teravox.scans import naming
from teravox.scans.description import AngleSource, MotorLog, Scan, ShiftTable, Tile
from teravox.scans.files import anatomix
from teravox.scans.files.decoding import as_transmissions
from teravox.scans.files.discovery import TileFinder
from teravox.scans.files.folders import Folders
from teravox.scans.files.found import AmbiguousScan, FoundTile, UnknownLayout
from teravox.scans.files.lists import read_text
from teravox.scans.files.sidecars import Sidecars
from teravox.scans.files.tiles import resolve_tile, split_series
from teravox.scans.outline import outlined_tiles
from teravox.scans.positions import positions_of
from teravox.scans.settings import ScanSettings

_TABLE = "Give scan.positions a table with the columns name, x_mm and z_mm."
_LAYOUT_KEYS = (
    "To say which frames are which, set scan.files, scan.flats and scan.darks, or in HDF5 "
    "scan.datasets.frames, .flats, .darks and .angles, or describe the beamline in scan.layout."
)


def describe_scan(settings: ScanSettings) -> Scan:
    """Describe a scan. Raise `InputError` for a file that is missing, truncated or ambiguous."""
    if settings.outline is not None:
        scan = Scan(format="outline", tiles=outlined_tiles(settings.outline), is_outline=True)
        return _with_beam(scan, settings)
    with Hdf5Files() as hdf5:
        search = TileFinder(settings, Folders(), hdf5)
        try:
            return _with_beam(_described(search, settings), settings)
        except UnknownLayout as error:
            raise UnknownLayout(f"{error}\n{search.inventory()}\n{_LAYOUT_KEYS}") from None


def _described(search: TileFinder, settings: ScanSettings) -> Scan:
    found = search.tiles()
    sidecars = Sidecars(search, found)
    for each in found:
        split_series(each, settings)
        sidecars.add_to(each)
    _check_alike(found, settings)
    pixel_size_um = settings.pixel_size_um or _common_value(found, "pixel_size_um", tolerance=0.002)
    _apply_table(found, settings, pixel_size_um)
    groups = _by_distance(found, settings)
    for group in groups:
        _check_positions(group, pixel_size_um, from_table=settings.positions is not None)
    names = naming.distinct_names([each.label for each in found])
    resolved = [resolve_tile(each, name, settings) for each, name in zip(found, names, strict=True)]
    if settings.values == "line-integrals":
        resolved = as_transmissions(resolved)
    tiles = {
        each.label: _fingerprinted(tile, search.folders)
        for each, tile in zip(found, resolved, strict=True)
    }
    first, *further = (tuple(tiles[each.label] for each in group) for group in groups)
    distances_mm = [group[0].distance_mm for group in groups]
    sources_mm = [group[0].source_distance_mm for group in groups if group[0].distance_mm]
    return Scan(
        format=" and ".join(dict.fromkeys(each.format for each in found)),
        tiles=first,
        further_tiles=tuple(further),
        pixel_size_um=pixel_size_um,
        energy_kev=settings.energy_kev or _common_value(found, "energy_kev", tolerance=0.02),
        distances_mm=tuple(distance for distance in distances_mm if distance is not None),
        source_distances_mm=tuple(distance for distance in sources_mm if distance is not None),
        warnings=tuple(dict.fromkeys(warning for each in found for warning in each.warnings)),
    )


def _with_beam(scan: Scan, settings: ScanSettings) -> Scan:
    distances_mm = settings.distance_mm or scan.distances_mm
    sources_mm = settings.source_distance_mm or scan.source_distances_mm
    if sources_mm and not distances_mm:
        raise InputError("A cone beam needs scan.distance_mm beside scan.source_distance_mm.")
    beam: dict[str, object] = {
        "pixel_size_um": settings.pixel_size_um or scan.pixel_size_um,
        "energy_kev": settings.energy_kev or scan.energy_kev,
        "distances_mm": distances_mm,
        "source_distances_mm": sources_mm * (len(distances_mm) if len(sources_mm) == 1 else 1),
    }
    if scan.is_outline:
        beam["further_tiles"] = (scan.tiles,) * len(distances_mm[1:])
    return scan.model_copy(update=beam)


def _common_value(found: list[FoundTile], key: str, tolerance: float) -> float | None:
    known: list[tuple[float, str]] = sorted(
        (value, tile.url) for tile in found if (value := getattr(tile, key)) is not None
    )
    if known and known[-1][0] > known[0][0] * (1 + tolerance):
        (low, low_url), (high, high_url) = known[0], known[-1]
        raise InputError(
            f"{low_url} has {key} = {low:g}, but {high_url} has {high:g}. "
            f"Name only the tiles of one scan in scan.files, or set scan.{key}."
        )
    return statistics.median_low(value for value, _ in known) if known else None


def _check_alike(found: list[FoundTile], settings: ScanSettings) -> None:
    for tile in found:
        tile.projections.check_matches(found[0].projections)
    most_sets = max(len(tile.flats) for tile in found)
    for tile in found:
        if tile.format == "ANATOMIX" and settings.flats is None and len(tile.flats) < most_sets:
            missing = anatomix.FLATS[any(at_frame == 0 for _, at_frame in tile.flats)]
            raise InputError(
                f"{urls.join(tile.url, missing)}: no such file, though other tiles have one. "
                "Put it back, or name the flats to use in scan.flats."
            )


def _apply_table(found: list[FoundTile], settings: ScanSettings, pixel_um: float | None) -> None:
    if not _varies(tile.height_mm for tile in found) and _varies(t.third_motor_mm for t in found):
        for tile in found:
            tile.height_mm = tile.third_motor_mm
    if not _varies(tile.axis_offset_mm for tile in found):
        # Only ANATOMIX is known to zero this motor with the axis in the middle of the detector.
        for tile in (tile for tile in found if tile.format != "ANATOMIX"):
            tile.axis_offset_mm = None
    if settings.positions is None:
        return
    table = text.parse_table(read_text(settings.positions), settings.positions)
    rows = positions_of(table, [tile.label for tile in found], pixel_um)
    for tile, row in zip(found, rows, strict=True):
        vars(tile).update(row)


def _varies(values: Iterable[float | None]) -> bool:
    known = [value for value in values if value is not None]
    return bool(known) and max(known) - min(known) > 1e-3


def _by_distance(found: list[FoundTile], settings: ScanSettings) -> list[list[FoundTile]]:
    """Group tiles by recorded distance if the job lists as many, and otherwise in order."""
    typed = settings.distance_mm
    recorded: list[float] = []
    for distance in (tile.distance_mm for tile in found):
        if distance is not None and all(abs(distance / other - 1) > 0.005 for other in recorded):
            recorded.append(distance)
    if len(recorded) > 1 and len(typed) in (0, len(recorded)):
        ranks = [sorted(typed).index(distance) for distance in typed] or range(len(recorded))
        groups = [
            [tile for tile in found if abs((tile.distance_mm or 0) / distance - 1) <= 0.005]
            for distance in (sorted(recorded)[rank] for rank in ranks)
        ]
    else:
        count = max(1, len(found) // max(1, len(typed)))
        groups = [found[start : start + count] for start in range(0, len(found), count)]
    sizes = [len(group) for group in groups]
    if len(set(sizes)) > 1 or sum(sizes) != len(found) or len(typed) not in (0, len(groups)):
        raise InputError(
            f"{found[0].url}: {len(found)} tiles do not divide evenly among "
            f"{max(len(typed), len(recorded))} distances. List every position at every distance "
            "in scan.files, distance by distance, or correct scan.distance_mm."
        )
    if len(groups) > 1:
        for group in groups:
            group.sort(key=lambda t: (round(t.height_mm or 0, 2), round(t.axis_offset_mm or 0, 2)))
    return groups


def _check_positions(tiles: list[FoundTile], pixel_um: float | None, from_table: bool) -> None:
    if len(tiles) == 1:
        return
    for key in ("axis_offset_mm", "height_mm"):
        unknown = [tile for tile in tiles if getattr(tile, key) is None]
        if unknown and (len(unknown) < len(tiles) or unknown[0].format == "ANATOMIX"):
            par = f"/{urls.name(unknown[0].url)}.par" if unknown[0].format == "ANATOMIX" else ""
            raise InputError(f"{unknown[0].url}{par}: missing, or has no motor positions. {_TABLE}")
    places = [(round(t.axis_offset_mm or 0, 5), round(t.height_mm or 0, 5)) for t in tiles]
    place, count = Counter(places).most_common(1)[0]
    if count > 1:
        first, second, *_ = (t.url for t, at in zip(tiles, places, strict=True) if at == place)
        advice = "Correct scan.positions." if from_table else _TABLE
        is_unknown = not from_table and tiles[0].height_mm is None
        raise (UnknownLayout if is_unknown else AmbiguousScan)(
            f"{first} and {second} have the same motor positions, or none. {advice} If they are "
            "separate scans, name one in scan.files; if two distances, list both in "
            "scan.distance_mm."
        )
    if pixel_um is None:
        raise AmbiguousScan(f"{tiles[0].url} records no pixel size. Set scan.pixel_size_um.")
    for tile in tiles:
        tile.height_mm = tile.height_mm or 0.0


def _fingerprinted(tile: Tile, folders: Folders) -> Tile:
    stacks = [tile.projections, tile.darks, *(each.frames for each in tile.flats)]
    files = [url for frames in stacks if frames is not None for url in frames.files()]
    lists = tile.angles.source, tile.rise, tile.shifts
    files += [each.file for each in lists if isinstance(each, AngleSource | MotorLog | ShiftTable)]
    return tile.model_copy(update={"fingerprint": folders.fingerprint(files)})
