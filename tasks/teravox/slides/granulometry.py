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

from teravox.arrays import Float32, Float64

Picture = Float32
Mask = NDArray[np.bool_]
Cells = Float64
"""One row for each cell: x, y and the diameter of a disc of the same area, in pixels."""

_OVERLAP = 0.8
"""Two discs are one body if their centres are nearer than this share of their radii's sum."""


@dataclass(frozen=True)
class Sieve:
    smallest_px: float
    largest_px: float
    """Diameters."""
    min_contrast: float

    @property
    def halo_px(self) -> int:
        """Covers, in turn, the ground, a hole, a disc and its rival; then blur and edge."""
        return math.ceil(4.5 * self.largest_px + 3 * self.smallest_px) + 8


def find_cells(stain: Picture, sieve: Sieve, core: tuple[slice, slice] | None = None) -> Cells:
    """The cells of a picture in which they are bright, on a scale from 0 to 1.

    Only those centred in `core` are given, so that neighbouring blocks share none.
    """
    if np.ptp(stain) < sieve.min_contrast:  # bare glass
        return np.empty((0, 3))
    smooth = ndimage.gaussian_filter(stain, sieve.smallest_px / 6)
    contrast = smooth - ndimage.grey_opening(smooth, size=_odd(1.5 * sieve.largest_px))
    bodies = _bodies(contrast, sieve)
    centres, radii_px = _inscribed_discs(bodies, sieve)
    keep = _unrivalled(centres, radii_px)
    for along, part in zip(centres.T, core or (), strict=False):
        keep &= (part.start <= along) & (along < part.stop)
    measured = _measure(contrast * bodies, centres[keep], radii_px[keep])
    _, _, diameters_px, contrasts = measured.T
    fitting: Mask = (sieve.smallest_px <= diameters_px) & (diameters_px <= sieve.largest_px)
    return measured[fitting & (contrasts > sieve.min_contrast), :3]


def _bodies(contrast: Picture, sieve: Sieve) -> Mask:
    """Where the stain is over half-way from the ground to the nearest peak: the true edge."""
    peak = ndimage.maximum_filter(contrast, size=_odd(2 * sieve.smallest_px))
    bodies: Mask = (contrast > peak / 2) & (peak > sieve.min_contrast)
    # A neuron's nucleus is paler than its rim, but unlike a gap between cells it is stained.
    bodies |= _holes(bodies, sieve) & (contrast > peak / 4)
    return bodies


def _odd(length_px: float) -> int:
    return 2 * round(length_px / 2) + 1


def _holes(bodies: Mask, sieve: Sieve) -> Mask:
    numbers, _ = ndimage.label(~bodies)
    is_small = [False] + [
        max(rows.stop - rows.start, columns.stop - columns.start) < 0.7 * sieve.largest_px
        for rows, columns in ndimage.find_objects(numbers)
    ]
    holes: Mask = np.array(is_small)[numbers]
    return holes


def _inscribed_discs(bodies: Mask, sieve: Sieve) -> tuple[NDArray[np.intp], Float64]:
    """Centres (row, column) and radii of the discs that cannot grow by moving a pixel."""
    depth_px = ndimage.distance_transform_edt(bodies).astype(np.float32)
    summits = (depth_px == ndimage.maximum_filter(depth_px, 3)) & (
        depth_px >= sieve.smallest_px / 3
    )
    return np.argwhere(summits), depth_px[summits].astype(np.float64)


def _unrivalled(centres: NDArray[np.intp], radii_px: Float64) -> Mask:
    """Of two discs in one body the larger stays, or of equals the first in reading order."""
    keep = np.ones(len(centres), bool)
    tree = KDTree(centres)
    reaches = np.ceil(radii_px)
    for reach in np.unique(reaches):
        members = np.flatnonzero(reaches == reach)
        pairs = KDTree(centres[members]).sparse_distance_matrix(
            tree, 2 * _OVERLAP * reach, output_type="ndarray"
        )
        one, other = members[pairs["i"]], pairs["j"]
        wins = (radii_px[one] > radii_px[other]) | (
            (radii_px[one] == radii_px[other]) & (one < other)
        )
        keep[other[wins & (pairs["v"] < _OVERLAP * (radii_px[one] + radii_px[other]))]] = False
    return keep


def _measure(contrast: Picture, centres: NDArray[np.intp], radii_px: Float64) -> Float64:
    """x, y, diameter and mean contrast of the body just around each disc.

    The contrast is 0 outside bodies. An area gives a finer size than a radius in whole pixels.
    """
    measured = np.empty((len(centres), 4))
    reaches = np.round(radii_px + 1.5).astype(int)
    margin = reaches.max(initial=0)
    padded = np.pad(contrast, margin)
    for reach in np.unique(reaches):
        members = reaches == reach
        square = np.mgrid[-reach : reach + 1, -reach : reach + 1]
        dy, dx = square[:, (square**2).sum(axis=0) <= reach**2]
        y, x = centres[members].T
        values = padded[y[:, None] + margin + dy, x[:, None] + margin + dx]
        inside = values > 0
        area_px = inside.sum(axis=1)
        centroids = x + inside @ dx / area_px, y + inside @ dy / area_px
        diameters_px = 2 * np.sqrt(area_px / np.pi)
        measured[members] = np.column_stack([*centroids, diameters_px, values.sum(1) / area_px])
    return measured
