"""The scattering model: a function on the sphere in each voxel (Wieczorek et al. 2016).

A ray along l, with gratings sensitive along t, sees scattering along u with the weight
(|l × u|·⟨u, t⟩)². That has degrees 0, 2 and 4 only, so 15 coefficients are exact.
"""

from functools import cache

import numpy as np
from dipy.reconst.shm import real_sh_tournier

from teravox.arrays import Float64
from teravox.darkfield.sphere import Vectors, fibonacci_hemisphere

DEGREES = np.repeat([0, 2, 4], [1, 5, 9])
COEFFICIENTS = len(DEGREES)
FUNK_RADON = np.repeat([1, -1 / 2, 3 / 8], [1, 5, 9]).astype(np.float32)
"""Legendre's polynomials at 0: the factors that give a function's means over great circles."""

_SAMPLES = fibonacci_hemisphere(2 * COEFFICIENTS)


def basis(directions: Vectors) -> Float64:
    """Evaluate the orthonormal real spherical harmonics, as (direction, coefficient)."""
    x, y, z = directions.T
    polar, azimuth = np.arctan2(np.hypot(x, y), z), np.arctan2(y, x)
    return np.asarray(real_sh_tournier(4, polar, azimuth, legacy=False)[0])


def ray_weights(beam: Vectors, sensitivity: Vectors) -> Float64:
    """Compute what each coefficient adds to −ln(dark field) per unit length of a ray."""
    weight = (1 - (beam @ _SAMPLES.T) ** 2) * (sensitivity @ _SAMPLES.T) ** 2
    return np.asarray(weight @ _expansion() / (4 * np.pi))


@cache
def _expansion() -> Float64:
    """Build the matrix from sampled values to coefficients, exact within the basis's span."""
    return np.asarray(np.linalg.pinv(basis(_SAMPLES)).T)
