import numpy as np
import pytest
from scipy.integrate import lebedev_rule
from scipy.sparse.linalg import cg

from teravox.darkfield import lsqr
from teravox.darkfield.harmonics import basis
from teravox.darkfield.phantom import rays_of_view
from teravox.darkfield.poses import Poses
from teravox.darkfield.projector import Projector
from teravox.darkfield.weighting import SCALES, absorption_weighting, scattering_weighting
from tests.darkfield.scans import geometry_of, random_poses

BEAMS = pytest.mark.parametrize("distance", [None, 90], ids=["parallel", "cone"])
# Along each axis, and exactly between two and three of them.
ALIGNED = [np.roll(np.eye(3), n, axis=0)[[0, 1, 2, 2]] for n in range(3)]
DIAGONAL = np.array([[1, 1, 1], [1, -1, 0], [1, 1, -2], [1, -1, 0]]) / np.sqrt([[3], [2], [6], [2]])
POSES = Poses(np.concatenate([random_poses(40).vectors, ALIGNED, [DIAGONAL]]))


def projector_of(distance, shape=(13, 18, 21), detector=(17, 24)):
    geometry = geometry_of(shape, detector, distance)
    return Projector(geometry, POSES, scattering_weighting(POSES, geometry))


def noise(*shape):
    values = np.random.default_rng(shape).standard_normal(shape, np.float32)
    return values - values.mean()


def adjoint(projector, images, depth=13, first_z=0):
    slab = np.zeros((15, depth, 18, 21), np.float32)
    projector.add_adjoint(images, slab, first_z)
    return slab


@BEAMS
def test_the_adjoint_passes_a_zero_mean_dot_test(distance):
    projector, volume, images = projector_of(distance), noise(15, 13, 18, 21), noise(44, 17, 24)
    on_detector = np.sum(projector.forward(volume) * images, dtype=float)
    in_volume = np.sum(volume * adjoint(projector, images), dtype=float)
    assert on_detector == pytest.approx(in_volume, rel=1e-5)


@BEAMS
def test_a_gaussian_projects_as_the_papers_formula_says(distance):
    centre, sigma, coefficients = np.array([5, -3, 2]), 3.5, noise(15) + 3 * np.eye(15)[0]
    shape, detector = (32, 36, 40), (30, 34)
    places = np.moveaxis(np.indices(shape)[::-1], 0, -1) - (np.array(shape[::-1]) - 1) / 2
    blob = np.exp(-((places - centre) ** 2).sum(axis=-1) / (2 * sigma**2))
    volume = ((coefficients / SCALES)[:, None, None, None] * blob).astype(np.float32)
    projector = projector_of(distance, shape, detector)
    absorbed = Projector(projector.geometry, POSES, absorption_weighting(POSES)).forward(
        blob[None].astype(np.float32)
    )
    u, areas = lebedev_rule(9)
    scattering = areas * (basis(u.T) @ coefficients) / (4 * np.pi)
    for pose, dark, plain in zip(POSES.vectors, projector.forward(volume), absorbed, strict=True):
        points, rays, across = rays_of_view(pose, detector, distance)
        miss = np.linalg.norm(np.cross(points - centre, rays), axis=-1)
        integral = np.sqrt(2 * np.pi) * sigma * np.exp(-(miss**2) / (2 * sigma**2))
        expected = integral * (((1 - (rays @ u) ** 2) * (across @ u) ** 2) @ scattering)
        assert np.abs(plain - integral).max() < 0.025 * integral.max()
        assert np.abs(dark - expected).max() < 0.025 * np.abs(expected).max()


@BEAMS
def test_slabs_add_up_to_the_whole(distance):
    projector, volume, images = projector_of(distance), noise(15, 13, 18, 21), noise(44, 17, 24)
    cuts = [(0, 1), (1, 9), (9, 13)]
    forward = sum(projector.forward(volume[:, a:b], a) for a, b in cuts)
    np.testing.assert_allclose(forward, projector.forward(volume), atol=1e-5)
    back = np.concatenate([adjoint(projector, images, b - a, a) for a, b in cuts], axis=1)
    np.testing.assert_allclose(back, adjoint(projector, images), atol=1e-5)


@BEAMS
def test_strips_and_batches_change_only_rounding_and_threads_no_bit(monkeypatch, distance):
    projector, volume = projector_of(distance), noise(15, 13, 18, 21)
    whole = adjoint(projector, projector.forward(volume))
    monkeypatch.setattr("teravox.darkfield.projector._STRIP_VOXELS", 100)
    monkeypatch.setattr("teravox.darkfield.projector.BATCH", 5)
    alone = adjoint(projector, projector.forward(volume))
    np.testing.assert_allclose(alone, whole, atol=1e-5)
    monkeypatch.setenv("TERAVOX_THREADS", "3")
    assert np.array_equal(adjoint(projector, projector.forward(volume)), alone)


def iterate(matrix, data, iterations):
    vectors = [np.zeros(matrix.shape[1]), data]
    for half in range(2 * iterations):
        factor, before = lsqr.recurrence([np.linalg.norm(v) for v in vectors[1:]])
        vectors.append(
            factor * (matrix if half % 2 else matrix.T) @ vectors[-1] + before * vectors[-2]
        )
    return [np.linalg.norm(vector) for vector in vectors[1:]], np.array(vectors[2::2])


@pytest.mark.parametrize("regularisation", [0, 0.2])
def test_the_iterates_are_those_of_conjugate_gradients(regularisation):
    matrix, data = noise(60, 40).astype(float), noise(60).astype(float)
    matrix[:, 0] *= 10  # so that six iterations find the largest singular value
    norms, directions = iterate(matrix, data, 6)
    solution = lsqr.solve(norms, regularisation)
    normal = matrix.T @ matrix + (regularisation * np.linalg.norm(matrix, 2)) ** 2 * np.eye(40)
    expected = cg(normal, matrix.T @ data, maxiter=6, rtol=0)[0]
    np.testing.assert_allclose(solution.weights @ directions, expected, atol=1e-6)
    residual = np.linalg.norm(matrix @ expected - data) / np.linalg.norm(data)
    assert solution.residual == pytest.approx(residual, rel=1e-5)
