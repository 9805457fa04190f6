"""The stages that carry points and segmented objects into the atlas and count them by region."""

import json
import math
from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from teravox import rates, storage
from teravox.arrays import Float64
from teravox.formats.text import csv_text
from teravox.parallel import read_ahead
from teravox.sections.records import FOLDER, AtlasRecord, along_axes_um
from teravox.sections.series import SerialSection
from teravox.sections.stages.anchoring import read_anchored
from teravox.sections.stages.preparing import SectionImage, StoredAtlas
from teravox.stage import Estimate, Stage, Unkeyed
from teravox.summary import Layer, Link, Section, Summary, Table, View

MASK_BYTES_PER_PIXEL = 14

_KINDS = ("points", "objects")
_SHADER = "void main() { setColor(prop_colour()); setPointMarkerSize(7.0); }"


class LocateObjects(Stage):
    """Stores the result of `objects.measure` for each section."""

    kind = "sections.locate_objects"

    anchored: str
    atlas: StoredAtlas
    count: int
    tables: dict[str, tuple[int, ...]]
    """The numbers of the sections that each file of points has any on."""
    table_bytes: Unkeyed[int]
    masks: tuple[SectionImage, ...]
    mask_colour: tuple[int, int, int] | None
    fingerprint: str

    @property
    def _batch(self) -> int:
        return 4 if self.masks else 32

    def estimate(self) -> Estimate:
        pixels = [math.prod(mask.size) for mask in self.masks]
        tasks = -(-self.count // self._batch)
        largest = MASK_BYTES_PER_PIXEL * max([0, *pixels]) + 40 * self.table_bytes
        return Estimate(
            tasks=tasks,
            memory_bytes=2 * self.atlas.label_bytes + 10**8 + largest,
            cpu_seconds=tasks * (rates.COUNT_TASK + rates.COUNT_TABLE_BYTE * self.table_bytes)
            + rates.COUNT_PIXEL * sum(pixels),
            read_bytes=tasks * (self.atlas.label_bytes // 30 + self.table_bytes)
            + sum(pixels) // 20,
            written_bytes=100_000 * self.count,
            reads=4 * tasks + len(pixels),
            writes=self.count,
        )

    def run(self, index: int) -> None:
        from teravox.sections.files.atlases import load_atlas
        from teravox.sections.files.images import read_mask
        from teravox.sections.files.points import read_points
        from teravox.sections.objects import measure

        atlas, series = load_atlas(self.atlas.folder, templates=False), read_anchored(self.anchored)
        batch = series.sections[index * self._batch : (index + 1) * self._batch]
        numbers = {section.number for section in batch}
        tables = [read_points(url, series) for url, on in self.tables.items() if numbers & set(on)]
        masks = {mask.number: mask.url for mask in self.masks}
        for section in batch:
            none = np.zeros((0, 2))
            fractions = np.vstack([none, *(table.get(section.number, none) for table in tables)])
            url = masks.get(section.number)
            mask = read_mask(url, self.mask_colour) if url else None
            found = measure(section, atlas, fractions, mask)
            storage.write_npz(f"{self.folder}/{section.number}.npz", **found)


class CountObjects(Stage):
    """Sums the sections' counts by region, and publishes the tables and point layers."""

    kind = "sections.count_objects"
    publishes: ClassVar = (FOLDER,)

    anchored: str
    atlas: str
    located: str
    count: int
    expected_points: Unkeyed[int]
    view: str
    """The one that shows the points: `registered`, or else the stage's own."""

    def estimate(self) -> Estimate:
        return Estimate(
            memory_bytes=10**8 + 400 * self.expected_points + 60_000 * self.count,
            cpu_seconds=1 + rates.COUNT_POINT * self.expected_points,
            read_bytes=100_000 * self.count,
            written_bytes=200 * self.expected_points,
            reads=self.count,
            writes=12,
        )

    def run(self, index: int) -> None:
        from teravox.sections.files.atlases import read_record
        from teravox.sections.objects import REGION_COLUMNS, region_rows, with_subregions

        record, sections = read_record(self.atlas), read_anchored(self.anchored).sections
        files = [f"{self.located}/{section.number}.npz" for section in sections]
        found = list(zip(sections, read_ahead(storage.read_npz, files, ahead=8), strict=True))
        tally, palette = np.sum([one["tally"] for _, one in found], axis=0), record.palette
        by_section = [
            (s.number, *row) for s, one in found for row in region_rows(one["tally"], palette)
        ]
        tables = {
            "regions": [REGION_COLUMNS, *region_rows(tally, palette)],
            "hierarchy": [REGION_COLUMNS, *region_rows(with_subregions(tally, palette), palette)],
            "regions_by_section": [("section", *REGION_COLUMNS), *by_section],
        }
        for name, rows in tables.items():
            storage.write(self._file(f"{name}.csv"), csv_text(rows).encode())
        for kind in _KINDS:
            self._publish(kind, [(section, one[kind]) for section, one in found], record)
        storage.write_npz(f"{self.folder}/tally.npz", tally=tally)

    def _file(self, name: str) -> str:
        return self.public(f"{FOLDER}/counts/{name}")

    def _publish(
        self, kind: str, found: list[tuple[SerialSection, NDArray[Any]]], record: AtlasRecord
    ) -> None:
        from teravox.sections.files.points import write_point_layer
        from teravox.sections.maps import colours
        from teravox.sections.objects import meshview

        table = np.vstack([rows for _, rows in found])
        if not len(table):
            return
        with storage.writing(self._file(f"{kind}.csv")) as file:
            header = ["section", "x_px", "y_px", "voxel_x", "voxel_y", "voxel_z"]
            header += [*record.target.physical_columns, "region_id", "region"]
            file.write(csv_text([header + ["area_um2"] * (kind == "objects")]).encode())
            for section, rows in found:
                file.write(csv_text(_csv_rows(section, rows, record)).encode())
        voxels, regions = table[:, 2:5], table[:, 5].astype(np.uint16)
        clouds = meshview(voxels, regions, record.palette)
        storage.write(self._file(f"{kind}_meshview.json"), json.dumps(clouds).encode())
        points_um = along_axes_um(voxels, record.target, record.orientation)
        rgb = colours(record.palette)[regions]
        write_point_layer(self._file(kind), points_um, rgb, _extent_um(record))

    def finish(self) -> Summary:
        from teravox.sections.files.atlases import read_record
        from teravox.sections.objects import REGION_COLUMNS, region_rows

        record = read_record(self.atlas)
        tally = storage.read_npz(f"{self.folder}/tally.npz")["tally"]
        totals = {kind: int(tally[:, column].sum()) for column, kind in enumerate(_KINDS)}
        rows = sorted(region_rows(tally, record.palette), key=lambda r: -float(r[3]) - float(r[4]))
        table = Table(columns=REGION_COLUMNS, rows=tuple(rows[:20]), caption="The fullest regions.")
        layers = tuple(
            Layer(
                view=self.view,
                name=kind,
                type="annotation",
                path=f"{FOLDER}/counts/{kind}",
                options={"shader": _SHADER},
            )
            for kind in _KINDS
            if totals[kind]
        )
        counted = f"{totals['points']:,} points and {totals['objects']:,} segmented objects."
        own = _own_view(record) if self.view == FOLDER else Summary()
        return Summary(
            result={"sections": totals},
            views=own.views,
            layers=layers + own.layers,
            links=(Link(name="regions", url=f"{{public}}/{FOLDER}/counts/regions.csv"),),
            sections=(Section(title="Objects by region", parts=(counted, table)),),
        )


def _own_view(record: AtlasRecord) -> Summary:
    """Make a view of the atlas's regions, for the points of a job that has no volume."""
    size_um = min(record.target.voxel_size_um)
    x, y, z = (round(length / size_um) for length in _extent_um(record))
    colours = {str(one.id): one.colour for one in record.palette if one.id}
    options = {"segmentColors": colours, "selectedAlpha": 0.4, "notSelectedAlpha": 0}
    view = View(name=FOLDER, voxel_size_um=(size_um,) * 3, size=(x, y, z))
    layer = Layer(
        view=FOLDER, name="regions", type="segmentation", path="annotation", options=options
    )
    return Summary(views=(view,), layers=(layer,))


def _extent_um(record: AtlasRecord) -> Float64:
    corners = along_axes_um([(0, 0, 0), record.target.size], record.target, record.orientation)
    return np.asarray(corners.max(axis=0))


def _csv_rows(
    section: SerialSection, rows: NDArray[Any], record: AtlasRecord
) -> Iterator[list[object]]:
    places = np.hstack([rows[:, :5], record.target.physical(rows[:, 2:5])]).round(4).tolist()
    for place, (row, *area_um2) in zip(places, rows[:, 5:].round(2).tolist(), strict=True):
        region = record.palette[int(row)]
        yield [section.number, *place, region.id, region.name, *area_um2]
