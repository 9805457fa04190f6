"""The five terms of the cost, free of units and of grey scale.

They are mutual information, the difference of gradient magnitudes, the overlap of masks, bending
energy and the distance of landmarks. Grey values are scaled by their spread in the brain, and
lengths by the size of the brain, so one set of weights serves every pair.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from teravox.arrays import Float32, Float64, Mask
from teravox.errors import InputError
from teravox.registration.elastix import CostTerm
from teravox.registration.pair import ImagePair
from teravox.registration.recipe import Recipe
from teravox.volumes.images import Image, Mapping, distance_to, rank_bins

_GRADIENT, _MASK, _BENDING, _LANDMARK = 2.0, 1.5, 200.0, 0.1
"""The default weights, beside 1 for mutual information."""
_STIFF_GRID_UNITS = 8.0
"""A finer grid is meant to bend more sharply, so its bending costs less."""
_DILATION_UNITS = 2.5
"""Ten voxels of 25 µm in a mouse, which take in the brain's edge."""
_SHADING_UNITS = 12.0
_UNMATCHED_UNITS = 9.0
"""What lies this far from the other brain has no counterpart in it."""


@dataclass(frozen=True, eq=False)
class NormalisedImage:
    """The normalised grey values and the mask of the atlas or of the sample."""

    grey: Image
    mask: Mask
    distance_units: Float32
    """From the mask."""

    @staticmethod
    def of(grey: Image, mask: Mask, unit_mm: float) -> "NormalisedImage":
        voxel_units = float(grey.voxel_mm[0]) / unit_mm
        distance, dilation = _distance_units(mask, voxel_units), _dilation_units(voxel_units)
        core = ndimage.binary_erosion(mask, iterations=max(1, round(1.5 / voxel_units)))
        if not core.any():
            raise InputError(
                "The sample has no tissue in the part of the atlas that is to be registered. "
                "Check registration.refine, and the mask, start or landmarks if any are given."
            )
        low, high = np.quantile(grey.data[core], (0.02, 0.98)).astype(np.float32)
        # The medium replaces the tube, and no grey lies so far out as to crowd the histogram.
        rim = grey.data[(distance > dilation / 2) & (distance <= 1.5 * dilation)]
        values = np.where(distance <= dilation, grey.data, np.median(rim) if len(rim) else low)
        values = np.clip((values - low) / ((high - low) or 1), -0.2, 1.2)
        return NormalisedImage(grey.with_data(values), mask, distance)

    def edges(self, sigma_mm: float) -> Image:
        """Compute the gradient magnitude, scaled from 0 to 1 with 0.5 at its upper quartile."""
        smooth = self.grey.smoothed(np.hypot(sigma_mm, 0.7 * self.grey.voxel_mm)).data
        magnitude = np.sqrt(sum(np.gradient(smooth, axis=axis) ** 2 for axis in range(3)))
        typical = float(np.quantile(magnitude[self.mask], 0.75))
        return self.grey.with_data(magnitude / (magnitude + typical + 1e-6))


