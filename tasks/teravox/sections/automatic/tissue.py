"""From a section's image, whatever its stain and background, to what is compared with the atlas."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from teravox.sections.automatic.similarity import Floats, Patches

Image = NDArray[np.float32]

WORKING_PX = 320
"""The longer side of the images that anchoring looks at."""

_NOISE_FLOOR = 0.3
"""Of the variance of an average patch: flatter patches count for less, not as pure noise."""


@dataclass(frozen=True)
class Tissue:
    signal: Image
    """0 on the background and about 1 in well stained tissue."""
    mask: NDArray[np.bool_]
    centre_px: Floats
    """x and y."""
    radius_px: float
    """Of a disc with the same spread."""

    def patches(self, pixels_per_radius: float, patch_px: int) -> Patches:
        """The tissue and a margin around it, at a coarser pixel size."""
        step = self.radius_px / pixels_per_radius
        smooth = ndimage.gaussian_filter(self.signal, 0.55 * step, mode="nearest")
        away = ndimage.distance_transform_edt(~self.mask)
        rows, columns = np.meshgrid(
            *(np.arange((n - 1) % step / 2, n - 1, step) for n in self.mask.shape), indexing="ij"
        )
        near = ndimage.map_coordinates(away, [rows, columns], order=1) < 0.25 * self.radius_px
        down, across = np.nonzero(near)
        patch = (down - down.min()) // patch_px * near.shape[1] + (
            across - across.min()
        ) // patch_px
        order = np.argsort(patch, kind="stable")
        pixels = np.stack([columns[near], rows[near]], axis=-1)[order]
        values = ndimage.map_coordinates(smooth, pixels.T[::-1], order=1, output=np.float64)
        _, starts, counts = np.unique(patch[order], return_index=True, return_counts=True)
        values -= np.repeat(np.add.reduceat(values, starts) / counts, counts)
        variance = np.add.reduceat(values**2, starts) / counts
        values /= np.repeat(np.sqrt(variance + _NOISE_FLOOR * variance.mean() + 1e-12), counts)
        return Patches(
            places=(pixels - self.centre_px) / self.radius_px,
            values=values / max(float(np.linalg.norm(values)), 1e-12),
            starts=np.append(starts, len(values)).astype(np.int64),
        )


def find_tissue(image: NDArray[np.generic]) -> Tissue | None:
    """None for a blank image. The background is whatever colour the image's rim mostly has."""
    colour = np.atleast_3d(image).astype(np.float32)
    signal = np.abs(colour - np.median(_rim(colour), axis=0)).mean(axis=-1)
    blur_px = max(signal.shape) / 130
    smooth = ndimage.gaussian_filter(signal, blur_px)
    # Low quantiles, since tissue may touch much of the rim.
    least, floor = np.percentile(_rim(smooth), (10, 40)).astype(np.float32)
    noise = 5 * float(floor - least)
    signal, smooth = np.maximum(signal - floor, 0), np.maximum(smooth - floor, 0)
    if smooth.max() <= max(noise, 1e-6):
        return None
    mask = _main_pieces(smooth > max(noise, tissue_threshold(smooth)), blur_px)
    centre, radius = spread(mask)
    if radius < 4:
        return None
    # A few bright layers must not outweigh the rest of the section.
    signal = np.log1p(signal / max(float(np.median(smooth[mask])), 1e-6))
    return Tissue(signal.astype(np.float32), mask, centre, radius)


def _rim(image: Image) -> Image:
    return np.concatenate([image[0], image[-1], image[:, 0], image[:, -1]])


def tissue_threshold(values: Image) -> float:
    """A quarter of the median of all that exceeds it, sought from above to miss a faint ground."""
    threshold = float(np.percentile(values, 99.5)) / 8
    for _ in range(8):
        threshold = float(np.median(values[values >= threshold])) / 4
    return threshold


def spread(mask: NDArray[np.bool_]) -> tuple[Floats, float]:
    """The centre (x, y) and radius of the disc that has a mask's mean and variance."""
    pixels = np.argwhere(mask)[:, ::-1]
    if not len(pixels):
        return np.zeros(2), 0.0
    return pixels.mean(axis=0), float(np.sqrt(2 * pixels.var(axis=0).sum()))


def _main_pieces(mask: NDArray[np.bool_], gap_px: float) -> NDArray[np.bool_]:
    """Join sparse cells into tissue, and leave out dust and the edges of coverslips."""
    reach = 3 * gap_px
    grown = np.pad(ndimage.distance_transform_edt(~mask) <= reach, 1)
    joined = ndimage.distance_transform_edt(ndimage.binary_fill_holes(grown))[1:-1, 1:-1] > reach
    pieces, _ = ndimage.label(ndimage.binary_opening(joined, iterations=max(1, round(gap_px))))
    areas = np.bincount(pieces.ravel())
    areas[0] = 0
    kept: NDArray[np.bool_] = (areas > 0.1 * areas.max())[pieces]
    return kept if kept.any() else mask
