"""The atlas resampled for matching: coarse, and stacked along the cutting axis.

Its voxels are a fixed fraction of the brain's size, so every length in this package suits a mouse
(where a voxel is 0.1 mm) as it does a rat.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from teravox.arrays import Float32, Float64
from teravox.sections.atlas import Atlas, Labels, sample
from teravox.sections.automatic.similarity import Channels
from teravox.sections.automatic.tissue import Tissue, equivalent_disc, tissue_threshold
from teravox.sections.geometry import CUTTING_AXIS, UPRIGHT, as_anchoring, unit, vectors
from teravox.sections.records import Cutting
from teravox.sections.series import Anchoring

_BRAIN_VOXELS = 80**3
_MARGIN = 6


@dataclass(frozen=True)
class ReferenceVolume:
    template: Float32
    """(depth, down, across), about 1 in tissue."""
    brain: Float32
    """The share of each voxel that is brain."""
    labels: Labels | None
    axes: Float64
    """The steps across, down and deeper by one voxel, in voxels of the target."""
    origin: Float64
    voxel_size_um: float

    @cached_property
    def middle(self) -> Float64:
        return (np.array(self.brain.shape[:0:-1], dtype=np.float64) - 1) / 2

    @cached_property
    def outlines(self) -> Float64:
        """For each depth, the centre and the radius of the brain."""
        return np.array([np.append(*equivalent_disc(plane > 0.5)) for plane in self.brain])

    def channels(self, blur: float, *extra: Float32) -> Channels:
        volumes = (self.template, self.brain, *extra)
        blurred = [ndimage.gaussian_filter(one, (blur / 2, blur, blur)) for one in volumes]
        return np.stack(blurred, axis=-1).astype(np.float32)

    def voxels(self, pose: Float64, positions: Float64) -> Float64:
        """Map positions on a section to voxel coordinates: across, down and depth."""
        flat = pose[:2] + positions @ pose[2:6].reshape(2, 2)
        return np.concatenate([flat, (pose[6] + (flat - self.middle) @ pose[7:])[..., None]], -1)

    def anchoring(self, pose: Float64, tissue: Tissue) -> Anchoring:
        """Convert a pose to an anchoring with u and v at right angles, as QuickNII has no shear."""
        o, right, below = self.voxels(pose, _corners(tissue))
        edges = np.array([right - o, below - o])
        left, _, turn = np.linalg.svd([unit(edge) for edge in edges], full_matrices=False)
        square = left @ turn * np.linalg.norm(edges, axis=1)[:, None]
        o += (tissue.centre_px + 0.5) / tissue.mask.shape[::-1] @ (edges - square)
        return as_anchoring(self.origin + o @ self.axes, *(square @ self.axes))

    def pose(self, anchoring: Anchoring, tissue: Tissue) -> Float64:
        corners = self._corner_voxels(anchoring)
        flat = np.linalg.solve(np.c_[np.ones(3), _corners(tissue)], corners[:, :2])
        return np.concatenate([flat.ravel(), self.plane(anchoring)])

    def plane(self, anchoring: Anchoring) -> Float64:
        """Compute the last three terms of a pose, depth and slopes, which need no image."""
        corners = self._corner_voxels(anchoring)
        terms = np.linalg.lstsq(np.c_[np.ones(3), corners[:, :2] - self.middle], corners[:, 2])[0]
        return np.asarray(terms, dtype=np.float64)

    def _corner_voxels(self, anchoring: Anchoring) -> Float64:
        o, u, v = vectors(anchoring)
        return np.asarray((np.array([o, o + u, o + v]) - self.origin) @ np.linalg.inv(self.axes))


def _corners(tissue: Tissue) -> Float64:
    height, width = tissue.mask.shape
    pixels = np.array([[0, 0], [width, 0], [0, height]]) - 0.5
    return np.asarray((pixels - tissue.centre_px) / tissue.radius_px)


def build_reference(atlas: Atlas, modality: str, cutting: Cutting) -> ReferenceVolume:
    target, grey, plane = atlas.target, atlas.templates[modality], cutting.plane
    coarse = _decimated(grey).astype(np.float32)
    threshold = tissue_threshold(coarse)
    inside = coarse > threshold if atlas.labels is None else _decimated(atlas.labels) > 0
    voxel_um = float(np.cbrt(inside.mean() * target.extent_um.prod() / _BRAIN_VOXELS))
    directions = np.vstack([UPRIGHT[plane], np.eye(3)[CUTTING_AXIS[plane]]])
    size = np.round(np.abs(directions) @ target.extent_um / voxel_um).astype(int)
    size[:2] += 2 * _MARGIN
    axes = directions * voxel_um / target.voxel_size_um
    origin = np.divide(target.size, 2) - (size - 1) / 2 @ axes
    points = origin + np.moveaxis(np.indices(size.tolist()[::-1])[::-1], 0, -1) @ axes
    side = {"both": 0, "left": -1, "right": 1}[cutting.hemisphere]
    kept = side * (points[..., 0] - target.size[0] / 2) >= 0

    def resampled(volume: NDArray[np.generic]) -> Float32:
        # Block means first, or a fine atlas would alias.
        factors = np.maximum(1, voxel_um * np.array(volume.shape) // target.extent_um[::-1])
        means = _block_means(volume, factors.astype(int))
        at = points[..., ::-1] * (volume.shape / factors / target.size[::-1]) - 0.5
        at = np.moveaxis(at, -1, 0)
        smooth: Float32 = ndimage.map_coordinates(means, at, order=1, mode="nearest")
        smooth[:, :_MARGIN] = smooth[:, -_MARGIN:] = 0
        smooth[..., :_MARGIN] = smooth[..., -_MARGIN:] = 0
        smooth[~kept] = 0
        return smooth

    template = resampled(grey) / np.float32(4 * threshold)
    if atlas.labels is None:
        filled = [ndimage.binary_fill_holes(one > 0.25) for one in template]
        brain, labels = np.array(filled, dtype=np.float32), None
    else:
        brain, labels = resampled(atlas.labels > 0), sample(atlas.labels, target, points) * kept
    return ReferenceVolume(template, brain, labels, axes, origin, voxel_um)


def _decimated(volume: NDArray[np.unsignedinteger]) -> NDArray[np.unsignedinteger]:
    step = max(1, min(volume.shape) // 64)
    return volume[::step, ::step, ::step]


def _block_means(volume: NDArray[np.generic], factors: NDArray[np.int64]) -> Float32:
    (deep, high, wide), (z, y, x) = np.array(volume.shape) // factors, factors
    slabs = (volume[n * z : (n + 1) * z, : high * y, : wide * x] for n in range(deep))
    planes = (slab.mean(axis=0, dtype=np.float32).reshape(high, y, wide, x) for slab in slabs)
    return np.array([plane.mean(axis=(1, 3)) for plane in planes], dtype=np.float32)
