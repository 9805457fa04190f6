"""Measuring a transform: strain, folds, a table of regions and figures."""

import math
from collections.abc import Iterator

import numpy as np

from teravox import figures, rates, storage
from teravox.arrays import Float64
from teravox.atlas.files import read_ontology
from teravox.atlas.files.images import annotation_image, corner_aligned, corners_mm, template_image
from teravox.atlas.planned import PlannedAtlas
from teravox.checks import Check
from teravox.formats import text
from teravox.publishing.files import write_precomputed
from teravox.registration import checks, pictures, summaries
from teravox.registration.checks import RegisteredSample
from teravox.registration.files.images import sample_image, template_and_brain
from teravox.registration.landmarks import Landmarks
from teravox.registration.stages.locate import SECTION, LocatedBrain
from teravox.registration.strain import measure_regions, volume_ratios
from teravox.stage import Estimate, Stage
from teravox.summary import Figure, Layer, Section, Summary, Table
from teravox.volumes import PlannedVolume, VoxelGrid
from teravox.volumes.files import open_volume
from teravox.volumes.images import Image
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


class Measure(Stage):
    kind = "registration.measure"
    title_format = "strain and regions"
    has_checks = True

    fixed: VoxelGrid
    volume: PlannedVolume
    transform_url: str
    atlas: PlannedAtlas | None = None
    located: LocatedBrain | None = None
    landmarks: Landmarks | None = None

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
        view = self._load(annotation)
        strains, voxel_size_um = view.ratios.data - 1, self._grid.voxel_size_um
        write_precomputed(self.public("strain"), strains, voxel_size_um, tag=self.tag)
        self._save_keep_mask(view)
        strain = summaries.summarise_strain(view.ratios, view.brain.data, not self.atlas)
        result, parts, warnings = strain.result, strain.parts, strain.warnings
        labels: pictures.Labels = view.brain.nearest
        if annotation:
            labels, table = self._regions(view, annotation)
            parts += (table,)
        shown = tuple(self._figures(view, labels))
        found = self._checks(view, strain.check, outlines=shown[0], strain=shown[-1])
        if self.landmarks:
            errors = summaries.summarise_landmarks(self.landmarks, view.transform, self.fixed)
            result |= errors.result
            parts += errors.parts
            warnings += errors.warnings
            found.append(self._with_errors(errors.check, self.landmarks.errors_mm(view.transform)))
        layer = Layer(
            view="registered", name="strain", type="image", path="strain",
            options={"shader": _SHADER, "opacity": 0.6, "visible": False},
        )  # fmt: skip
        summary = Summary(
            result={"registration": result},
            layers=(layer,),
            sections=(Section(title=SECTION, parts=(*shown, *parts)),),
            checks=tuple(found),
            warnings=warnings,
        )
        storage.write_model(f"{self.folder}/findings.json", summary)

    def finish(self) -> Summary:
        return storage.read_model(f"{self.folder}/findings.json", Summary)

    def _checks(
        self, view: RegisteredSample, folds: Check, outlines: Figure, strain: Figure
    ) -> list[Check]:
        found = [checks.overlap(view), checks.outline_fit(view), folds]
        if self.located:
            found.insert(0, self.located.record().check())
        if self.atlas and view.brain.data.any():
            found += checks.shape_checks(view)
        else:
            reason = "With no atlas, the fixed grid need not hold a brain of known size."
            found += [Check.not_applicable(name, reason) for name in checks.OF_SHAPE]
        evidence = (strain if one.name in ("folds", "strain") else outlines for one in found)
        return [
            check.showing(figure.file, figure.caption) if check.failed else check
            for check, figure in zip(found, evidence, strict=True)
        ]

    def _with_errors(self, check: Check, errors_mm: Float64) -> Check:
        if not check.failed:
            return check
        curve = {"error": (np.arange(len(errors_mm)) + 1, errors_mm)}
        plot = figures.plot_svg(curve, "Landmark, in the order given", "Error (mm)")
        storage.write(f"{self.folder}/landmarks.svg", plot)
        return check.showing("landmarks.svg", "Each landmark's error after the fit")

    def _load(self, annotation: Image | None) -> RegisteredSample:
        transform = load_transform(self.transform_url)
        grid = corner_aligned(self.fixed, np.ones(self._grid.shape, bool), self._grid.voxel_size_um)
        brain, voxel_mm = grid, float(grid.voxel_mm.min())
        if annotation:
            brain = grid.filled(lambda points: annotation.nearest(points) > 0)
        elif self.atlas:
            brain = grid.filled(template_and_brain(self.atlas, voxel_mm)[1].nearest)
        shown_mm = np.ptp(grid.corners_mm, axis=0).max() / (400 if self.atlas else 128)
        sample = sample_image(self.volume.url, shown_mm, _SAMPLE_VOXELS if self.atlas else 2**21)
        tissue = self.located.tissue() if self.located else None
        return RegisteredSample(transform, volume_ratios(transform, grid), brain, sample, tissue)

    def _save_keep_mask(self, view: RegisteredSample) -> None:
        keep, tissue = view.brain.data, view.tissue
        if tissue:
            keep = keep | view.brain.filled(lambda at: tissue.nearest(view.transform(at))).data
        save_keep_mask(self.keep_url, keep)

    def _regions(self, view: RegisteredSample, annotation: Image) -> tuple[pictures.Labels, Table]:
        assert self.atlas is not None
        ontology = read_ontology(self.atlas, annotation.data)
        measures = measure_regions(
            annotation, ontology, view.transform, view.ratios, view.sample_at
        )
        value_range = open_volume(self.volume.url).description().value_range
        value_range = None if value_range == (0, 65535) else value_range
        rows = summaries.region_rows(measures, value_range)
        storage.write(self.public("regions.csv"), text.csv_text(rows).encode())
        labels = pictures.outline_labels(annotation, measures, ontology)
        return labels, summaries.major_regions(measures, value_range)

    def _figures(self, view: RegisteredSample, labels: pictures.Labels) -> Iterator[Figure]:
        orientation = self.atlas.grid.stated_orientation if self.atlas else None
        planes = pictures.planes_mm(corners_mm(self.fixed), orientation)
        outlines = " under the atlas's outlines" if self.atlas else ""
        pixels = pictures.outlined(planes, view.sample, view.transform, labels)
        yield self._figure("sample", pixels, f"The registered sample{outlines}")
        if self.atlas and self.atlas.template:
            template = template_image(self.atlas, float(view.sample.voxel_mm.min()), self.fixed)
            pixels = pictures.outlined(planes, template, Transform(), labels)
            yield self._figure("template", pixels, "The template under the same outlines")
        limit = f"{pictures.STRAIN_RANGE:.0%}"
        legend = f"blue at −{limit}, white at 0, red at +{limit}, yellow at a fold"
        pixels = pictures.strain_map(planes, view.ratios, labels)
        yield self._figure("strain", pixels, f"Volumetric strain: {legend}")

    def _figure(self, name: str, pixels: pictures.Pixels, caption: str) -> Figure:
        storage.write(f"{self.folder}/{name}.png", figures.png(pixels))
        return Figure(file=f"{name}.png", caption=caption)
