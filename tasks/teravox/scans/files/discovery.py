"""Which of the files that a job names are tiles, and in what format."""

import math
from collections import defaultdict
from dataclasses import dataclass

from teravox import urls
from teravox.errors import InputError
from teravox.formats import matlab
from teravox.formats.hdf5 import Hdf5Files
from teravox.formats.series import first_missing_frame, split_number
from teravox.scans import naming
from teravox.scans.files import anatomix, nexus
from teravox.scans.files.by_layout import ImageFiles, tiles_by_layout
from teravox.scans.files.folders import Folders
from teravox.scans.files.found import FoundTile, UnknownLayout
from teravox.scans.files.lists import read_text
from teravox.scans.files.series import FileSeries, image_stack, series_among
from teravox.scans.layouts import Layout, known_layouts, parse_layouts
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
        self._layouts = self._own_layouts() if typed.layout else known_layouts()
        self._seen: list[str] = []
        self._hdf5_files: list[str] = []
        found = self._among(self.folders.matching(typed.files, "scan.files"), depth=0)
        # Beside other frames, a MATLAB file is more likely to hold someone's results.
        for url in filter(matlab.is_matlab, [] if found or self._errors else self._seen):
            found += self._in_hdf5(url, named_as_reference=False)
        errors = [error for url, error in self._errors.items() if url not in self._related]
        if fatal := [error for error in errors if not isinstance(error, nexus.NoFrames)]:
            raise fatal[0] if len(fatal) == 1 else InputError("\n".join(map(str, fatal[:10])))
        if errors and not found:
            raise errors[0]
        unique = {tile.label: tile for tile in found if tile.url not in self._related}
        if typed.layout and not any(tile.format in self._layouts for tile in unique.values()):
            raise UnknownLayout(
                f"{typed.layout}: its projections match nothing in scan.files. Correct them."
            )
        if not unique:
            raise UnknownLayout(
                f"{', '.join(typed.files)}: no projections were found. scan.files takes HDF5 and "
                "NeXus files, TIFF and EDF series, or folders of these."
            )
        tiles = list(unique.values())
        return [tile for tile in tiles if not typed.layout or tile.format in self._layouts]

    def _own_layouts(self) -> dict[str, Layout]:
        assert self.settings.layout is not None
        layouts = parse_layouts(read_text(self.settings.layout, max_mb=1), self.settings.layout)
        update = {"recognised_by": "projections"}
        return {name: layout.model_copy(update=update) for name, layout in layouts.items()}

    def inventory(self) -> str:
        """List the files that were looked at, and the datasets in the first HDF5 file."""
        names = ["/".join(url.split("/")[-2:]) for url in self._seen]
        listed = f"Found: {naming.summary(names) or 'no files'}."
        for url in self._hdf5_files[:1]:
            root = self.hdf5.root(url)
            nodes = (self.hdf5.find_any(root, path) for path in self.hdf5.walk(root)[0])
            arrays = sorted(filter(None, nodes), key=lambda node: -math.prod(node.shape))
            shapes = {node.path: f" of shape {node.shape}" for node in arrays}
            listed += f" {urls.name(url)} holds: {naming.summary(list(shapes), shapes)}."
        return listed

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
        paths = [entry.url for entry in entries if not entry.is_folder]
        self._seen += paths
        paths = [url for url in paths if url not in self._references]
        images = ImageFiles(self.folders, self.hdf5)
        tiles = tiles_by_layout(images, paths, self._layouts, self.settings)
        self._related |= {url for tile in tiles for url in tile.related}
        rest = set(paths) - self._related - {tile.url for tile in tiles}
        found = series_among(entry for entry in entries if entry.url in rest)
        largest = math.inf if tiles else max((series.size for series in found), default=0)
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
            self.hdf5.root(url)
            self._hdf5_files += [] if named_as_reference else [url]
            tiles = nexus.tiles_in(self.hdf5, url, self.settings, self._layouts)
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
