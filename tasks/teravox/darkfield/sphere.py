"""Sets of directions. Scattering is the same along u and −u, so each stands for both."""

from functools import cache

import numpy as np
from numpy.polynomial import Legendre
from numpy.typing import NDArray
from scipy.spatial import ConvexHull

from teravox.arrays import Float64
from teravox.errors import InputError

Vectors = Float64
"""x, y and z along the last axis."""

_DESIGN_ATTEMPTS = 5
_DESIGN_STEPS = 150


def unit(vectors: Vectors) -> Vectors:
    return np.asarray(vectors / np.linalg.norm(vectors, axis=-1, keepdims=True))


def dot(first: Vectors, second: Vectors) -> Float64:
    return np.asarray(np.einsum("...i,...i->...", first, second))


def perpendiculars(axes: Vectors) -> tuple[Vectors, Vectors]:
    """Find two unit vectors that make a right-handed frame with each unit axis."""
    first = unit(np.cross(np.eye(3)[np.abs(axes).argmin(axis=-1)], axes))
    return first, np.cross(axes, first)


def fibonacci_hemisphere(count: int) -> Vectors:
    """Spread directions evenly over the upper hemisphere, by the golden angle."""
    z = (np.arange(count) + 0.5) / count
    azimuth = np.pi * (3 - np.sqrt(5)) * np.arange(count)
    radius = np.sqrt(1 - z**2)
    return np.stack([radius * np.cos(azimuth), radius * np.sin(azimuth), z], axis=-1)


@cache
def mesh(directions: int) -> tuple[Vectors, NDArray[np.int32]]:
    """Sample half of so many directions, with each one's Delaunay neighbours.

    A short list of neighbours is filled up by repeating them.
    """
    axes = fibonacci_hemisphere(directions // 2)
    triangles = ConvexHull(np.concatenate([axes, -axes])).simplices % len(axes)
    neighbours: list[set[int]] = [set() for _ in axes]
    for triangle in triangles.tolist():
        for corner in triangle:
            neighbours[corner].update(set(triangle) - {corner})
    most = max(map(len, neighbours))
    return axes, np.array([np.resize(sorted(near), most) for near in neighbours], np.int32)


def design_axes(strength: int, points: int | None = None) -> Vectors:
    """Find a spherical design (Hardin and Sloane 1996), and return one of each opposite pair.

    The mean over the points of any polynomial up to degree `strength` is its mean over the sphere.
    With no count of points, the search begins where there are as many unknowns as conditions.
    """
    if points and points % 2:
        raise InputError(f"A design's points are opposite pairs. Give an even count, not {points}.")
    conditions = sum(2 * degree + 1 for degree in range(2, strength + 1, 2))
    fewest = (conditions + 4) // 2  # two angles an axis, less three for a rotation
    counts = [points // 2] if points else range(fewest, fewest + 6)
    for count in counts:
        if (axes := _find_design(strength, count)) is not None:
            return axes
    raise InputError(
        f"No design of strength {strength} with {2 * count} points was found. "
        f"Try {2 * max(count, fewest) + 2} or more."
    )


def _find_design(strength: int, count: int) -> Vectors | None:
    """Run damped Gauss-Newton steps from perturbed Fibonacci points."""
    # Odd degrees cancel in pairs. The even ones all vanish if this kernel's sum does everywhere.
    zonal = Legendre([(2 * n + 1) * (n > 0 and n % 2 == 0) for n in range(strength + 1)]) / count
    samples, random = fibonacci_hemisphere((strength + 1) ** 2), np.random.default_rng(0)
    for _ in range(_DESIGN_ATTEMPTS):
        axes = unit(
            fibonacci_hemisphere(count) + random.normal(0, 0.2 / np.sqrt(count), (count, 3))
        )
        for _ in range(_DESIGN_STEPS):
            cosines = samples @ axes.T
            errors = zonal(cosines).sum(axis=1)
            if np.abs(errors).max() < 1e-12:
                return np.where(axes[:, 2:] < 0, -axes, axes)
            tangents = samples[:, None] - cosines[..., None] * axes
            jacobian = (zonal.deriv()(cosines)[..., None] * tangents).reshape(len(samples), -1)
            damping = (1e-8 + 10 * np.linalg.norm(errors)) * np.eye(axes.size)
            step = np.linalg.solve(jacobian.T @ jacobian + damping, jacobian.T @ errors)
            axes = unit(axes - step.reshape(-1, 3))
    return None
