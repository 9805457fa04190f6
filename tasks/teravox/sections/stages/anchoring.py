"""The stage that gives every section an anchoring."""

from teravox import rates, storage
from teravox.sections.records import Cutting
from teravox.sections.series import Series
from teravox.sections.stages.preparing import StoredAtlas
from teravox.sections.targets import Target
from teravox.stage import Estimate, Stage


def read_anchored(folder: str) -> Series:
    return storage.read_model(f"{folder}/series.json", Series)


class AnchorSeries(Stage):
    """One task, since the sections hold each other in place. It reads only small previews."""

    kind = "sections.anchor_series"

    series: Series
    target: Target
    cutting: Cutting
    atlas: StoredAtlas | None = None
    """Absent: propagate, and look at no image."""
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

    def _anchored(self) -> Series:
        if self.atlas is None:
            from teravox.sections.propagation import propagate

            return propagate(self.series, self.target, self.cutting.plane, self.cutting.flip)
        from teravox.sections.automatic.search import anchor_series
        from teravox.sections.files.atlases import load_atlas

        images = {n: storage.read_npz(f"{self.previews}/{n}.npz")["rgb"] for n in self._unanchored}
        atlas = load_atlas(self.atlas.folder)
        return anchor_series(self.series, images, atlas, self.cutting, self.modality)
