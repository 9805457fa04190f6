"""Cell bodies and their sizes.

Granulometry sieves a picture with discs of growing size. A body drops out at the size of its
largest inscribed disc, which the distance transform gives for all sizes at once. Every step here
looks only a fixed distance around a pixel, so blocks with a halo find what the whole would.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from scipy.spatial import KDTree

from teravox.arrays import Float32, Float64, Mask

Cells = Float64
"""One row for each cell: x, y and the diameter of a disc of the same area, in pixels."""

_OVERLAP = 0.8
"""Two discs are one body if their centres are nearer than this share of their radii's sum."""


@dataclass(frozen=True)
class CellCriteria:
    smallest_px: float
    largest_px: float
    """Diameters."""
    min_contrast: float

    @property
    def halo_px(self) -> int:
        """The reach of the background, a hole, a disc and its neighbour, plus blur and edge."""
        return math.ceil(4.5 * self.largest_px + 3 * self.smallest_px) + 8


def find_cells(
    stain: Float32, criteria: CellCriteria, core: tuple[slice, slice] | None = None
) -> Cells:
    """Detect bright cells in an image that is scaled from 0 to 1.

    Only those centred in `core` are given, so that neighbouring blocks share none.
    """
    if np.ptp(stain) < criteria.min_contrast:  # bare glass
        return np.empty((0, 3))
    smooth = ndimage.gaussian_filter(stain, criteria.smallest_px / 6)
    contrast = smooth - ndimage.grey_opening(smooth, size=_odd(1.5 * criteria.largest_px))
    bodies = _segment(contrast, criteria)
    centres, radii_px = _inscribed_discs(bodies, criteria)
    keep = _suppress_overlaps(centres, radii_px)
    for along, part in zip(centres.T, core or (), strict=False):
        keep &= (part.start <= along) & (along < part.stop)
    measured = _measure(contrast * bodies, centres[keep], radii_px[keep])
    _, _, diameters_px, contrasts = measured.T
    fitting: Mask = (criteria.smallest_px <= diameters_px) & (diameters_px <= criteria.largest_px)
    return measured[fitting & (contrasts > criteria.min_contrast), :3]


def _segment(contrast: Float32, criteria: CellCriteria) -> Mask:
    """Threshold at half the local peak above the background, which is the true edge."""
    peak = ndimage.maximum_filter(contrast, size=_odd(2 * criteria.smallest_px))
    bodies: Mask = (contrast > peak / 2) & (peak > criteria.min_contrast)
    # A neuron's nucleus is paler than its rim, but unlike a gap between cells it is stained.
    bodies |= _holes(bodies, criteria) & (contrast > peak / 4)
    return bodies


def _odd(length_px: float) -> int:
    return 2 * round(length_px / 2) + 1


def _holes(bodies: Mask, criteria: CellCriteria) -> Mask:
    numbers, _ = ndimage.label(~bodies)
    is_small = [False] + [
        max(rows.stop - rows.start, columns.stop - columns.start) < 0.7 * criteria.largest_px
        for rows, columns in ndimage.find_objects(numbers)
    ]
    holes: Mask = np.array(is_small)[numbers]
    return holes


def _inscribed_discs(bodies: Mask, criteria: CellCriteria) -> tuple[NDArray[np.intp], Float64]:
    """Find centres (row, column) and radii of the distance transform's local maxima."""
    depth_px = ndimage.distance_transform_edt(bodies).astype(np.float32)
    maxima = depth_px == ndimage.maximum_filter(depth_px, 3)
    maxima &= depth_px >= criteria.smallest_px / 3
    return np.argwhere(maxima), depth_px[maxima].astype(np.float64)


def _suppress_overlaps(centres: NDArray[np.intp], radii_px: Float64) -> Mask:
    """Keep the larger of two discs in one body, or of equals the first in raster order."""
    keep = np.ones(len(centres), bool)
    tree = KDTree(centres)
    sizes = np.ceil(radii_px)
    for size_px in np.unique(sizes):
        members = np.flatnonzero(sizes == size_px)
        pairs = KDTree(centres[members]).sparse_distance_matrix(
            tree, 2 * _OVERLAP * size_px, output_type="ndarray"
        )
        one, other = members[pairs["i"]], pairs["j"]
        wins = (radii_px[one] > radii_px[other]) | (
            (radii_px[one] == radii_px[other]) & (one < other)
        )
        keep[other[wins & (pairs["v"] < _OVERLAP * (radii_px[one] + radii_px[other]))]] = False
    return keep


def _measure(contrast: Float32, centres: NDArray[np.intp], radii_px: Float64) -> Float64:
    """Measure x, y, diameter and mean contrast of the body around each disc.

    The contrast is 0 outside bodies. An area gives a finer size than a radius in whole pixels.
    """
    measured = np.empty((len(centres), 4))
    sizes = np.round(radii_px + 1.5).astype(int)
    margin = sizes.max(initial=0)
    padded = np.pad(contrast, margin)
    for size_px in np.unique(sizes):
        members = sizes == size_px
        square = np.mgrid[-size_px : size_px + 1, -size_px : size_px + 1]
        dy, dx = square[:, (square**2).sum(axis=0) <= size_px**2]
        y, x = centres[members].T
        values = padded[y[:, None] + margin + dy, x[:, None] + margin + dx]
        inside = values > 0
        area_px = inside.sum(axis=1)
        centroids = x + inside @ dx / area_px, y + inside @ dy / area_px
        diameters_px = 2 * np.sqrt(area_px / np.pi)
        measured[members] = np.column_stack([*centroids, diameters_px, values.sum(1) / area_px])
    return measured