@dataclass(frozen=True, eq=False)
class CostImages:
    """The template, and the sample warped onto the same cubic voxels."""

    atlas: NormalisedImage
    sample: NormalisedImage
    where: Mask
    """The dilated masks, less what the sample does not show or only one brain has."""
    unit_mm: float

    @staticmethod
    def of(pair: ImagePair, grid: Image, mapping: Mapping) -> "CostImages":
        unit_mm, voxel_mm = pair.unit_mm, float(grid.voxel_mm[0])
        template, brain = (i.blurred_for(voxel_mm).onto(grid) for i in (pair.template, pair.brain))
        atlas = NormalisedImage.of(template, brain.data > 0.5, unit_mm)
        grey, tissue = (image.blurred_for(0.8 * voxel_mm) for image in (pair.sample, pair.tissue))

        def sample_at(points_mm: Float64) -> Float32:
            at = mapping(points_mm)
            return np.column_stack([grey.at(at), tissue.at(at), grey.contains(at)])

        sampled = grid.filled(sample_at).data
        grey, mask = grid.with_data(sampled[..., 0]), sampled[..., 1] > 0.5
        in_view, voxel_units = sampled[..., 2] > 0, voxel_mm / unit_mm
        corrected = _remove_bias_field(grey, mask & in_view, atlas, unit_mm)
        sample = NormalisedImage.of(corrected, mask, unit_mm)
        distance = np.minimum(atlas.distance_units, sample.distance_units)
        near = distance <= _dilation_units(voxel_units)
        where = near & in_view & ~_unmatched(atlas, sample, voxel_units)
        return CostImages(atlas, sample, where if where.any() else near, unit_mm)

    def terms(
        self, recipe: Recipe, sigma_mm: float, spacing_mm: float | None, landmarks: bool
    ) -> list[CostTerm]:
        """List the terms with any weight. `spacing_mm` is the B-spline's, if one is fitted."""
        atlas, sample, where = self.atlas, self.sample, self.where
        grey = atlas.grey.smoothed(sigma_mm), sample.grey.smoothed(sigma_mm)
        terms = [CostTerm("AdvancedMattesMutualInformation", 1.0, *grey, where)]
        if weight := _GRADIENT * recipe.gradient_weight:
            edges = atlas.edges(sigma_mm), sample.edges(sigma_mm)
            terms.append(CostTerm("AdvancedMeanSquares", weight, *edges, where))
        if weight := _MASK * recipe.mask_weight:
            fixed, moving = (side.grey.with_data(side.mask) for side in (atlas, sample))
            masks = _mask_for_kappa(fixed), moving
            terms.append(CostTerm("AdvancedKappaStatistic", weight, *masks, where))
        # The last two read no voxels, but elastix wants images for them.
        everywhere = np.ones_like(where)
        if spacing_mm and (weight := _BENDING * recipe.bending_weight):
            weight *= min(1.0, spacing_mm / self.unit_mm / _STIFF_GRID_UNITS) ** 3
            terms.append(CostTerm("TransformBendingEnergyPenalty", weight, *grey, everywhere))
        if landmarks:
            weight = _LANDMARK * recipe.landmark_weight
            terms.append(
                CostTerm("CorrespondingPointsEuclideanDistanceMetric", weight, *grey, everywhere)
            )
        return terms


def _mask_for_kappa(mask: Image) -> Image:
    """Resample a mask to voxel corners, as kappa counts a point only if all around it are set.

    Given as it is, the mask would seem half a voxel smaller, and the strain too large.
    """
    corners = ndimage.maximum_filter(mask.data, size=2, mode="nearest")
    return Image(corners, mask.voxel_mm, mask.origin_mm - mask.voxel_mm / 2)


def _remove_bias_field(grey: Image, mask: Mask, atlas: NormalisedImage, unit_mm: float) -> Image:
    """Subtract the smooth drift, from cupping or a bias field, that the template lacks."""
    step = max(1, int(2 * unit_mm / grey.voxel_mm[0]))
    subsample = (slice(None, None, step),) * 3
    both = ndimage.binary_erosion((mask & atlas.mask)[subsample])
    if not both.any():
        return grey
    values, bins = grey.data[subsample][both], rank_bins(atlas.grey.data[subsample][both], 16)
    expected = np.bincount(bins, values) / np.maximum(np.bincount(bins), 1)
    residual = Image(np.zeros(both.shape), grey.voxel_mm * step, grey.origin_mm)
    residual.data[both] = values - expected[bins]
    total, weight = (
        i.smoothed(_SHADING_UNITS * unit_mm).data for i in (residual, residual.with_data(both))
    )
    return grey.with_data(grey.data - residual.with_data(total / (weight + 1e-3)).onto(grey).data)


def _dilation_units(voxel_units: float) -> float:
    return max(_DILATION_UNITS, 1.5 * voxel_units)


def _distance_units(mask: Mask, voxel_units: float) -> Float32:
    """Approximate the distance to a mask within a unit; an exact one would set peak memory."""
    step = max(1, int(1 / voxel_units))
    coarse = distance_to(mask[::step, ::step, ::step], [step * voxel_units] * 3)
    return np.where(mask, 0, coarse[np.ix_(*(np.arange(count) // step for count in mask.shape))])


def _unmatched(atlas: NormalisedImage, sample: NormalisedImage, voxel_units: float) -> Mask:
    """Mask around parts that only one brain has, such as cut-off bulbs or a spinal cord."""
    unmatched = atlas.mask & (sample.distance_units > _UNMATCHED_UNITS)
    unmatched |= sample.mask & (atlas.distance_units > _UNMATCHED_UNITS)
    if not unmatched.any():
        return unmatched
    return _distance_units(unmatched, voxel_units) < _UNMATCHED_UNITS + 3
