"""The scattering model: a function on the sphere in each voxel (Wieczorek et al. 2016).

A ray along l, with gratings sensitive along t, sees scattering along u with the weight
(|l × u|·⟨u, t⟩)². That has degrees 0, 2 and 4 only, so 15 coefficients are exact.
"""

from functools import cache

import numpy as np
from dipy.reconst.shm import real_sh_tournier
from numpy.typing import NDArray

from teravox.darkfield.sphere import Vectors, spiral

DEGREES = np.repeat([0, 2, 4], [1, 5, 9])
COEFFICIENTS = len(DEGREES)
FUNK_RADON = np.repeat([1, -1 / 2, 3 / 8], [1, 5, 9]).astype(np.float32)
"""Legendre's polynomials at 0: the factors that give a function's means over great circles."""

_PROBES = spiral(2 * COEFFICIENTS)


def basis(directions: Vectors) -> NDArray[np.float64]:
    """The orthonormal real harmonics, as (direction, coefficient)."""
    x, y, z = directions.T
    polar, azimuth = np.arctan2(np.hypot(x, y), z), np.arctan2(y, x)
    return np.asarray(real_sh_tournier(4, polar, azimuth, legacy=False)[0])


def ray_weights(beam: Vectors, sensitivity: Vectors) -> NDArray[np.float64]:
    """What each coefficient adds to −ln(dark field) along a unit length of a ray."""
    weight = (1 - (beam @ _PROBES.T) ** 2) * (sensitivity @ _PROBES.T) ** 2
    return np.asarray(weight @ _expansion() / (4 * np.pi))


@cache
def _expansion() -> NDArray[np.float64]:
    """From values at the probes to coefficients; exact for a function that the basis spans."""
    return np.asarray(np.linalg.pinv(basis(_PROBES)).T)
