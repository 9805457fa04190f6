"""The stages that settle the transform: given, fitted, searched for or refined."""

import itertools
from collections.abc import Iterable

import numpy as np

from teravox import storage, text
from teravox.errors import InputError
from teravox.frozen import Frozen
from teravox.registration import search
from teravox.registration.atlas import PlannedAtlas
from teravox.registration.files import read_ontology
from teravox.registration.files.images import annotation_image, corners_mm
from teravox.registration.fitting import Fitting, blended
from teravox.registration.images import Floats
from teravox.registration.landmarks import Landmarks
from teravox.registration.recipe import Recipe
from teravox.registration.settings import RefineSettings
from teravox.registration.stages.locate import SECTION, Located
from teravox.stage import Estimate, Stage
from teravox.summary import Section, Summary
from teravox.volumes import Placement, VoxelGrid
from teravox.warping.files import load_transform, read_elastix, save_transform
from teravox.warping.transforms import BSpline

BYTES_PER_VOXEL = 110
"""Of the finest level, for all its images."""
_ELASTIX_BYTES = 700 * 10**6
_ELASTIX_LOADING_SECONDS = 15
_SAMPLE_VOXELS_PER_VOXEL = 4
_MARGIN_KNOTS = 3


class TransformStage(Stage):
    """Leaves the map from the fixed grid's millimetres to the sample's. The last one counts."""

    kept = True

    fixed: VoxelGrid

    @property
    def transform_url(self) -> str:
        return f"{self.folder}/transform.npz"


class GivenTransform(TransformStage):
    kind = "registration.given_transform"

    url: str
    fingerprint: str
    unit_um: float
    moving: Placement

    def estimate(self) -> Estimate:
        return Estimate(memory_bytes=50 * 10**6, cpu_seconds=0.1, reads=2, writes=1)

    def run(self, index: int) -> None:
        save_transform(
            self.transform_url, read_elastix(self.url, self.unit_um, self.moving).transform
        )


class Subject(Frozen):
    """What is fitted."""

    located: Located
    landmarks: Landmarks | None

    def voxels(self, recipe: Recipe) -> int:
        return self.located.atlas.grid.resampled((recipe.voxel_size_um,) * 3).voxels

    def fitting(self, recipe: Recipe) -> Fitting:
        most_voxels = _SAMPLE_VOXELS_PER_VOXEL * self.voxels(recipe)
        return Fitting(self.located.pair(recipe.voxel_size_um, most_voxels), recipe, self.landmarks)

    def estimate(self, voxels: int, tasks: int = 1, fits: float = 1) -> Estimate:
        atlas = self.located.atlas
        seconds = _ELASTIX_LOADING_SECONDS + 3e-8 * atlas.grid.voxels + fits * (11 + 4e-6 * voxels)
        return Estimate(
            tasks=tasks,
            memory_bytes=max(atlas.loading_bytes, BYTES_PER_VOXEL * voxels) + _ELASTIX_BYTES,
            cpu_seconds=tasks * seconds,
            read_bytes=tasks * 2 * _SAMPLE_VOXELS_PER_VOXEL * voxels,
            reads=tasks * 30,
            writes=tasks,
        )


class Search(Stage):
    kind = "registration.search"

    subject: Subject
    recipes: tuple[Recipe, ...]

    @property
    def publishes(self) -> tuple[str, ...]:
        return ("registration_search.csv",)

    def estimate(self) -> Estimate:
        fits = np.mean([2 if recipe.landmark_weight else 1 for recipe in self.recipes])
        return self.subject.estimate(
            self.subject.voxels(self.recipes[0]), len(self.recipes), float(fits)
        )

    def run(self, index: int) -> None:
        fitting, start = self.subject.fitting(self.recipes[index]), self.subject.located.start()
        assert fitting.landmarks is not None
        trial = search.cross_validate(fitting.pair, start, fitting.recipe, fitting.landmarks)
        storage.write_model(f"{self.folder}/trial_{index}.json", trial)

    def finish(self) -> Summary:
        urls = (f"{self.folder}/trial_{index}.json" for index in range(len(self.recipes)))
        trials = [storage.read_model(url, search.Trial) for url in urls]
        best = search.winner(trials)
        storage.write_model(f"{self.folder}/winner.json", best)
        header = (*search.COLUMNS, "Affine error (mm)", "Final error (mm)", "Folds")
        rows = [(*t.settings, round(t.affine_mm, 5), round(t.final_mm, 5), t.folds) for t in trials]
        storage.write(self.public(self.publishes[0]), text.csv_text([header, *rows]).encode())
        told = (
            f"{len(trials)} sets of weights were each fitted with half the landmarks and judged by "
            f"the other half. The best leaves {best.final_mm:.3g} mm, from {best.start_mm:.3g} mm "
            f"before any fit. The final fit uses it with all landmarks. {self.publishes[0]} lists "
            "every trial."
        )
        result = {"trials": len(trials), "held_out_error_mm": round(best.final_mm, 5)}
        return Summary(
            result={"registration": {"search": result}},
            sections=(Section(title=SECTION, parts=(told, search.best_by_terms(trials))),),
        )


