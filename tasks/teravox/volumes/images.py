"""In-memory volumes with a voxel size and origin, in the millimetres of their full volume."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import ndimage

from teravox.arrays import Float32, Float64, Mask

Mapping = Callable[[Float64], Float64]

_POINTS_AT_ONCE = 2**19


@dataclass(frozen=True, eq=False)
class Image:
    data: NDArray[Any]
    """z, y, x."""
    voxel_mm: Float64
    """x, y, z."""
    origin_mm: Float64 = field(default_factory=lambda: np.zeros(3))
    """The centre of the first voxel."""

    @staticmethod
    def covering(box_mm: Float64, voxel_mm: float) -> "Image":
        """Make an empty grid that covers a box from its lower corner."""
        voxel = np.full(3, voxel_mm)
        size = np.maximum(np.ceil(np.ptp(box_mm, axis=0) / voxel - 1e-6), 1).astype(int)
        return Image(np.broadcast_to(False, size[::-1]), voxel, box_mm[0] + voxel / 2)

    @property
    def corners_mm(self) -> Float64:
        """The outer corners, lower then upper."""
        low = self.origin_mm - self.voxel_mm / 2
        return np.array([low, low + self.voxel_mm * self.data.shape[::-1]])

    @property
    def volume_mm3(self) -> float:
        """The volume of the voxels that are not zero."""
        return np.count_nonzero(self.data) * float(np.prod(self.voxel_mm))

    def with_data(self, data: NDArray[Any]) -> "Image":
        return replace(self, data=data)

    def points_mm(self, mask: Mask | None = None, max_points: int | None = None) -> Float64:
        """Return the centres (n, xyz) of the mask's voxels, or a seeded random sample of them."""
        flat = np.flatnonzero(self.data if mask is None else mask)
        if max_points is not None and len(flat) > max_points:
            flat = np.random.default_rng(0).choice(flat, max_points, replace=False)
        return self._centres_mm(flat)

    def _centres_mm(self, flat: NDArray[np.intp]) -> Float64:
        indices = np.column_stack(np.unravel_index(flat, self.data.shape)[::-1])
        return self.origin_mm + indices * self.voxel_mm

    def contains(self, points_mm: Float64) -> Mask:
        low, high = self.corners_mm
        return np.asarray(((points_mm >= low) & (points_mm < high)).all(axis=-1))

    def at(self, points_mm: Float64) -> Float32:
        """Interpolate linearly, repeating the outer voxels."""
        indices = ((points_mm - self.origin_mm) / self.voxel_mm).reshape(-1, 3).T[::-1]
        values = ndimage.map_coordinates(self.data, indices, np.float32, order=1, mode="nearest")
        return np.asarray(values).reshape(points_mm.shape[:-1])

    def nearest(self, points_mm: Float64) -> NDArray[Any]:
        """Sample the nearest voxel; zero outside."""
        indices = np.floor((points_mm - self.origin_mm) / self.voxel_mm + 0.5)
        x, y, z = np.moveaxis(np.clip(indices, 0, np.array(self.data.shape[::-1]) - 1), -1, 0)
        values = self.data[z.astype(int), y.astype(int), x.astype(int)]
        return np.asarray(np.where(self.contains(points_mm), values, self.data.dtype.type(0)))

    def filled(self, values_at: Callable[[Float64], NDArray[Any]]) -> "Image":
        """Evaluate a function of position on this grid, in batches."""
        count = self.data.size
        parts = [
            values_at(self._centres_mm(np.arange(start, min(start + _POINTS_AT_ONCE, count))))
            for start in range(0, count, _POINTS_AT_ONCE)
        ]
        return self.with_data(np.concatenate(parts).reshape(self.data.shape + parts[0].shape[1:]))

    def onto(self, grid: "Image") -> "Image":
        """Resample at the voxels of another grid."""
        return grid.filled(self.at)

    def smoothed(self, sigma_mm: float | Float64) -> "Image":
        sigma_px = (sigma_mm / self.voxel_mm)[::-1]
        return self.with_data(ndimage.gaussian_filter(self.data, sigma_px, output=np.float32))

    def blurred_for(self, voxel_mm: float) -> "Image":
        """Apply the anti-aliasing filter for voxels of that size."""
        return self.smoothed(0.4 * np.sqrt(np.maximum(voxel_mm**2 - self.voxel_mm**2, 0)))

    def resampled(self, voxel_mm: float) -> "Image":
        """Resample to cubic voxels from the same outer corner."""
        return self.blurred_for(voxel_mm).onto(Image.covering(self.corners_mm, voxel_mm))

    def binned(self, voxel_mm: float) -> "Image":
        """Average over the largest whole blocks no wider than `voxel_mm`, as float32."""
        factors = np.maximum(np.floor(voxel_mm / self.voxel_mm + 1e-6), 1).astype(int)
        data = self.data
        for axis, factor in enumerate(factors[::-1].tolist()):
            if factor > 1:
                starts = np.arange(0, data.shape[axis], factor)
                counts = np.diff(starts, append=data.shape[axis]).astype(np.float32)
                slabs = (data[(slice(None),) * axis + (slice(s, s + factor),)] for s in starts)
                data = np.stack([slab.sum(axis, np.float32) for slab in slabs], axis)
                data /= counts.reshape([-1] + [1] * (2 - axis))
        origin_mm = self.origin_mm + (factors - 1) * self.voxel_mm / 2
        return Image(data.astype(np.float32, copy=False), self.voxel_mm * factors, origin_mm)

    def cropped(self, box_mm: Float64) -> "Image":
        low_mm, high_mm = box_mm
        last = np.array(self.data.shape[::-1]) - 1
        low = np.clip(np.floor((low_mm - self.origin_mm) / self.voxel_mm), 0, last).astype(int)
        high = np.clip(np.ceil((high_mm - self.origin_mm) / self.voxel_mm), 0, last).astype(int)
        data = self.data[low[2] : high[2] + 1, low[1] : high[1] + 1, low[0] : high[0] + 1]
        return Image(data, self.voxel_mm, self.origin_mm + low * self.voxel_mm)

    def bounds_mm(self, margin_mm: float = 0.0) -> Float64:
        """Return the bounding box of the voxels that are not zero."""
        spans = [np.flatnonzero(self.data.any(axis=others)) for others in ((0, 1), (0, 2), (1, 2))]
        ends = np.array([(span[0] - 0.5, span[-1] + 0.5) for span in spans]).T
        return np.asarray(self.origin_mm + ends * self.voxel_mm + [[-margin_mm], [margin_mm]])

    def distance_mm(self) -> "Image":
        """Compute the signed distance to a mask's surface: negative inside, large if empty."""
        mask = self.data.astype(bool)
        half = float(self.voxel_mm.min()) / 2
        outside = distance_to(mask, self.voxel_mm)
        return self.with_data(
            np.where(mask, half - distance_to(~mask, self.voxel_mm), outside - half)
        )


