"""Which of the files that a job names are tiles, and in what format."""

from collections import defaultdict
from dataclasses import dataclass

from teravox import urls
from teravox.errors import InputError
from teravox.formats.hdf5 import Hdf5Files
from teravox.formats.series import first_missing_frame, split_number
from teravox.scans import naming
from teravox.scans.files import anatomix, nexus
from teravox.scans.files.folders import Folders
from teravox.scans.files.found import FoundTile
from teravox.scans.files.series import FileSeries, image_stack, series_among
from teravox.scans.settings import ScanSettings
from teravox.storage import Entry

_MAX_DEPTH = 3


@dataclass
class TileFinder:
    settings: ScanSettings
    folders: Folders
    hdf5: Hdf5Files

    def tiles(self) -> list[FoundTile]:
        """Find the tiles in the order of the job's patterns, and in natural order within each."""
        typed = self.settings
        others = self.folders.matching(typed.flats or (), "scan.flats")
        others += self.folders.matching(typed.darks or (), "scan.darks")
        others += self.folders.matching(typed.angles, "scan.angles")
        self._references = {entry.url for entry in others}
        self._errors: dict[str, InputError] = {}
        self._related: set[str] = set()
        found = self._among(self.folders.matching(typed.files, "scan.files"), depth=0)
        errors = [error for url, error in self._errors.items() if url not in self._related]
        if fatal := [error for error in errors if not isinstance(error, nexus.NoFrames)]:
            raise fatal[0] if len(fatal) == 1 else InputError("\n".join(map(str, fatal[:10])))
        if errors and not found:
            raise errors[0]
        unique = {tile.label: tile for tile in found if tile.url not in self._related}
        if not unique:
            raise InputError(
                f"{', '.join(typed.files)}: no projections were found. scan.files takes HDF5 and "
                "NeXus files, TIFF and EDF series, or folders of these."
            )
        return list(unique.values())

    def _among(self, entries: list[Entry], depth: int) -> list[FoundTile]:
        """Find the tiles among some entries, folder by folder."""
        places: dict[str, list[Entry]] = defaultdict(list)
        for entry in entries:
            places[entry.url if entry.is_folder else urls.parent(entry.url)].append(entry)
        tiles = []
        for folder, named in places.items():
            inside = self.folders.inside(folder)
            paths = [entry.url for entry in inside]
            if anatomix.is_tile_folder(folder, paths):
                tiles.append(anatomix.tile_in(self.hdf5, folder, paths, self.settings))
            elif not any(entry.is_folder for entry in named):
                tiles += self._in_files(named)
            elif len(places) == 1 or not self._is_reference(folder):
                own = self._in_files(inside)
                below = [each for each in inside if each.is_folder and depth < _MAX_DEPTH]
                below = [each for each in below if not self._is_reference(each.url)]
                is_scan = any(tile.projections.frames.count > 1 for tile in own)
                tiles += own if is_scan else self._among(below, depth + 1) or own
        # A lone picture beside real series is a snapshot.
        return [tile for tile in tiles if tile.projections.frames.count > 1] or tiles

    def _is_reference(self, url: str) -> bool:
        return url in self._references or naming.sole_role(urls.name(url)) is not None

    def _in_files(self, entries: list[Entry]) -> list[FoundTile]:
        tiles = []
        found = series_among(entry for entry in entries if entry.url not in self._references)
        largest = max((series.size for series in found), default=0)
        for series in found:
            is_reference = naming.role(series.name) is not None or (
                series.size < largest and naming.possible_role(series.name) is not None
            )
            if series.kind == "hdf5":
                tiles += self._in_hdf5(series.url, is_reference)
            elif not is_reference:
                tiles += self._in_images(series)
        return tiles

    def _in_hdf5(self, url: str, named_as_reference: bool) -> list[FoundTile]:
        """Read a file's tiles. Errors are deferred, as the file may prove to be part of another."""
        try:
            tiles = nexus.tiles_in(self.hdf5, url, self.settings)
        except InputError as error:
            if not named_as_reference:
                self._errors[url] = error
            return []
        if named_as_reference and not any(tile.angles for tile in tiles):
            return []
        for tile in tiles:
            parts = {*tile.projections.frames.files(), tile.angles.file if tile.angles else url}
            self._related |= (tile.related | parts) - {url}
        return tiles

    def _in_images(self, series: FileSeries) -> list[FoundTile]:
        stack, folder = image_stack(series), urls.parent(series.url)
        kind = series.kind.upper()
        are_stacks = stack.frames.count > len(series.entries) > 1
        if are_stacks and self.settings.positions:
            return [tile for each in series.apart() for tile in self._in_images(each)]
        if len(series.entries) == 1:
            return [FoundTile(kind, series.url, naming.stem(series.url), stack)]
        prefix = split_number(urls.name(series.url))[0].rstrip("_-. ")
        label = urls.join(folder, prefix) if prefix else folder
        gap = first_missing_frame([entry.url for entry in series.entries])
        return [FoundTile(kind, series.url, label, stack, gap=gap)]
