"""Segment the tissue in a section's image, whatever its stain and background."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from teravox.arrays import Float32, Float64
from teravox.sections.automatic.similarity import Patches

WORKING_PX = 320
"""The longer side of the images that automatic anchoring uses."""

_NOISE_FLOOR = 0.3
"""Of the variance of an average patch: flatter patches count for less, not as pure noise."""


@dataclass(frozen=True)
class Tissue:
    signal: Float32
    """0 on the background and about 1 in well stained tissue."""
    mask: NDArray[np.bool_]
    centre_px: Float64
    """x and y."""
    radius_px: float
    """Of the disc with the same second moment."""

    def patches(self, pixels_per_radius: float, patch_px: int) -> Patches:
        """Downsample the tissue and a margin around it, and normalise it patch by patch."""
        step = self.radius_px / pixels_per_radius
        smooth = ndimage.gaussian_filter(self.signal, 0.55 * step, mode="nearest")
        away = ndimage.distance_transform_edt(~self.mask)
        rows, columns = np.meshgrid(
            *(np.arange((n - 1) % step / 2, n - 1, step) for n in self.mask.shape), indexing="ij"
        )
        near = ndimage.map_coordinates(away, [rows, columns], order=1) < 0.25 * self.radius_px
        down, across = np.nonzero(near)
        patch_row, patch_column = ((n - n.min()) // patch_px for n in (down, across))
        patch = patch_row * near.shape[1] + patch_column
        order = np.argsort(patch, kind="stable")
        pixels = np.stack([columns[near], rows[near]], axis=-1)[order]
        values = ndimage.map_coordinates(smooth, pixels.T[::-1], order=1, output=np.float64)
        _, starts, counts = np.unique(patch[order], return_index=True, return_counts=True)
        values -= np.repeat(np.add.reduceat(values, starts) / counts, counts)
        variance = np.add.reduceat(values**2, starts) / counts
        values /= np.repeat(np.sqrt(variance + _NOISE_FLOOR * variance.mean() + 1e-12), counts)
        return Patches(
            positions=(pixels - self.centre_px) / self.radius_px,
            values=values / max(float(np.linalg.norm(values)), 1e-12),
            starts=np.append(starts, len(values)).astype(np.int64),
        )


def find_tissue(image: NDArray[np.generic]) -> Tissue | None:
    """Segment the tissue against the median colour of the border; None for a blank image."""
    colour = np.atleast_3d(image).astype(np.float32)
    signal = np.abs(colour - np.median(_border(colour), axis=0)).mean(axis=-1)
    blur_px = max(signal.shape) / 130
    smooth = ndimage.gaussian_filter(signal, blur_px)
    # Low quantiles, since tissue may touch much of the border.
    least, floor = np.percentile(_border(smooth), (10, 40)).astype(np.float32)
    noise = 5 * float(floor - least)
    signal, smooth = np.maximum(signal - floor, 0), np.maximum(smooth - floor, 0)
    if smooth.max() <= max(noise, 1e-6):
        return None
    mask = _largest_components(smooth > max(noise, tissue_threshold(smooth)), blur_px)
    centre, radius = equivalent_disc(mask)
    if radius < 4:
        return None
    # A few bright layers must not outweigh the rest of the section.
    signal = np.log1p(signal / max(float(np.median(smooth[mask])), 1e-6))
    return Tissue(signal.astype(np.float32), mask, centre, radius)


def _border(image: Float32) -> Float32:
    return np.concatenate([image[0], image[-1], image[:, 0], image[:, -1]])


def tissue_threshold(values: Float32) -> float:
    """Iterate to a quarter of the foreground's median, from above to skip a faint background."""
    threshold = float(np.percentile(values, 99.5)) / 8
    for _ in range(8):
        threshold = float(np.median(values[values >= threshold])) / 4
    return threshold


def equivalent_disc(mask: NDArray[np.bool_]) -> tuple[Float64, float]:
    """Return the centre (x, y) and radius of the disc that has a mask's mean and variance."""
    pixels = np.argwhere(mask)[:, ::-1]
    if not len(pixels):
        return np.zeros(2), 0.0
    return pixels.mean(axis=0), float(np.sqrt(2 * pixels.var(axis=0).sum()))


def _largest_components(mask: NDArray[np.bool_], gap_px: float) -> NDArray[np.bool_]:
    """Join sparse cells into tissue, and leave out dust and the edges of coverslips."""
    reach = 3 * gap_px
    grown = np.pad(ndimage.distance_transform_edt(~mask) <= reach, 1)
    joined = ndimage.distance_transform_edt(ndimage.binary_fill_holes(grown))[1:-1, 1:-1] > reach
    components, _ = ndimage.label(ndimage.binary_opening(joined, iterations=max(1, round(gap_px))))
    areas = np.bincount(components.ravel())
    areas[0] = 0
    kept: NDArray[np.bool_] = (areas > 0.1 * areas.max())[components]
    return kept if kept.any() else mask
