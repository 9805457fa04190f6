import numpy as np
import pytest
from scipy import ndimage

from teravox.tomography.reconstruction.cone import Fdk, Orbit, _back_project, with_source_side
from tests.tomography.exact import cone_chords, distances

ROWS, COLUMNS, SOURCE = 48, 64, 150.0
BALL = (12.0, -9.0, 1.5, 13.0, 1.0)
TURN = np.linspace(0, 2 * np.pi, 150, endpoint=False)


def fdk(lines, orbit, z=range(ROWS), y=None, views_at_once=1000):
    whole = range(orbit.width)
    summed = Fdk(orbit, (z, y or whole, whole), "ramp")
    for first in range(0, lines.shape[1], views_at_once):
        summed.add(lines[:, first : first + views_at_once], 0, first)
    return summed.slices


def scan(angles, centre=30.2, source=SOURCE, ball=BALL):
    lines = cone_chords([ball], angles, (ROWS, COLUMNS), source, centre, 22.5)
    return lines, Orbit(COLUMNS, centre, 22.5, source, angles)


@pytest.mark.parametrize(
    ("angles", "centre", "source"),
    [
        pytest.param(TURN, 30.2, SOURCE, id="full turn"),
        pytest.param(TURN, 12.3, SOURCE, id="offset axis"),
        pytest.param(np.radians(np.arange(30, 245, 1.5)), 31.5, SOURCE, id="short scan"),
        pytest.param(np.radians(np.arange(0, 180, 1.5)), 31.5, 1e4, id="narrow cone, half turn"),
    ],
)
def test_a_ball_has_its_value_and_place(angles, centre, source):
    lines, orbit = scan(angles, centre, source)
    image = fdk(lines, orbit)[24]
    apart = distances(orbit.width, BALL[:2])
    assert np.abs(image[apart < 10] - 1).max() < 0.02
    assert np.abs(image[(apart > 16) & (distances(orbit.width) < 28)]).mean() < 0.02


def test_a_ball_far_from_the_middle_plane_keeps_its_height():
    volume = fdk(*scan(TURN, ball=(16.0, 5.0, 14.5, 5.0, 1.0)))
    found = np.argwhere(volume > 0.5).mean(axis=0)
    assert found == pytest.approx([22.5 + 14.5, 31.5 + 5, 31.5 + 16], abs=0.15)


def test_the_kernel_is_bilinear_back_projection_weighted_by_the_magnification():
    random, source, axis_column, middle_row = np.random.default_rng(0), 50.0, 30.3, -20.6
    filtered = random.standard_normal((5, 60, 140), np.float32)
    angles, places = random.uniform(0, 7, 5), np.arange(-15.5, 16)
    z, y, x = np.meshgrid(np.arange(16, 48), places, places, indexing="ij")
    expected = np.zeros(z.shape)
    for view, cos, sin in zip(filtered, np.cos(angles), np.sin(angles), strict=True):
        zoom = source / (source + y * cos - x * sin)
        at = [axis_column + zoom * (x * cos + y * sin), middle_row + zoom * (z - middle_row) + 30]
        expected += zoom**2 * ndimage.map_coordinates(view, at, order=1) * (np.hypot(x, y) < 16)
    sums, turns = np.zeros((32, 32, 32), np.float32), np.c_[np.cos(angles), np.sin(angles)]
    place = (source, axis_column, middle_row, 16.0)
    _back_project(filtered, turns, place, (16, -30), places, places, sums)
    np.testing.assert_allclose(sums.transpose(2, 0, 1), expected, atol=1e-4)


def test_blocks_change_no_voxel():
    lines, orbit = scan(TURN)
    part = fdk(lines, orbit, range(19, 37), range(7, 30), views_at_once=11)
    np.testing.assert_array_equal(part, fdk(lines, orbit)[19:37, 7:30])


@pytest.mark.parametrize("source", [SOURCE, -SOURCE])
@pytest.mark.parametrize("angles", [TURN, TURN[:95]])
def test_the_data_tell_the_side_of_the_source(source, angles):
    lines, _ = scan(angles, source=source)
    assumed = Orbit(COLUMNS, 30.2, 22.5, SOURCE, angles)
    assert with_source_side(assumed, lines[22]).source_px == source
