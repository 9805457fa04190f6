"""The stages that produce the transform: given, fitted or chosen by cross-validation."""

from typing import ClassVar

import numpy as np

from teravox import rates, storage
from teravox.formats import text
from teravox.frozen import Frozen
from teravox.registration import search
from teravox.registration.fitting import Fitting
from teravox.registration.landmarks import Landmarks
from teravox.registration.recipe import Recipe
from teravox.registration.stages.locate import SECTION, LocatedBrain
from teravox.stage import Estimate, Stage
from teravox.summary import Section, Summary
from teravox.volumes import PhysicalPlacement, VoxelGrid
from teravox.warping.files import read_elastix, save_transform

BYTES_PER_VOXEL = 120
"""Of the finest level, for all its images."""
_ELASTIX_BYTES = 1000 * 10**6
SAMPLE_VOXELS_PER_VOXEL = 4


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
    moving: PhysicalPlacement

    def estimate(self) -> Estimate:
        return Estimate(memory_bytes=50 * 10**6, cpu_seconds=0.1, reads=2, writes=1)

    def run(self, index: int) -> None:
        save_transform(
            self.transform_url, read_elastix(self.url, self.unit_um, self.moving).transform
        )


class FitInputs(Frozen):
    """The located brain and the landmarks, which every fit starts from."""

    located: LocatedBrain
    landmarks: Landmarks | None

    def voxels(self, recipe: Recipe) -> int:
        return self.located.atlas.grid.resampled((recipe.voxel_size_um,) * 3).voxels

    def fitting(self, recipe: Recipe) -> Fitting:
        max_voxels = SAMPLE_VOXELS_PER_VOXEL * self.voxels(recipe)
        return Fitting(self.located.pair(recipe.voxel_size_um, max_voxels), recipe, self.landmarks)

    def estimate(self, voxels: int, tasks: int = 1, fits: float = 1) -> Estimate:
        atlas = self.located.atlas
        fit_seconds = rates.FIT + rates.FIT_SURFACE_VOXEL * voxels ** (2 / 3)
        seconds = rates.ELASTIX_IMPORT + rates.ATLAS_LOAD_VOXEL * atlas.grid.voxels
        return Estimate(
            tasks=tasks,
            memory_bytes=max(atlas.loading_bytes, BYTES_PER_VOXEL * voxels) + _ELASTIX_BYTES,
            cpu_seconds=tasks * (seconds + fits * fit_seconds),
            read_bytes=tasks * 2 * SAMPLE_VOXELS_PER_VOXEL * voxels,
            reads=tasks * 30,
            writes=tasks,
        )


class SearchWeights(Stage):
    kind = "registration.search"
    publishes: ClassVar = ("registration_search.csv",)

    subject: FitInputs
    recipes: tuple[Recipe, ...]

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
        trials = [storage.read_model(url, search.HeldOutErrors) for url in urls]
        best = search.best_trial(trials)
        storage.write_model(f"{self.folder}/winner.json", best)
        header = (*search.COLUMNS, "Affine error (mm)", "Final error (mm)", "Folds")
        rows = [(*t.settings, round(t.affine_mm, 5), round(t.final_mm, 5), t.folds) for t in trials]
        storage.write(self.public(self.publishes[0]), text.csv_text([header, *rows]).encode())
        sentence = (
            f"{len(trials)} sets of weights were each fitted with half the landmarks and judged by "
            f"the other half. The best leaves {best.final_mm:.3g} mm, from {best.start_mm:.3g} mm "
            f"before any fit. The final fit uses it with all landmarks. {self.publishes[0]} lists "
            "every trial."
        )
        result = {"trials": len(trials), "held_out_error_mm": round(best.final_mm, 5)}
        section = Section(title=SECTION, parts=(sentence, search.best_by_terms(trials)))
        return section.summary({"registration": {"search": result}})


class Fit(TransformStage):
    kind = "registration.fit"
    title_format = "register"

    subject: FitInputs
    recipe: Recipe
    search_folder: str | None = None
    """Where a search has left a better recipe."""

    def estimate(self) -> Estimate:
        return self.subject.estimate(self.subject.voxels(self.recipe))

    def run(self, index: int) -> None:
        recipe = self.recipe
        if self.search_folder:
            best = storage.read_model(f"{self.search_folder}/winner.json", search.HeldOutErrors)
            recipe = best.recipe
        fitting = self.subject.fitting(recipe)
        transform = fitting.deformable(fitting.affine(self.subject.located.start()))
        save_transform(self.transform_url, transform)
        storage.write_model(f"{self.folder}/recipe.json", recipe)

    def finish(self) -> Summary:
        recipe = storage.read_model(f"{self.folder}/recipe.json", Recipe)
        sentence = f"elastix fitted an affine map in voxels of {recipe.voxel_size_um:g} µm"
        if recipe.grid_spacing_um:
            sentence += f", then a B-spline with knots {recipe.grid_spacing_um:g} µm apart"
        section = Section(title=SECTION, parts=(f"{sentence}.",))
        return section.summary({"registration": recipe.model_dump(exclude={"format_version"})})
