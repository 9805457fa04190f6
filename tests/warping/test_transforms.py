import numpy as np
import pytest
from scipy.ndimage import map_coordinates

from teravox import storage
from teravox.errors import InputError
from teravox.volumes import VoxelGrid
from teravox.warping.files import load_transform, save_transform
from teravox.warping.transforms import (
    Affine,
    BSpline,
    Sum,
    Transform,
    displacement_field,
    voxel_indices,
)
from tests.warping.support import tumbled

GRID = VoxelGrid(shape=(20, 24, 28), voxel_size_um=(100, 100, 100))
POINTS = np.random.default_rng(0).uniform(0.2, 1.7, (5, 40, 3))


def chain():
    bent = tumbled(GRID, GRID, bend_mm=0.06)
    return bent.then(Sum(tumbled(GRID, GRID, 3, 0.7), Transform((Affine(np.eye(3) * 0.9),))))


@pytest.mark.parametrize("order", [1, 2, 3])
def test_a_spline_is_the_one_that_scipy_evaluates(order):
    coefficients = np.random.default_rng(order).normal(size=(9, 10, 11, 3))
    knots = Affine(np.eye(3) * 0.4, np.full(3, -0.6))
    at = np.moveaxis((POINTS + 0.6)[..., ::-1] / 0.4, -1, 0)
    moved = [
        map_coordinates(coefficients[..., c], at, order=order, prefilter=False) for c in range(3)
    ]
    expected = POINTS + np.stack(moved, axis=-1)
    np.testing.assert_allclose(BSpline(coefficients, knots, order)(POINTS), expected, atol=1e-12)


def test_the_jacobian_is_the_derivative():
    transform = chain()
    slopes = [
        (transform(POINTS + step) - transform(POINTS - step)) / 2e-6 for step in np.eye(3) * 1e-6
    ]
    np.testing.assert_allclose(transform.jacobian(POINTS), np.stack(slopes, axis=-1), atol=1e-6)


def test_a_point_mapped_there_and_back_stays():
    transform = chain()
    np.testing.assert_allclose(transform.inverse_points(transform(POINTS)), POINTS, atol=1e-6)


def test_the_inverse_as_a_field_is_good_to_a_fiftieth_of_its_spacing():
    transform = tumbled(GRID, GRID, bend_mm=0.06)
    back = transform.inverse(GRID, spacing_um=100)
    np.testing.assert_allclose(transform(back(POINTS)), POINTS, atol=0.002)


def test_a_displacement_field_passes_through_its_samples():
    moved, knots = np.random.default_rng(0).normal(size=(4, 5, 6, 3)), Affine(np.diag([1.0, 2, 3]))
    points = knots(voxel_indices((4, 5, 6)))
    np.testing.assert_allclose(displacement_field(moved, knots)(points), points + moved, atol=1e-6)


def test_a_saved_transform_comes_back_the_same_unless_its_format_is_newer(tmp_path):
    url = f"{tmp_path}/transform.npz"
    save_transform(url, chain())
    np.testing.assert_array_equal(load_transform(url)(POINTS), chain()(POINTS))
    storage.write_npz(url, **storage.read_npz(url) | {"format_version": 2})
    with pytest.raises(InputError, match="version 2"):
        load_transform(url)
