"""The stage that gives every section an anchoring."""

from teravox import rates, storage
from teravox.sections.propagation import propagate
from teravox.sections.records import Cutting
from teravox.sections.series import SectionSeries
from teravox.sections.stages.preparing import StoredAtlas
from teravox.sections.targets import TargetAtlas
from teravox.stage import Estimate, Stage


def read_anchored(folder: str) -> SectionSeries:
    return storage.read_model(f"{folder}/series.json", SectionSeries)


class AnchorSeries(Stage):
    """Anchors all sections in one task, as they constrain each other. It reads only previews."""

    kind = "sections.anchor_series"

    series: SectionSeries
    target: TargetAtlas
    cutting: Cutting
    atlas: StoredAtlas | None = None
    """Absent: propagate, and read no image."""
    previews: str | None = None
    modality: str = "template"

    @property
    def _unanchored(self) -> list[int]:
        return [section.number for section in self.series.sections if not section.anchor]

    def estimate(self) -> Estimate:
        if self.atlas is None:
            return Estimate(memory_bytes=50 * 10**6, cpu_seconds=0.2, writes=1)
        count = len(self._unanchored)
        return Estimate(
            memory_bytes=self.atlas.loaded_bytes + 350 * 10**6 + 1_200_000 * count,
            cpu_seconds=rates.ANCHOR_TASK + rates.ANCHOR_SECTION * count,
            read_bytes=self.atlas.template_bytes // 2 + 250_000 * count,
            reads=3 + count,
            writes=1,
        )

    def run(self, index: int) -> None:
        storage.write_model(f"{self.folder}/series.json", self._anchored())

    def _anchored(self) -> SectionSeries:
        if self.atlas is None:
            return propagate(self.series, self.target, self.cutting.plane, self.cutting.flip)
        from teravox.sections.automatic.search import anchor_series
        from teravox.sections.files.atlases import load_atlas

        images = {n: storage.read_npz(f"{self.previews}/{n}.npz")["rgb"] for n in self._unanchored}
        atlas = load_atlas(self.atlas.folder)
        return anchor_series(self.series, images, atlas, self.cutting, self.modality)