class Fit(TransformStage):
    kind = "registration.fit"

    subject: Subject
    recipe: Recipe
    search_folder: str | None = None
    """Where a search has left a better recipe."""

    @property
    def title(self) -> str:
        return "register"

    def estimate(self) -> Estimate:
        return self.subject.estimate(self.subject.voxels(self.recipe))

    def run(self, index: int) -> None:
        recipe = self.recipe
        if self.search_folder:
            recipe = storage.read_model(f"{self.search_folder}/winner.json", search.Trial).recipe
        fitting = self.subject.fitting(recipe)
        transform = fitting.deformable(fitting.affine(self.subject.located.start()))
        save_transform(self.transform_url, transform)
        storage.write_model(f"{self.folder}/recipe.json", recipe)

    def finish(self) -> Summary:
        recipe = storage.read_model(f"{self.folder}/recipe.json", Recipe)
        told = f"elastix fitted an affine map in voxels of {recipe.voxel_size_um:g} µm"
        if recipe.grid_spacing_um:
            told += f", then a B-spline with knots {recipe.grid_spacing_um:g} µm apart"
        return Summary(
            result={"registration": recipe.model_dump()},
            sections=(Section(title=SECTION, parts=(f"{told}.",)),),
        )


class Refine(TransformStage):
    kind = "registration.refine"

    subject: Subject
    atlas: PlannedAtlas
    """With its ontology."""
    fit_folder: str
    places: tuple[RefineSettings, ...]
    most_voxels: int

    def estimate(self) -> Estimate:
        return self.subject.estimate(self.most_voxels, len(self.places), fits=0.6)

    def run(self, index: int) -> None:
        place, located = self.places[index], self.subject.located
        whole = load_transform(f"{self.fit_folder}/transform.npz")
        base = storage.read_model(f"{self.fit_folder}/recipe.json", Recipe)
        box_mm = np.array(place.box_mm) if place.box_mm else self._box_of(str(place.region))
        spacing_um = place.grid_spacing_um or (base.grid_spacing_um or 8 * base.voxel_size_um) / 2
        margin_mm = _MARGIN_KNOTS * spacing_um / 1000
        wider_mm = np.clip(box_mm + np.outer([-1, 1], [margin_mm] * 3), *corners_mm(self.fixed))
        voxel_um = place.voxel_size_um or max(base.voxel_size_um / 2, min(self.fixed.voxel_size_um))
        voxel_um = max(
            voxel_um, 1000 * float(np.cbrt(np.ptp(wider_mm, axis=0).prod() / self.most_voxels))
        )
        recipe = base.model_copy(update={"voxel_size_um": voxel_um, "grid_spacing_um": spacing_um})
        reach_mm = whole(
            np.array([*itertools.product(*np.linspace(wider_mm[0], wider_mm[1], 7).T)])
        )
        source_mm = np.array([reach_mm.min(axis=0) - margin_mm, reach_mm.max(axis=0) + margin_mm])
        pair = located.pair(voxel_um, _SAMPLE_VOXELS_PER_VOXEL * self.most_voxels, source_mm)
        correction = Fitting(pair, recipe, self.subject.landmarks).local(whole, wider_mm)
        save_transform(f"{self.folder}/correction_{index}.npz", correction)
        used = {"box_mm": box_mm.tolist(), "margin_mm": margin_mm, "voxel_size_um": voxel_um}
        storage.write_json(
            f"{self.folder}/place_{index}.json", used | {"grid_spacing_um": spacing_um}
        )

    def _box_of(self, name: str) -> Floats:
        annotation = annotation_image(self.atlas)
        ontology = read_ontology(self.atlas, annotation.data)
        ids = ontology.descendants(ontology.find(name).id)
        mask = np.array([np.isin(plane, ids) for plane in annotation.data])
        if not mask.any():
            raise InputError(
                f"registration.refine: {name!r} has no voxels in the annotation. Name the region "
                "that contains it, or give box_mm."
            )
        return annotation.holding(mask).bounds_mm()

    def finish(self) -> Summary:
        numbers = range(len(self.places))
        used = [storage.read_json(f"{self.folder}/place_{number}.json") for number in numbers]
        corrections = _splines(f"{self.folder}/correction_{number}.npz" for number in numbers)
        boxes_mm = [np.array(place["box_mm"]) for place in used]
        local = blended(corrections, boxes_mm, [place["margin_mm"] for place in used])
        save_transform(
            self.transform_url, local.then(load_transform(f"{self.fit_folder}/transform.npz"))
        )
        parts = tuple(
            f"{place.region or f'Box {number + 1}'} was refined in voxels of "
            f"{how['voxel_size_um']:.3g} µm, with knots {how['grid_spacing_um']:g} µm apart."
            for number, place, how in zip(numbers, self.places, used, strict=True)
        )
        return Summary(
            result={"registration": {"refined": used}},
            sections=(Section(title=SECTION, parts=parts),),
        )


def _splines(urls: Iterable[str]) -> list[BSpline]:
    return [step for url in urls for step in load_transform(url).steps if isinstance(step, BSpline)]
