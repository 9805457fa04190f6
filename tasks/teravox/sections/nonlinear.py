"""VisuAlign's nonlinear warp: a piecewise affine map between the image and the atlas plane."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import Delaunay

from teravox.sections.series import Marker, SerialSection
from teravox.sections.targets import Points

_FIXED_CORNERS = np.array([[-0.1, -0.1], [1.1, -0.1], [-0.1, 1.1], [1.1, 1.1]])


class NonlinearWarp:
    """A Delaunay mesh of markers, in pixels of the image size that the descriptor gives."""

    def __init__(self, markers: Sequence[Marker], size: tuple[int, int]) -> None:
        corners = np.tile(_FIXED_CORNERS * size, 2)
        pairs = np.vstack([corners, np.reshape(markers, (-1, 4))])
        self._on_plane, self._on_image = pairs[:, :2], pairs[:, 2:]
        self._mesh = Delaunay(self._on_image)

    def to_plane(self, pixels: ArrayLike) -> Points:
        """Map pixels from the image to the plane. Those beyond the fixed corners do not move."""
        points = np.asarray(pixels, dtype=np.float64)
        triangle = self._mesh.find_simplex(points)
        affine = self._mesh.transform[triangle]
        weights = np.einsum("...ij,...j->...i", affine[..., :2, :], points - affine[..., 2, :])
        corners = self._on_plane[self._mesh.simplices[triangle]]
        edges = corners[..., :2, :] - corners[..., 2:, :]
        moved = corners[..., 2, :] + np.einsum("...i,...ij->...j", weights, edges)
        return np.where(triangle[..., None] >= 0, moved, points)

    def to_image(self, pixel: ArrayLike) -> Points:
        """Map one pixel from the plane to the image; where triangles overlap, the first wins."""
        point = np.asarray(pixel, dtype=np.float64)
        for corners in self._mesh.simplices:
            spans = np.vstack([self._on_plane[corners].T, np.ones(3)])
            if abs(np.linalg.det(spans)) > 1e-9:
                weights = np.linalg.solve(spans, [*point, 1])
                if weights.min() > -1e-9:
                    return np.asarray(weights @ self._on_image[corners], dtype=np.float64)
        return point


def image_to_plane(section: SerialSection, fractions: ArrayLike) -> Points:
    """Map positions on a section's image to its atlas plane, both as fractions of the edges."""
    positions = np.asarray(fractions, dtype=np.float64)
    if not (section.markers and section.size):
        return positions
    size = np.array(section.size, dtype=np.float64)
    return NonlinearWarp(section.markers, section.size).to_plane(positions * size) / size


def plane_to_image(section: SerialSection, fraction: Points) -> Points:
    """Invert `image_to_plane` for one position."""
    if not (section.markers and section.size):
        return fraction
    size = np.array(section.size, dtype=np.float64)
    return NonlinearWarp(section.markers, section.size).to_image(fraction * size) / size
