"""What a transform says of the sample: strain, folds, a table of regions and pictures."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from teravox import figures, rates, storage
from teravox.arrays import Float64
from teravox.atlas.files import read_ontology
from teravox.atlas.files.images import annotation_image, corners_mm, laid_over, template_image
from teravox.atlas.planned import PlannedAtlas
from teravox.formats import text
from teravox.publishing.files import write_precomputed
from teravox.registration import findings, pictures
from teravox.registration.files.images import sample_image, template_and_brain
from teravox.registration.landmarks import Landmarks
from teravox.registration.stages.locate import SECTION, Located
from teravox.registration.strain import measure_regions, volume_ratios
from teravox.stage import Estimate, Stage
from teravox.summary import Figure, Layer, Section, Summary, Table
from teravox.volumes import PlannedVolume, VoxelGrid
from teravox.volumes.files import open_volume
from teravox.volumes.images import Image, Mask
from teravox.warping.files import load_transform, save_keep_mask
from teravox.warping.transforms import Transform

_SAMPLE_VOXELS = 2**24
_SHADER = f"""#uicontrol float range slider(min=0.05, max=1, default={pictures.STRAIN_RANGE})
void main() {{
  float strain = getDataValue();
  vec3 end = strain < 0.0 ? vec3(0.13, 0.40, 0.67) : vec3(0.70, 0.09, 0.17);
  vec3 colour = mix(vec3(0.97), end, min(abs(strain) / range, 1.0));
  emitRGB(strain <= -1.0 ? vec3(1.0, 0.86, 0.0) : colour);
}}"""


@dataclass(frozen=True, eq=False)
class _Scene:
    transform: Transform
    ratios: Image
    brain: Image
    """On the grid of `ratios`; all of it where there is no atlas."""
    sample: Image
    tissue: Image | None

    def seen(self, points_mm: Float64) -> tuple[Float64, Mask]:
        """At points of the sample."""
        present = self.tissue.nearest(points_mm) if self.tissue else self.sample.contains(points_mm)
        return self.sample.at(points_mm).astype(float), present


class Measure(Stage):
    kind = "registration.measure"

    fixed: VoxelGrid
    volume: PlannedVolume
    transform_url: str
    atlas: PlannedAtlas | None = None
    located: Located | None = None
    landmarks: Landmarks | None = None

    @property
    def title(self) -> str:
        return "strain and regions"

    @property
    def publishes(self) -> tuple[str, ...]:
        return ("strain", "regions.csv") if self.atlas and self.atlas.annotation else ("strain",)

    @property
    def keep_url(self) -> str:
        return f"{self.folder}/keep.npz"

    @property
    def _grid(self) -> VoxelGrid:
        """Strain is smooth, so whole multiples of the fixed voxel show it."""
        most_voxels = 2**21 if self.atlas else 2**17
        step = math.ceil(np.cbrt(self.fixed.voxels / most_voxels))
        x, y, z = (step * size for size in self.fixed.voxel_size_um)
        return self.fixed.resampled((x, y, z))

    def estimate(self) -> Estimate:
        atlas = self.atlas
        return Estimate(
            memory_bytes=atlas.loading_bytes + 250 * 10**6 if atlas else 60 * 10**6,
            cpu_seconds=rates.STRAIN_TASK + rates.STRAIN_VOXEL * atlas.grid.voxels
            if atlas
            else 0.3,
            read_bytes=2 * min(self.volume.voxels, _SAMPLE_VOXELS),
            written_bytes=4 * self._grid.voxels,
            reads=20,
            writes=10,
        )

    def run(self, index: int) -> None:
        annotation = None
        if self.atlas and self.atlas.annotation:
            annotation = annotation_image(self.atlas, self.fixed)
        scene = self._scene(annotation)
        write_precomputed(self.public("strain"), scene.ratios.data - 1, self._grid.voxel_size_um)
        self._save_keep_mask(scene)
        found = findings.of_strain(scene.ratios, scene.brain.data, whole_grid=not self.atlas)
        parts = list(found.parts)
        result: dict[str, Any] = dict(found.result)
        labels: pictures.Labels = scene.brain.nearest
        if annotation:
            labels, table = self._regions(scene, annotation)
            parts.append(table)
        warnings = found.warnings
        if self.landmarks:
            checked = findings.of_landmarks(self.landmarks, scene.transform, self.fixed)
            parts += checked.parts
            result |= checked.result
            warnings += checked.warnings
        layer = Layer(
            view="registered", name="strain", type="image", path="strain",
            options={"shader": _SHADER, "opacity": 0.6, "visible": False},
        )  # fmt: skip
        summary = Summary(
            result={"registration": result},
            layers=(layer,),
            sections=(Section(title=SECTION, parts=(*self._figures(scene, labels), *parts)),),
            warnings=warnings,
        )
        storage.write_model(f"{self.folder}/findings.json", summary)

    def finish(self) -> Summary:
        return storage.read_model(f"{self.folder}/findings.json", Summary)

    def _scene(self, annotation: Image | None) -> _Scene:
        transform = load_transform(self.transform_url)
        grid = laid_over(self.fixed, np.ones(self._grid.shape, bool), self._grid.voxel_size_um)
        brain, voxel_mm = grid, float(grid.voxel_mm.min())
        if annotation:
            brain = grid.filled(lambda points: annotation.nearest(points) > 0)
        elif self.atlas:
            brain = grid.filled(template_and_brain(self.atlas, voxel_mm)[1].nearest)
        shown_mm = np.ptp(grid.corners_mm, axis=0).max() / (400 if self.atlas else 128)
        sample = sample_image(self.volume.url, shown_mm, _SAMPLE_VOXELS if self.atlas else 2**21)
        tissue = self.located.tissue() if self.located else None
        return _Scene(transform, volume_ratios(transform, grid), brain, sample, tissue)

    def _save_keep_mask(self, scene: _Scene) -> None:
        keep, tissue = scene.brain.data, scene.tissue
        if tissue:
            keep = keep | scene.brain.filled(lambda at: tissue.nearest(scene.transform(at))).data
        save_keep_mask(self.keep_url, keep)

    def _regions(self, scene: _Scene, annotation: Image) -> tuple[pictures.Labels, Table]:
        assert self.atlas is not None
        ontology = read_ontology(self.atlas, annotation.data)
        measures = measure_regions(annotation, ontology, scene.transform, scene.ratios, scene.seen)
        value_range = open_volume(self.volume.url).description().value_range
        value_range = None if value_range == (0, 65535) else value_range
        rows = findings.region_rows(measures, value_range)
        storage.write(self.public("regions.csv"), text.csv_text(rows).encode())
        labels = pictures.outline_labels(annotation, measures, ontology)
        return labels, findings.major_regions(measures, value_range)

    def _figures(self, scene: _Scene, labels: pictures.Labels) -> list[Figure]:
        orientation = self.atlas.grid.stated_orientation if self.atlas else None
        planes = pictures.planes_mm(corners_mm(self.fixed), orientation)
        drawn = {
            "sample": (
                pictures.outlined(planes, scene.sample, scene.transform, labels),
                "The registered sample" + (" under the atlas's outlines" if self.atlas else ""),
            )
        }
        if self.atlas and self.atlas.template:
            template = template_image(self.atlas, float(scene.sample.voxel_mm.min()), self.fixed)
            pixels = pictures.outlined(planes, template, Transform(), labels)
            drawn["template"] = (pixels, "The template under the same outlines")
        limit = f"{pictures.STRAIN_RANGE:.0%}"
        drawn["strain"] = (
            pictures.strain_map(planes, scene.ratios, labels),
            f"Volumetric strain: blue at −{limit}, white at 0, red at +{limit}, yellow at a fold",
        )
        for name, (pixels, _) in drawn.items():
            storage.write(f"{self.folder}/{name}.png", figures.png(pixels))
        return [Figure(file=f"{name}.png", caption=caption) for name, (_, caption) in drawn.items()]
