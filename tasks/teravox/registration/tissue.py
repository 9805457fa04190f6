"""Outlines that may be the brain, in a volume that also holds liquid, a tube and air.

No single threshold serves: the wall may be brighter than the brain, and the brain brighter than
its liquid, darker, or both. So every homogeneous material is tried as the medium around the brain,
and the pose search keeps the outline that fits the atlas.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from scipy.spatial import ConvexHull, QhullError

from teravox.arrays import Mask
from teravox.volumes.images import Image, dice, distance_to

_MEDIA = 4
"""Air, the corners of a reconstruction, the wall and the liquid."""
_MIN_VOXELS = 200
_STEP_SHARE = 0.3
"""Below a half, since an annotation takes in the faint rim of its template."""


@dataclass(frozen=True, eq=False)
class Outline:
    mask: Image
    medium: Image
    """The grey level around it."""

    def sharpened(self, image: Image) -> Image:
        """Refine the mask on a finer image, with a threshold from the local contrast.

        The one threshold that found the body would swell bright parts and shave dim ones.
        """
        coarse_mm = float(self.mask.voxel_mm.max())
        depth = -self.mask.distance_mm().onto(image).data / coarse_mm
        contrast = np.abs(image.smoothed(image.voxel_mm * 0.5).data - self.medium.onto(image).data)
        rim = (depth > 0.5) & (depth < 2)
        weight, total = (
            image.with_data(rim * v).smoothed(1.5 * coarse_mm) for v in (1.0, contrast)
        )
        threshold = _STEP_SHARE * total.data / np.maximum(weight.data, 1e-6)
        mask = (depth > 1) | ((contrast > threshold) & (depth > -0.5))
        return image.with_data(ndimage.gaussian_filter(mask, 0.8, output=np.float32) > 0.5)


def outlines(image: Image) -> list[Outline]:
    """Find all distinct bodies that contrast with some medium. The voxels must be cubic."""
    found: list[Outline] = []
    for level, spread in itertools.chain(_histogram_peaks(image.data), _smooth_backgrounds(image)):
        offset, medium = image.data - level, image.with_data(np.full_like(image.data, level))
        for hull in _convex_hulls(np.abs(offset) <= spread):
            for low, high in _threshold_ranges(offset[hull], spread):
                for body in _thickest_bodies(hull & ((offset < low) | (offset > high))):
                    if all(dice(body, other.mask.data) < 0.985 for other in found):
                        found.append(Outline(image.with_data(body), medium))
    return found


def brain_of_template(template: Image) -> Image:
    """Threshold a template, which shows only a brain on a uniform background."""
    data = template.data
    faces = [np.take(data, end, axis).ravel() for axis in range(3) for end in (0, -1)]
    contrast = np.abs(data - np.median(np.concatenate(faces)))
    typical = np.median(contrast[contrast >= contrast.mean()])
    mask = ndimage.binary_opening(contrast > 0.25 * typical)
    return template.with_data(ndimage.binary_fill_holes(next(_largest_components(mask), mask)))


def _histogram_peaks(data: NDArray[Any]) -> Iterator[tuple[float, float]]:
    """Yield the commonest grey levels, each with the spread of its noise and shading."""
    values = data.ravel()[:: max(1, data.size // 200_000) | 1]
    low, high = np.quantile(values, (0.001, 0.999))
    step = float(high - low) / 256
    for _ in range(_MEDIA if step > 0 else 0):
        counts, edges = np.histogram(values, 260, (low - 2 * step, high + 2 * step))
        counts = ndimage.gaussian_filter1d(counts.astype(float), 1.0, mode="constant")
        peak = int(counts.argmax())
        # The narrower flank, since tissue may lean on the other.
        flanks = (np.append(counts[peak::way], 0) for way in (1, -1))
        half_width = min(int(np.argmax(flank <= counts[peak] / 2)) for flank in flanks)
        near = values[np.abs(values - edges[peak] - step / 2) <= (half_width + 1) * step]
        if len(near) < _MIN_VOXELS:
            return
        level, spread = float(np.median(near)), 2.5 * half_width * step
        yield level, spread
        values = values[np.abs(values - level) > 1.5 * spread]


def _smooth_backgrounds(image: Image) -> Iterator[tuple[NDArray[Any], float]]:
    """Fit quadratics to edge-free regions whose grey drifts by cupping or a bias field."""
    slope = ndimage.gaussian_gradient_magnitude(image.data, 0.8)
    if not slope.any():
        return
    smooth = ndimage.binary_opening(slope < 2 * np.quantile(slope[slope > 0], 0.2))
    axes = np.ix_(*(np.linspace(-1, 1, count, dtype=np.float32) for count in image.data.shape))
    pairs = itertools.combinations_with_replacement([np.ones(1, np.float32), *axes], 2)
    terms = [np.broadcast_to(first * second, slope.shape) for first, second in pairs]
    for part in _largest_components(smooth, max_count=3):
        basis, values = np.column_stack([term[part] for term in terms]), image.data[part]
        weights = np.linalg.lstsq(basis, values, rcond=1e-3)[0]
        spread = 4.5 * float(np.median(np.abs(basis @ weights - values)))
        if np.std(basis @ weights) > spread / 2:
            level = np.sum([w * term for w, term in zip(weights, terms, strict=True)], axis=0)
            yield level, max(spread, float(np.ptp(image.data)) / 200)


def _convex_hulls(material: Mask) -> Iterator[Mask]:
    """Yield a material's convex hulls. The liquid's holds the brain and none of the wall."""
    parts = list(_largest_components(ndimage.binary_opening(material), max_count=4))
    if not parts:
        return
    seen: list[Mask] = []
    for part in [np.logical_or.reduce(parts), *parts[: 2 * (len(parts) > 1)]]:
        hull = _hull(part)
        if hull.any() and all(dice(hull, other) < 0.97 for other in seen):
            seen.append(hull)
            yield hull


def _hull(mask: Mask) -> Mask:
    z, y = np.nonzero(mask.any(axis=2))
    rows = mask[z, y]
    ends = (rows.argmax(axis=1), mask.shape[2] - 1 - rows[:, ::-1].argmax(axis=1))
    try:
        faces = ConvexHull(np.vstack([np.column_stack([z, y, x]) for x in ends])).equations
    except QhullError:
        return np.zeros_like(mask)
    hull = np.zeros_like(mask)
    ys, xs = np.arange(mask.shape[1])[:, None], np.arange(mask.shape[2])
    slope = np.where(np.abs(faces[:, 2]) < 1e-9, 1e-9, faces[:, 2])
    for plane in range(z.min(), z.max() + 1):
        # Each face bounds a row of voxels from one side.
        bound = (0.5 - faces[:, 3] - plane * faces[:, 0] - ys * faces[:, 1]) / slope
        first = np.where(slope < 0, bound, -np.inf).max(axis=1, keepdims=True)
        last = np.where(slope > 0, bound, np.inf).min(axis=1, keepdims=True)
        hull[plane] = (xs >= first) & (xs <= last)
    return hull


def _threshold_ranges(offsets: NDArray[Any], spread: float) -> Iterator[tuple[float, float]]:
    """Yield ranges around the medium's level, for tissue that is brighter, darker or both."""
    brighter, darker = offsets[offsets > spread], -offsets[offsets < -spread]
    both = len(brighter) + len(darker)
    for side, up in ((brighter, True), (darker, False)):
        if len(side) > max(_MIN_VOXELS, 0.1 * both):
            for reach in sorted({max(spread, f * float(np.median(side))) for f in (0.25, 0.5)}):
                yield (-np.inf, reach) if up else (-reach, np.inf)
    if min(len(brighter), len(darker)) > max(_MIN_VOXELS, 0.02 * both):
        yield -spread, spread