def distance_to(mask: Mask, voxel_mm: ArrayLike = (1, 1, 1)) -> Float32:
    """Compute the Euclidean distance from every voxel to the nearest one in the mask."""
    sampling = np.asarray(voxel_mm, float)[::-1]
    if not mask.any():
        return np.full(mask.shape, sampling @ mask.shape, np.float32)
    return np.asarray(ndimage.distance_transform_edt(~mask, sampling), np.float32)


def dice(first: Mask, second: Mask) -> float:
    both = np.count_nonzero(first & second)
    return float(2 * both / (np.count_nonzero(first) + np.count_nonzero(second) or 1))


def rank_bins(values: NDArray[Any], bins: int) -> NDArray[np.intp]:
    """Assign values to bins of about equal count, which makes the grey scale irrelevant."""
    return np.searchsorted(np.quantile(values, np.arange(1, bins) / bins), values)


def mutual_information(first: NDArray[Any], second: NDArray[Any], bins: int = 12) -> float:
    """Estimate the mutual information in bits, less the bias of a finite sample."""
    pairs = rank_bins(first, bins) * bins + rank_bins(second, bins)
    joint = np.bincount(pairs, minlength=bins**2).reshape(bins, bins) / len(pairs)
    independent = np.outer(joint.sum(axis=1), joint.sum(axis=0))
    nonzero = joint > 0
    bias = (bins - 1) ** 2 / (2 * len(pairs) * np.log(2))
    return max(0.0, float(joint[nonzero] @ np.log2(joint[nonzero] / independent[nonzero]) - bias))
