"""Chosen parts of the atlas, registered again more finely and blended into the whole."""

import itertools

import numpy as np

from teravox import storage
from teravox.arrays import Float64
from teravox.atlas.files import read_ontology
from teravox.atlas.files.images import annotation_image, corners_mm
from teravox.atlas.planned import PlannedAtlas
from teravox.errors import InputError
from teravox.frozen import Versioned
from teravox.registration.fitting import Fitting, blended
from teravox.registration.recipe import Recipe
from teravox.registration.settings import RefineSettings
from teravox.registration.stages.fit import SAMPLE_VOXELS_PER_VOXEL, FitInputs, TransformStage
from teravox.registration.stages.locate import SECTION
from teravox.stage import Estimate
from teravox.summary import Section, Summary
from teravox.volumes.planned import Xyz
from teravox.warping.files import load_transform, save_transform
from teravox.warping.transforms import BSpline, Transform

_MARGIN_KNOTS = 3


class RefinedBox(Versioned):
    box_mm: tuple[Xyz, Xyz]
    margin_mm: float
    """Around the box. The correction fades to nothing over it."""
    voxel_size_um: float
    grid_spacing_um: float


class Refine(TransformStage):
    kind = "registration.refine"

    subject: FitInputs
    atlas: PlannedAtlas
    """With its ontology."""
    fit_folder: str
    places: tuple[RefineSettings, ...]
    most_voxels: int

    def estimate(self) -> Estimate:
        return self.subject.estimate(self.most_voxels, len(self.places), fits=0.6)

    def run(self, index: int) -> None:
        base = storage.read_model(f"{self.fit_folder}/recipe.json", Recipe)
        box, global_transform = self._resolve(self.places[index], base), self._global_transform()
        box_mm = self._widened(np.array(box.box_mm), box.margin_mm)
        reached_mm = global_transform([*itertools.product(*np.linspace(box_mm[0], box_mm[1], 7).T)])
        source_mm = np.array([reached_mm.min(0) - box.margin_mm, reached_mm.max(0) + box.margin_mm])
        most_voxels = SAMPLE_VOXELS_PER_VOXEL * self.most_voxels
        pair = self.subject.located.pair(box.voxel_size_um, most_voxels, source_mm)
        recipe = base.model_copy(
            update=box.model_dump(include={"voxel_size_um", "grid_spacing_um"})
        )
        correction = Fitting(pair, recipe, self.subject.landmarks).local(global_transform, box_mm)
        save_transform(f"{self.folder}/correction_{index}.npz", correction)
        storage.write_model(f"{self.folder}/refinement_{index}.json", box)

    def _global_transform(self) -> Transform:
        return load_transform(f"{self.fit_folder}/transform.npz")

    def _widened(self, box_mm: Float64, margin_mm: float) -> Float64:
        low, high = corners_mm(self.fixed)
        return np.asarray(np.clip(box_mm + np.array([[-margin_mm], [margin_mm]]), low, high))

    def _resolve(self, place: RefineSettings, base: Recipe) -> RefinedBox:
        box_mm = np.array(place.box_mm) if place.box_mm else self._box_of(str(place.region))
        spacing_um = place.grid_spacing_um or (base.grid_spacing_um or 8 * base.voxel_size_um) / 2
        margin_mm = _MARGIN_KNOTS * spacing_um / 1000
        voxel_um = place.voxel_size_um or max(base.voxel_size_um / 2, min(self.fixed.voxel_size_um))
        volume_mm3 = np.ptp(self._widened(box_mm, margin_mm), axis=0).prod()
        return RefinedBox(
            box_mm=box_mm.round(6).tolist(),
            margin_mm=margin_mm,
            voxel_size_um=max(voxel_um, 1000 * float(np.cbrt(volume_mm3 / self.most_voxels))),
            grid_spacing_um=spacing_um,
        )

    def _box_of(self, name: str) -> Float64:
        annotation = annotation_image(self.atlas)
        ontology = read_ontology(self.atlas, annotation.data)
        ids = ontology.descendants(ontology.find(name).id)
        mask = np.array([np.isin(plane, ids) for plane in annotation.data])
        if not mask.any():
            raise InputError(
                f"registration.refine: {name!r} has no voxels in the annotation. Name the region "
                "that contains it, or give box_mm."
            )
        return annotation.with_data(mask).bounds_mm()

    def finish(self) -> Summary:
        used, corrections, parts = [], [], []
        for number, place in enumerate(self.places):
            box = storage.read_model(f"{self.folder}/refinement_{number}.json", RefinedBox)
            [correction] = load_transform(f"{self.folder}/correction_{number}.npz").steps
            assert isinstance(correction, BSpline)
            used.append(box)
            corrections.append(correction)
            parts.append(
                f"{place.region or f'Box {number + 1}'} was refined in voxels of "
                f"{box.voxel_size_um:.3g} µm, with knots {box.grid_spacing_um:g} µm apart."
            )
        boxes_mm = [np.array(box.box_mm) for box in used]
        local = blended(corrections, boxes_mm, [box.margin_mm for box in used])
        save_transform(self.transform_url, local.then(self._global_transform()))
        listed = [box.model_dump(exclude={"format_version"}) for box in used]
        section = Section(title=SECTION, parts=tuple(parts))
        return section.summary({"registration": {"refined": listed}})
