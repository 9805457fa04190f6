"""From the pose to the transform: a similarity, an affine map, then ever finer B-splines.

Each level compares the template with the sample as the levels before it have warped it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from teravox.arrays import Float64
from teravox.registration.cost import CostImages
from teravox.registration.elastix import Options, minimise
from teravox.registration.landmarks import Landmarks
from teravox.registration.pair import ImagePair
from teravox.registration.recipe import Recipe
from teravox.volumes.images import Image
from teravox.warping.transforms import Affine, BSpline, Transform, displacement_field, voxel_indices

_COARSE_UNITS = 2.0
"""Voxels of this size are enough for an affine map and the coarsest B-spline."""
_WIDEST_GRID_UNITS = 24.0
_LINEAR: Options = {
    "MaximumNumberOfIterations": 150,
    "NumberOfSpatialSamples": 2000,
    "MaximumStepLength": 0.5,
    "AutomaticScalesEstimation": True,
    "AutomaticTransformInitialization": False,
}


@dataclass(frozen=True, eq=False)
class Fitting:
    pair: ImagePair
    recipe: Recipe
    landmarks: Landmarks | None = None

    def affine(self, start: Transform) -> Transform:
        unit_mm = self.pair.unit_mm
        voxel_mm = max(_COARSE_UNITS * unit_mm, self.recipe.voxel_size_um / 1000)
        grid = Image.covering(self.pair.template.corners_mm, voxel_mm)
        runs = [{**_LINEAR, "Transform": f"{kind}Transform"} for kind in ("Similarity", "Affine")]
        return self._fit_level(start, grid, voxel_mm / 2, runs).then(start)

    def deformable(self, affine: Transform) -> Transform:
        if self.recipe.grid_spacing_um is None:
            return affine
        spacings_mm = [self.recipe.grid_spacing_um / 1000]
        while spacings_mm[0] < _WIDEST_GRID_UNITS * self.pair.unit_mm:
            spacings_mm.insert(0, 2 * spacings_mm[0])
        corners_mm = self.pair.template.corners_mm
        return self._splines(affine, corners_mm, spacings_mm).then(affine)

    def local(self, global_transform: Transform, box_mm: Float64) -> Transform:
        """Fit the correction of a box, which is applied before the global transform."""
        assert self.recipe.grid_spacing_um is not None
        spacing_mm = self.recipe.grid_spacing_um / 1000
        return self._splines(global_transform, box_mm, [1.5 * spacing_mm, spacing_mm])

    def _splines(
        self, outer: Transform, box_mm: Float64, spacings_mm: Sequence[float]
    ) -> Transform:
        unit_mm, finest_mm = self.pair.unit_mm, self.recipe.voxel_size_um / 1000
        found = Transform()
        for spacing_mm in spacings_mm:
            coarse_mm = min(_COARSE_UNITS * unit_mm, spacing_mm / 10)
            voxel_mm = finest_mm if spacing_mm == spacings_mm[-1] else max(finest_mm, coarse_mm)
            grid = Image.covering(box_mm, voxel_mm)
            # Every knot must be reached by enough samples over the run.
            knots = np.ptp(box_mm, axis=0).prod() / spacing_mm**3
            sample_factor = float(np.sqrt(np.clip(knots / 2500, 1, 16)))
            run = {
                "Transform": "RecursiveBSplineTransform",
                "FinalGridSpacingInPhysicalUnits": spacing_mm / unit_mm,
                "MaximumNumberOfIterations": round(150 * sample_factor),
                "NumberOfSpatialSamples": round(3000 * sample_factor),
                "MaximumStepLength": min(voxel_mm, spacing_mm / 4) / unit_mm,
            }
            sigma_mm = max(spacing_mm / 16, voxel_mm / 2)
            level = self._fit_level(found.then(outer), grid, sigma_mm, [run], spacing_mm)
            found = level.then(found)
        # One spline is evaluated several times faster in the warp than a chain of them.
        return Transform((as_one_spline(found, box_mm, spacings_mm[-1] / 2),))

    def _fit_level(
        self,
        known: Transform,
        grid: Image,
        sigma_mm: float,
        runs: Sequence[Options],
        spacing_mm: float | None = None,
    ) -> Transform:
        comparison = CostImages.of(self.pair, grid, known)
        points = self._landmarks_on(grid, known)
        terms = comparison.terms(self.recipe, sigma_mm, spacing_mm, points is not None)
        return minimise(terms, runs, self.pair.unit_mm, points)

    def _landmarks_on(self, grid: Image, known: Transform) -> Float64 | None:
        if not (self.landmarks and self.recipe.landmark_weight):
            return None
        atlas, sample = self.landmarks.points_mm
        points = np.array([atlas, known.inverse_points(sample)])[:, grid.contains(atlas)]
        return points if points.size else None


def as_one_spline(transform: Transform, box_mm: Float64, spacing_mm: float) -> BSpline:
    counts = np.ceil(np.ptp(box_mm, axis=0) / spacing_mm - 1e-6).astype(int) + 1
    knots = Affine(np.eye(3) * spacing_mm, box_mm[0])
    points = knots(voxel_indices(tuple(counts[::-1])))
    return displacement_field(transform(points) - points, knots)


def blended(
    corrections: Sequence[BSpline], boxes_mm: Sequence[Float64], margins_mm: Sequence[float]
) -> Transform:
    """Blend local corrections into one transform.

    Each holds fully in its box and tapers to zero over its margin. Overlapping ones are averaged.
    """
    steps = []
    for number, correction in enumerate(corrections):
        knots_mm = correction.knots(voxel_indices(correction.coefficients.shape[:3]))
        shares = [_taper(knots_mm, *place) for place in zip(boxes_mm, margins_mm, strict=True)]
        share = shares[number] / np.maximum(1, np.sum(shares, axis=0))
        steps.append(replace(correction, coefficients=correction.coefficients * share[..., None]))
    return Transform(tuple(steps))


def _taper(points_mm: Float64, box_mm: Float64, margin_mm: float) -> Float64:
    beyond = np.maximum(box_mm[0] - points_mm, points_mm - box_mm[1]) / margin_mm
    return np.asarray(((1 + np.cos(np.pi * np.clip(beyond, 0, 1))) / 2).prod(axis=-1))
