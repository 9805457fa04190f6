"""VisuAlign's markers: a piecewise affine map between the image and the flat atlas plane."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import Delaunay

from teravox.sections.series import Marker, Section
from teravox.sections.targets import Points

_FIXED_CORNERS = np.array([[-0.1, -0.1], [1.1, -0.1], [-0.1, 1.1], [1.1, 1.1]])


class Bending:
    """In pixels of the size that the descriptor gives, on which the triangles depend."""

    def __init__(self, markers: Sequence[Marker], size: tuple[int, int]) -> None:
        corners = np.tile(_FIXED_CORNERS * size, 2)
        pairs = np.vstack([corners, np.reshape(markers, (-1, 4))])
        self._flat, self._bent = pairs[:, :2], pairs[:, 2:]
        self._mesh = Delaunay(self._bent)

    def flatten(self, pixels: ArrayLike) -> Points:
        """From the image to the plane. What lies beyond the fixed corners stays where it is."""
        points = np.asarray(pixels, dtype=np.float64)
        triangle = self._mesh.find_simplex(points)
        to_weights = self._mesh.transform[triangle]
        weights = np.einsum(
            "...ij,...j->...i", to_weights[..., :2, :], points - to_weights[..., 2, :]
        )
        corners = self._flat[self._mesh.simplices[triangle]]
        last = corners[..., 2, :]
        moved = last + np.einsum(
            "...i,...ij->...j", weights, corners[..., :2, :] - last[..., None, :]
        )
        return np.where(triangle[..., None] >= 0, moved, points)

    def bend(self, pixel: ArrayLike) -> Points:
        """One point from the plane to the image; where triangles fold over, the first wins."""
        point = np.asarray(pixel, dtype=np.float64)
        for corners in self._mesh.simplices:
            spans = np.vstack([self._flat[corners].T, np.ones(3)])
            if abs(np.linalg.det(spans)) > 1e-9:
                weights = np.linalg.solve(spans, [*point, 1])
                if weights.min() > -1e-9:
                    return np.asarray(weights @ self._bent[corners], dtype=np.float64)
        return point


def flattened(section: Section, fractions: ArrayLike) -> Points:
    """The places on a section's flat plane that these places on its image show."""
    places = np.asarray(fractions, dtype=np.float64)
    if not (section.markers and section.size):
        return places
    size = np.array(section.size, dtype=np.float64)
    return Bending(section.markers, section.size).flatten(places * size) / size


def bent(section: Section, fraction: Points) -> Points:
    """The inverse of `flattened`, for one place."""
    if not (section.markers and section.size):
        return fraction
    size = np.array(section.size, dtype=np.float64)
    return Bending(section.markers, section.size).bend(fraction * size) / size
