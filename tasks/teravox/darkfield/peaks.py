"""Fibre directions: the maxima of the Funk-Radon transform of the scattering function."""

from functools import cache

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter

from teravox.arrays import Float32, Float64
from teravox.darkfield.harmonics import DEGREES, FUNK_RADON, basis
from teravox.darkfield.partition import halo_voxels
from teravox.darkfield.sphere import Vectors, fibonacci_hemisphere, mesh
from teravox.jit import kernel

Triple = tuple[float, float, float]

DIRECTIONS = 1500
PEAKS = 3
RELATIVE_HEIGHT = 0.5
"""A lower peak than this share of the voxel's highest is taken for ringing or noise."""
MIN_SEPARATION_COSINE = float(np.cos(np.radians(25)))

_STRENGTH_EDGES = np.geomspace(1e-9, 1e7, 2001)
_BLOCK = 256
_DIFFERENCE_RAD = 1e-3
_MAX_STEP_RAD = 0.1


def orientation_function(scattering: Float32, smoothing_voxels: float) -> Float32:
    """Apply the Funk-Radon transform to (coefficient, z, y, x), and smooth it in space."""
    radius = halo_voxels(smoothing_voxels)
    smooth = gaussian_filter(scattering, smoothing_voxels, radius=radius, axes=(1, 2, 3))
    smooth *= FUNK_RADON[:, None, None, None]
    return np.asarray(smooth)


def find_peaks(coefficients: Float32) -> Float32:
    """Find the peaks (voxel, peak, xyz) of (voxel, coefficient), strongest first.

    A vector's length is the peak's height above the function's minimum; an absent one is zero.
    """
    axes, neighbours = mesh(DIRECTIONS)
    to_samples, to_quartic = _matrices()
    peaks = np.zeros((len(coefficients), PEAKS, 3), np.float32)
    for first in range(0, len(peaks), _BLOCK):
        block = slice(first, first + _BLOCK)
        samples, quartics = coefficients[block] @ to_samples, coefficients[block] @ to_quartic
        _find_maxima(samples, quartics, axes, neighbours, peaks[block])
    return peaks


def strength_histogram(strengths: Float32) -> NDArray[np.int64]:
    return np.histogram(strengths, _STRENGTH_EDGES)[0]


def typical_strength(histogram: NDArray[np.int64]) -> float:
    """Find the median strength, weighted by its cube so that the amount of air does not matter."""
    strengths = np.sqrt(_STRENGTH_EDGES[1:] * _STRENGTH_EDGES[:-1])
    cumulative = np.cumsum(histogram * strengths**3)
    return float(strengths[np.searchsorted(cumulative, cumulative[-1] / 2)])


def direction_colours(peak: Float32, full_strength: float) -> NDArray[np.uint8]:
    """Colour a peak (xyz, …) in red, green and blue, as bright as it is strong."""
    scale = np.maximum(np.linalg.norm(peak, axis=0), full_strength)
    return np.asarray(np.rint(255 * np.abs(peak) / scale), np.uint8)


@cache
def _matrices() -> tuple[Float32, Float64]:
    """Build the maps from coefficients to the zero-mean function: sampled, and as a quartic."""
    factors = DEGREES > 0
    directions = fibonacci_hemisphere(60)
    monomials = [[_quartic(one, (x, y, z)) for one in np.eye(15)] for x, y, z in directions]
    to_quartic = np.linalg.pinv(monomials) @ (basis(directions) * factors)
    return (basis(mesh(DIRECTIONS)[0]) * factors).T.astype(np.float32), to_quartic.T


@kernel(fastmath=True)
def _quartic(c: Float64, point: Triple) -> float:
    """Evaluate a homogeneous quartic in a point's direction; these span degrees 0, 2 and 4."""
    x, y, z = point
    value = (c[0] * x + c[1] * y + c[2] * z) * x + (c[3] * y + c[4] * z) * y + c[5] * z * z
    value = (value * x + ((c[6] * y + c[7] * z) * y + c[8] * z * z) * y + c[9] * z * z * z) * x
    value += (((c[10] * y + c[11] * z) * y + c[12] * z * z) * y + c[13] * z * z * z) * y
    return float((value + c[14] * z * z * z * z) / (x * x + y * y + z * z) ** 2)


@kernel(fastmath=True)
def _tangent_step(point: Triple, a: float, b: float) -> Triple:
    """Step in the sphere's tangent plane at a point (basis of Duff et al. 2017)."""
    x, y, z = point
    sign = 1.0 if z >= 0 else -1.0
    k = -1 / (sign + z)
    return (
        x + a * (1 + sign * x * x * k) + b * x * y * k,
        y + a * sign * x * y * k + b * (sign + y * y * k),
        z - a * sign * x - b * y,
    )


@kernel(fastmath=True)
def _newton_maximum(c: Float64, point: Triple) -> Triple:
    """Refine a sampled direction to the nearby maximum by Newton's method."""
    h = _DIFFERENCE_RAD
    for _ in range(8):
        here = _quartic(c, point)
        east, west = (
            _quartic(c, _tangent_step(point, h, 0.0)),
            _quartic(c, _tangent_step(point, -h, 0.0)),
        )
        north, south = (
            _quartic(c, _tangent_step(point, 0.0, h)),
            _quartic(c, _tangent_step(point, 0.0, -h)),
        )
        aa, bb = east + west - 2 * here, north + south - 2 * here
        ab = _quartic(c, _tangent_step(point, h, h)) - east - north + here
        determinant = aa * bb - ab * ab
        if aa >= 0 or determinant <= 0:
            break
        a = h / 2 * (ab * (north - south) - bb * (east - west)) / determinant
        b = h / 2 * (ab * (east - west) - aa * (north - south)) / determinant
        step = np.sqrt(a * a + b * b)
        shorten = _MAX_STEP_RAD / max(step, _MAX_STEP_RAD)
        x, y, z = _tangent_step(point, a * shorten, b * shorten)
        length = np.sqrt(x * x + y * y + z * z)
        point = (x / length, y / length, z / length)
        if step < h:
            break
    return point


@kernel()
def _find_maxima(
    samples: Float32,
    quartics: Float64,
    axes: Vectors,
    neighbours: NDArray[np.int32],
    peaks: Float32,
) -> None:
    found = np.empty((len(axes), 4))
    for voxel in range(len(samples)):
        values, count = samples[voxel], 0
        low = high = values[0]
        for value in values:
            low, high = min(low, value), max(high, value)
        floor = low + RELATIVE_HEIGHT * (high - low)
        for n in range(len(axes)):
            if values[n] <= floor:
                continue
            for k in range(neighbours.shape[1]):
                if values[neighbours[n, k]] > values[n]:
                    break
            else:
                top = _newton_maximum(quartics[voxel], (axes[n, 0], axes[n, 1], axes[n, 2]))
                found[count, 0], found[count, 1], found[count, 2] = top
                found[count, 3] = _quartic(quartics[voxel], top) - low
                count += 1
        _suppress_non_maxima(found[:count], peaks[voxel])


@kernel()
def _suppress_non_maxima(found: Float64, peaks: Float32) -> None:
    """Take the highest of (x, y, z, height) in turn, each ruling out those close to it."""
    for peak in range(min(PEAKS, len(found))):
        x, y, z, height = found[np.argmax(found[:, 3])]
        if height <= 0:
            return
        peaks[peak, 0], peaks[peak, 1], peaks[peak, 2] = x * height, y * height, z * height
        for other in found:
            if abs(x * other[0] + y * other[1] + z * other[2]) > MIN_SEPARATION_COSINE:
                other[3] = 0
