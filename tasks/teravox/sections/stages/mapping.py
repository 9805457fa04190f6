"""The stage that publishes the series and its atlas maps."""

import math
from typing import ClassVar

from teravox import rates, storage
from teravox.sections.records import ATLAS_RECORD, FOLDER, Cutting
from teravox.sections.stages.anchoring import read_anchored
from teravox.sections.stages.preparing import StoredAtlas
from teravox.stage import Estimate, Stage
from teravox.summary import Summary

MAP_BYTES_PER_PIXEL = 14
_NATIVE_PIXELS = 200_000


class MapSections(Stage):
    kind = "sections.map_sections"
    publishes: ClassVar = (FOLDER,)
    has_checks = True

    anchored: str
    atlas: StoredAtlas
    cutting: Cutting
    sizes: tuple[tuple[int, int] | None, ...]
    """Of each section's maps; None for the atlas's own."""
    previews: str | None = None
    previewed: tuple[int, ...] = ()

    @property
    def _pixels(self) -> list[int]:
        return [math.prod(size) if size else _NATIVE_PIXELS for size in self.sizes]

    @property
    def _batch(self) -> int:
        """Enough sections to be worth loading the atlas for."""
        return max(1, 32 * _NATIVE_PIXELS // max(*self._pixels, _NATIVE_PIXELS))

    def estimate(self) -> Estimate:
        tasks = -(-len(self.sizes) // self._batch)
        return Estimate(
            tasks=tasks,
            memory_bytes=self.atlas.loaded_bytes + 10**8 + MAP_BYTES_PER_PIXEL * max(self._pixels),
            cpu_seconds=rates.MAP_ATLAS_BYTE * self.atlas.loaded_bytes * tasks
            + rates.MAP_PIXEL * sum(self._pixels),
            read_bytes=tasks * (self.atlas.template_bytes // 2 + self.atlas.label_bytes // 30),
            written_bytes=3 * sum(self._pixels) + 300_000 * len(self.previewed),
            reads=4 * tasks + len(self.previewed),
            writes=3 * len(self.sizes) + len(self.previewed),
        )

    def run(self, index: int) -> None:
        from teravox.sections.export import map_files
        from teravox.sections.files.atlases import load_atlas

        atlas, folder = load_atlas(self.atlas.folder), self.public(FOLDER)
        sections = list(zip(read_anchored(self.anchored).sections, self.sizes, strict=True))
        for section, size in sections[index * self._batch : (index + 1) * self._batch]:
            for ending, data in map_files(section, atlas, size):
                name = section.stem if ending.startswith(".") else f"templates/{section.stem}-"
                storage.write(f"{folder}/{name}{ending}", data)
            if section.number in self.previewed:
                preview = f"{self.previews}/{section.number}.jpg"
                storage.copy(preview, f"{folder}/images/{section.stem}.jpg")

    def finish(self) -> Summary:
        from teravox.sections.descriptors import format_series
        from teravox.sections.files.atlases import read_record
        from teravox.sections.maps import palette_json
        from teravox.sections.privacy import without_local_paths
        from teravox.sections.report import anchoring_summary

        folder, record = self.public(FOLDER), read_record(self.atlas.folder)
        for file in (*(volume.file for volume in record.volumes), ATLAS_RECORD):
            storage.copy(f"{self.atlas.folder}/{file}", f"{folder}/atlas/{file}")
        if record.labels:
            storage.write_json(f"{folder}/palette.json", palette_json(record.palette))
        series = without_local_paths(read_anchored(self.anchored))
        storage.write(f"{folder}/series.xml", format_series(series, "xml"))
        storage.write(f"{folder}/series.json", format_series(series, "json"))
        summary, figures = anchoring_summary(series, record.target, self.cutting)
        for name, data in figures.items():
            storage.write(f"{self.folder}/{name}", data)
        return summary
