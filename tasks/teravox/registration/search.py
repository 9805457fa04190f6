"""Two-fold cross-validation of recipes, by the error of landmarks that a fit has not seen."""

import itertools
from collections.abc import Sequence

import numpy as np

from teravox.frozen import Versioned
from teravox.registration.fitting import Fitting
from teravox.registration.landmarks import Landmarks
from teravox.registration.pair import ImagePair
from teravox.registration.recipe import Recipe
from teravox.registration.settings import SearchSettings
from teravox.registration.strain import volume_ratios
from teravox.summary import Table
from teravox.warping.transforms import Transform

_WEIGHTS = ("gradient_weight", "mask_weight", "landmark_weight", "bending_weight")
COLUMNS = ("Gradient", "Mask", "Landmarks", "Bending", "Grid (µm)")


class HeldOutErrors(Versioned):
    """One trial: the mean error of held-out landmarks after each step, in the sample."""

    recipe: Recipe
    start_mm: float
    affine_mm: float
    final_mm: float
    folds: bool

    @property
    def settings(self) -> tuple[float | str, ...]:
        weights = (getattr(self.recipe, name) for name in _WEIGHTS)
        return (*weights, self.recipe.grid_spacing_um or "")


def recipes_to_try(base: Recipe, search: SearchSettings) -> tuple[Recipe, ...]:
    choices = {name: getattr(search, name) for name in _WEIGHTS}
    if spacing_um := base.grid_spacing_um:
        choices["grid_spacing_um"] = search.grid_spacing_um or (spacing_um, 2 * spacing_um)
    else:
        del choices["bending_weight"]
    return tuple(
        base.model_copy(update=dict(zip(choices, values, strict=True)))
        for values in dict.fromkeys(itertools.product(*choices.values()))
    )


def cross_validate(
    pair: ImagePair, start: Transform, recipe: Recipe, landmarks: Landmarks
) -> HeldOutErrors:
    first, second = landmarks.folds()
    splits = [(first, second), (second, first)] if recipe.landmark_weight else [(None, landmarks)]
    brain = pair.brain.binned(2 * pair.unit_mm)
    errors, folds = [], False
    for known, held_out in splits:
        fitting = Fitting(pair, recipe, known)
        affine = fitting.affine(start)
        final = fitting.deformable(affine)
        errors.append([held_out.errors_mm(found) for found in (start, affine, final)])
        folds |= bool((volume_ratios(final, brain).data[brain.data > 0] <= 0).any())
    start_mm, affine_mm, final_mm = np.hstack(errors).mean(axis=1).tolist()
    return HeldOutErrors(
        recipe=recipe, start_mm=start_mm, affine_mm=affine_mm, final_mm=final_mm, folds=folds
    )


def best_trial(trials: Sequence[HeldOutErrors]) -> HeldOutErrors:
    return min(trials, key=lambda trial: (trial.folds, trial.final_mm))


def best_by_terms(trials: Sequence[HeldOutErrors]) -> Table:
    """Tabulate the best trial for each subset of the terms, affine and then deformable."""
    groups: dict[tuple[bool, ...], list[HeldOutErrors]] = {}
    for trial in trials:
        groups.setdefault(tuple(map(bool, trial.settings[2::-1])), []).append(trial)
    rows: list[tuple[str | float, ...]] = []
    for _, group in sorted(groups.items()):
        best = min(group, key=lambda trial: trial.affine_mm)
        rows.append(("Affine", *best.settings[:3], "", "", round(best.affine_mm, 4)))
    for _, group in sorted(groups.items()) if trials[0].recipe.grid_spacing_um else ():
        best = best_trial(group)
        kind = "Deformable, folded" if best.folds else "Deformable"
        rows.append((kind, *best.settings, round(best.final_mm, 4)))
    return Table(
        columns=("Fit", *COLUMNS, "Held-out error (mm)"),
        rows=tuple(rows),
        caption="The best weights with and without each term, by two-fold cross-validation",
    )
