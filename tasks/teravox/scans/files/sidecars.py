"""Sidecar files of flats, darks and angles: named by the job, or found near a tile."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

from teravox import urls
from teravox.errors import InputError
from teravox.formats.series import split_number
from teravox.scans import naming
from teravox.scans.files import nexus
from teravox.scans.files.discovery import TileFinder
from teravox.scans.files.folders import TEXT_SUFFIXES, kind_of
from teravox.scans.files.found import AmbiguousScan, AngleList, FoundTile, Stack
from teravox.scans.files.lists import read_angles
from teravox.scans.files.series import FileSeries, image_stack, series_among
from teravox.storage import Entry

T = TypeVar("T")

_ESRF_FLAT = re.compile(r"ref(?:hst|\d+_)(\d+)", re.IGNORECASE)
"""The number is that of the projections before it."""


@dataclass
class Sidecars:
    search: TileFinder
    tiles: list[FoundTile]

    def add_to(self, tile: FoundTile) -> None:
        """Supply what the job names, and what the tile's own file lacks."""
        typed = self.search.settings
        if typed.flats is not None or not tile.flats:
            tile.flats = self._flat_sets(tile, self._series(tile, "flats", typed.flats))
        if typed.darks is not None or not tile.darks:
            found = self._series(tile, "darks", typed.darks)
            tile.darks = [stack for series in found for stack in self._stacks(series, "darks")]
        if typed.angles or not (tile.angles or typed.angle_range_deg):
            tile.angles = self._angles(tile)
        if typed.shifts:
            tables = self.search.folders.matching(typed.shifts, "scan.shifts")
            if (table := self._own_list(tile, tables, "shifts", in_order=True)) is None:
                raise InputError(
                    f"{tables[0].url}: of {len(tables)} tables, none is named after {tile.label}. "
                    "Name one table, or one for each tile, in scan.shifts."
                )
            tile.shifts = table.url

    def _series(
        self, tile: FoundTile, role: naming.Role, patterns: Sequence[str] | None
    ) -> list[FileSeries]:
        folders = self.search.folders
        if patterns is None:
            entries = self._nearby(tile, role)
        else:
            entries = folders.matching(patterns, f"scan.{role}")
        below = [each for entry in entries if entry.is_folder for each in folders.inside(entry.url)]
        found = series_among(entries + below)
        if patterns and not found:
            raise InputError(f"{patterns[0]}: no HDF5, TIFF or EDF file. Correct scan.{role}.")
        return self._own(tile, found, lambda series: series.url)

    def _nearby(self, tile: FoundTile, role: naming.Role) -> list[Entry]:
        """Search the tile's folder or, for a series with a folder to itself, the one above."""
        is_needless = self.search.settings.values == "line-integrals" and role in ("flats", "darks")
        if tile.format == "ANATOMIX" or is_needless:
            return []
        folder = urls.parent(tile.url)
        taken = {url for each in self.tiles for url in (each.url, urls.parent(each.url))}
        own = set(tile.projections.frames.files()) | taken
        for place in [folder, urls.parent(folder)][: 2 if tile.is_images else 1]:
            entries = [each for each in self.search.folders.inside(place) if each.url not in own]
            for role_of in (naming.role, naming.possible_role)[: 2 if place == folder else 1]:
                named = [
                    one
                    for one in entries
                    if role == (naming.sole_role if one.is_folder else role_of)(urls.stem(one.url))
                ]
                if named:
                    return named
        return []

    def _own(self, tile: FoundTile, found: list[T], url_of: Callable[[T], str]) -> list[T]:
        """Keep the files nearest to this tile or named after it, and those that all tiles share."""

        def claim(candidate: FoundTile, url: str) -> tuple[int, bool]:
            pairs = zip(candidate.label.split("/"), url.split("/")[:-1], strict=False)
            depth = next((i for i, (a, b) in enumerate(pairs) if a != b), None)
            name = re.escape(urls.name(candidate.label))
            is_named = re.search(rf"(?<![a-z0-9]){name}(?![0-9])", urls.name(url), re.IGNORECASE)
            shared = min(candidate.label.count("/") + 1, url.count("/"))
            return shared if depth is None else depth, is_named is not None

        def is_own(url: str) -> bool:
            return claim(tile, url) == max(claim(other, url) for other in self.tiles)

        return [each for each in found if is_own(url_of(each))]

    def _stacks(self, series: FileSeries, role: naming.Role) -> list[Stack]:
        if series.kind != "hdf5":
            return [image_stack(series)]
        datasets = self.search.settings.datasets
        path = datasets.flats if role == "flats" else datasets.darks
        return nexus.references_in(self.search.hdf5, series.url, role, path)

    def _flat_sets(self, tile: FoundTile, found: list[FileSeries]) -> list[tuple[Stack, int]]:
        """Time the sets of flats by their names.

        Of two untimed sets, the second follows the scan.
        """
        last = tile.projections.frames.count
        sets = []
        for number, series in enumerate(found):
            if series.kind == "edf" and _ESRF_FLAT.fullmatch(series.name):
                sets += [(image_stack(each), _esrf_position(each, last)) for each in series.apart()]
                continue
            folder = urls.name(urls.parent(series.url))
            name = f"{folder} {series.name}" if naming.sole_role(folder) else series.name
            is_second = len(found) == 2 and number == 1 and not naming.is_before(name)
            at_frame = last if naming.is_after(name) or is_second else 0
            sets += [(stack, at_frame) for stack in self._stacks(series, "flats")]
        return sets

    def _angles(self, tile: FoundTile) -> AngleList | None:
        typed = self.search.settings
        if typed.angles:
            entries = self.search.folders.matching(typed.angles, "scan.angles")
        else:
            nearby = self._nearby(tile, "angles")
            entries = [each for each in nearby if naming.suffix(each.url) in TEXT_SUFFIXES]
        if (own := self._own_list(tile, entries, "angles", in_order=bool(typed.angles))) is None:
            return None
        is_hdf5 = kind_of(own) == "hdf5"
        if is_hdf5 and typed.datasets.angles is None:
            raise InputError(f"{own.url} is HDF5. Set scan.datasets.angles to the list in it.")
        return read_angles(self.search.hdf5, own.url, typed.datasets.angles if is_hdf5 else None)

    def _own_list(
        self, tile: FoundTile, entries: list[Entry], key: str, in_order: bool
    ) -> Entry | None:
        """Choose a tile's list by its place or name or, if `in_order`, by the order of the job."""
        own = entries if len(entries) == 1 else self._own(tile, entries, lambda entry: entry.url)
        if len(own) != 1 and len(entries) == len(self.tiles) and in_order:
            own = [entries[self.tiles.index(tile)]]
        if len(own) > 1:
            raise AmbiguousScan(
                f"{own[0].url} and {own[1].url} could both be the {key} of {tile.label}. "
                f"Name one list, or one for each tile, in scan.{key}."
            )
        return next(iter(own), None)


def _esrf_position(series: FileSeries, last: int) -> int:
    return min(int(split_number(urls.name(series.url))[1]), last)
