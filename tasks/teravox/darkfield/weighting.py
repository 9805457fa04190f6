"""Each view's weights on a voxel's channels, as a few sums that are projected like one volume."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander
from numpy.typing import NDArray

from teravox.arrays import Float32, Float64
from teravox.darkfield.geometry import ProjectionGeometry
from teravox.darkfield.harmonics import ray_weights
from teravox.darkfield.poses import Poses
from teravox.darkfield.sphere import dot, unit

SCALES = np.repeat([1, 0.468, 1 / 14], [1, 5, 9]) ** -0.25
"""A preconditioner, from how strongly even poses see degrees 0, 2 and 4.

Without it, degree 4, which separates crossing fibres, has hardly begun to converge after 20
iterations. With a higher power than a quarter, noise grows faster than it does.
"""

_NODES = chebpts1(6)
_TOLERANCE = 2e-3
"""A term weaker than this share of a view's first is dropped."""


@dataclass(frozen=True)
class Weighting:
    """A view is the sum over its terms of gain(pixel) × projection(mixture · channels)."""

    views: NDArray[np.intp]
    """The view of each term."""
    mixtures: Float64 | None = None
    """(term, channel); absent for a volume of one channel."""
    gains: Float64 | None = None
    """(term, node, node) on a Chebyshev grid over the detector; absent: 1 everywhere."""

    def gain(self, term: int, detector: tuple[int, int]) -> Float32 | np.float32:
        if self.gains is None:
            return np.float32(1)
        down, across = (_interpolation(size) for size in detector)
        return np.asarray(down @ self.gains[term] @ across.T, np.float32)


def absorption_weighting(poses: Poses) -> Weighting:
    return Weighting(np.arange(len(poses)))


def scattering_weighting(poses: Poses, geometry: ProjectionGeometry) -> Weighting:
    """Compute the weights for channels that, times `SCALES`, are the coefficients.

    In a cone each ray has weights of its own. They change slowly over the detector, so their
    singular vectors give three terms for a narrow cone, and six for a wide one.
    """
    if not geometry.divergence:
        weights = ray_weights(poses.beam, poses.sensitivity)
        return Weighting(np.arange(len(poses)), weights * SCALES)
    edges = np.array([(0, 0), np.subtract(geometry.detector, 1)]) - geometry.centre_px
    down, across = (np.interp(_NODES, [-1, 1], ends) for ends in edges.T)
    beam, column_axis, row_axis, sensitivity = poses.vectors.transpose(1, 0, 2)[:, :, None, None]
    pixels = down[:, None, None] * row_axis + across[:, None] * column_axis
    rays = unit(beam + geometry.divergence * pixels)
    weights = ray_weights(rays, unit(sensitivity - dot(sensitivity, rays)[..., None] * rays))
    by_node = (weights * SCALES).reshape(len(poses), len(_NODES) ** 2, -1)
    gains, values, mixtures = np.linalg.svd(by_node, full_matrices=False)
    views, terms = np.nonzero(values > _TOLERANCE * values[:, :1])
    return Weighting(
        views,
        mixtures[views, terms] * values[views, terms, None],
        gains[views, :, terms].reshape(-1, len(_NODES), len(_NODES)),
    )


@cache
def _interpolation(pixels: int) -> Float64:
    """Build the matrix from values at the Chebyshev nodes to values at each pixel."""
    degree = len(_NODES) - 1
    at_pixels = chebvander(np.linspace(-1, 1, pixels), degree)
    return np.asarray(at_pixels @ np.linalg.inv(chebvander(_NODES, degree)))