def _thickest_bodies(tissue: Mask) -> Iterator[Mask]:
    """Yield the thickest body without thin attachments, then also without an adjacent wall."""
    if np.count_nonzero(tissue) < _MIN_VOXELS:
        return
    box = ndimage.find_objects(tissue.view(np.uint8))[0]
    inner = (slice(2, -2),) * 3
    solid = _fill_small_holes(ndimage.binary_closing(np.pad(tissue[box], 2)))
    depth = distance_to(~solid)
    deepest = np.unravel_index(depth.argmax(), depth.shape)
    if depth[deepest] < 3:
        return
    for radius in sorted({1, max(1, int(depth[deepest] / 3))}):
        numbers, _ = ndimage.label(depth > radius)
        core = numbers == numbers[deepest]
        grown = ndimage.binary_dilation(core, iterations=2 * radius, mask=solid)
        body = np.zeros_like(tissue)
        body[box] = ndimage.binary_fill_holes(grown)[inner]
        yield body


def _fill_small_holes(mask: Mask) -> Mask:
    """Fill ventricles, but not the inside of a closed tube."""
    numbers, _ = ndimage.label(~mask)
    small = np.bincount(numbers.ravel()) < 0.1 * np.count_nonzero(mask)
    small[numbers[0, 0, 0]] = False
    return np.asarray(mask | small[numbers])


def _largest_components(mask: Mask, max_count: int = 1) -> Iterator[Mask]:
    """Yield connected components from the largest down, ignoring specks."""
    numbers, _ = ndimage.label(mask)
    sizes = np.bincount(numbers.ravel())[1:]
    for part in np.argsort(-sizes, kind="stable")[:max_count]:
        if sizes[part] >= max(_MIN_VOXELS, 0.05 * sizes.max()):
            yield numbers == part + 1
