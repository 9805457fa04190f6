"""An oblique plane through a volume, as a grid of square pixels."""

import itertools
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from teravox.arrays import Float64
from teravox.boxes import Box
from teravox.errors import InputError


@dataclass(frozen=True)
class Plane:
    first_um: Float64
    """The centre of the first pixel: x, y and z from the volume's outer corner."""
    axes: Float64
    """Rows: to the right, downwards, and the normal, which make a right-handed frame."""
    pixel_um: float
    shape: tuple[int, int]

    def points_um(self, pixels: Box) -> Float64:
        """Return the pixel centres as (row, column, xyz)."""
        rows, columns = (np.arange(a, b) for a, b in zip(pixels.start, pixels.stop, strict=True))
        steps = rows[:, None, None] * self.axes[1] + columns[:, None] * self.axes[0]
        points: Float64 = self.first_um + self.pixel_um * steps
        return points


def plane_through(
    point_um: Float64, normal: ArrayLike, bounds_um: Float64, pixel_um: float
) -> Plane:
    """Clip a plane to a box (low or high, xyz), with a pixel centred on the point.

    Its rows run as nearly along x as they can, or along y if the normal is nearest to x.
    """
    normal = np.asarray(normal, float)
    if not np.linalg.norm(normal) > 0:
        raise InputError("The normal has no length. Give a direction such as 0,1,1.")
    normal = normal / np.linalg.norm(normal)
    right = np.eye(3)[int(np.abs(normal).argmax() == 0)]
    right = right - normal * (normal @ right)
    right /= np.linalg.norm(right)
    axes = np.array([right, np.cross(normal, right), normal])
    outline = _edge_intersections(bounds_um - point_um, normal) @ axes[:2].T / pixel_um
    if len(outline):
        low, high = np.ceil(outline.min(axis=0) - 1e-9), np.ceil(outline.max(axis=0) - 1e-9)
        if (high > low).all():
            columns, rows = (high - low).astype(int).tolist()
            return Plane(point_um + pixel_um * low @ axes[:2], axes, pixel_um, (rows, columns))
    raise InputError("The plane misses the volume. Give a point inside it.")


def _edge_intersections(bounds: Float64, normal: Float64) -> Float64:
    """Intersect the edges of a box with the plane through the origin."""
    corners = [np.array(corner) for corner in itertools.product(*bounds.T)]
    found = []
    for a, b in itertools.combinations(corners, 2):
        above, below = a @ normal, b @ normal
        if np.count_nonzero(a != b) == 1 and above * below <= 0 and above != below:
            found.append(a + (b - a) * above / (above - below))
    return np.reshape(found, (-1, 3))
