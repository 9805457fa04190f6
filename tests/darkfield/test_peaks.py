import numpy as np
import pytest
from scipy.optimize import minimize

from teravox.darkfield.harmonics import FUNK_RADON, basis
from teravox.darkfield.peaks import DIRECTIONS, find_peaks, strength_histogram, typical_strength
from teravox.darkfield.sphere import mesh, perpendiculars, unit
from tests.darkfield.scans import angles_deg


def circle(axis):
    turn, (first, second) = np.linspace(0, np.pi, 12, endpoint=False)[:, None], perpendiculars(axis)
    return np.cos(turn) * first + np.sin(turn) * second


def fibre(axis):
    """The transform of scattering at right angles to an axis."""
    return (FUNK_RADON * basis(circle(axis)).mean(axis=0)).astype(np.float32)


def test_the_transform_is_the_mean_over_great_circles():
    axis = unit(np.array([0.3, -0.8, 0.5]))
    np.testing.assert_allclose(
        basis(axis[None])[0] * FUNK_RADON, basis(circle(axis)).mean(0), atol=1e-12
    )


def test_neighbours_lie_close_on_the_sphere_across_its_equator_too():
    axes, neighbours = mesh(DIRECTIONS)
    assert len(axes) == 750
    assert angles_deg(axes[neighbours], axes[:, None]).max() < 9
    assert min(len(set(near)) for near in neighbours.tolist()) >= 4


def test_a_single_fibre_is_found_far_finer_than_the_mesh():
    axes = np.concatenate([np.eye(3), unit(np.random.default_rng(0).normal(size=(200, 3)))])
    peaks = find_peaks(np.array([fibre(axis) for axis in axes])).astype(float)
    assert angles_deg(peaks[:, 0], axes).max() < 0.01
    assert not peaks[:, 1:].any()


@pytest.mark.parametrize(("angle_deg", "count"), [(45, 1), (70, 2), (90, 2)])
def test_crossing_fibres_part_with_the_stronger_first(angle_deg, count):
    first = unit(np.array([1.0, 2, 0.1]))
    second = (
        np.cos(np.radians(angle_deg)) * first + np.sin(np.radians(angle_deg)) * circle(first)[3]
    )
    (peaks,) = find_peaks((fibre(first) + 0.9 * fibre(second))[None])
    assert peaks.any(axis=1).sum() == count
    assert angles_deg(peaks[0], first) < angles_deg(peaks[0], second)


def test_peaks_are_where_an_optimiser_ends():
    functions = np.random.default_rng(1).normal(size=(8, 15)).astype(np.float32)
    for function, peaks in zip(functions, find_peaks(functions).astype(float), strict=True):
        for peak in peaks[peaks.any(axis=1)]:
            top = minimize(lambda u, c: -basis(unit(u)[None])[0] @ c, unit(peak), (function,)).x
            assert angles_deg(peak, unit(top)) < 0.1


def test_even_scattering_has_no_peak():
    assert not find_peaks(np.eye(1, 15, dtype=np.float32)).any()


def test_the_typical_strength_is_that_of_fibres_however_much_air_surrounds_them():
    strengths = np.repeat([0.0, 0.03, 0.5, 3.0], [10**5, 10**6, 2000, 2])
    assert typical_strength(strength_histogram(strengths)) == pytest.approx(0.5, rel=0.02)
