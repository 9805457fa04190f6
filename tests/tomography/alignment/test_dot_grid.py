import numpy as np
import pytest
import tifffile
from PIL import Image

from teravox.errors import InputError
from teravox.tomography.alignment.distortion import Distortion
from teravox.tomography.alignment.dot_grid import find_grid
from teravox.tomography.files.distortion import read_distortion

SHAPE = (240, 320)
BARREL = Distortion(centre_px=(171.0, 108.0), factors=(1, 0, -9e-7))
PINCUSHION = Distortion(centre_px=(150.0, 131.0), factors=(1, 0, 6e-7, 0, 8e-12))
NONE = Distortion(centre_px=(0, 0), factors=(1,))


def undistorted(distortion, rows, columns):
    down, across = rows * 1.0, columns * 1.0
    for _ in range(20):
        at = distortion.recorded(down, across)
        down, across = down + rows - at[0], across + columns - at[1]
    return down, across


def picture(distortion, pitch=14.0, turn=0.1, bright=False, warp=0.0):
    """Dots on a tilted target in uneven light, with noise, and with a few of them missing."""
    rows, columns = np.indices(SHAPE)
    y, x = undistorted(distortion, rows, columns)
    x = x + warp * np.sin(y / 15)
    place = (x + 1j * y) * np.exp(1j * turn) / (1 + 8e-5 * x - 5e-5 * y) / pitch
    node = np.round(place)
    dots = 1 / (1 + np.exp((abs(place - node) - 0.22) * pitch / 0.5))
    dots[(7 * node.real + 3 * node.imag) % 41 == 0] = 0
    light = 200 * np.exp(-((columns - 90) ** 2 + (rows - 60) ** 2) / 300**2)
    light *= 1 + 0.1 * np.cos(rows / 17)
    noise = np.random.default_rng(0).normal(0, 2, SHAPE)
    return np.clip(light * (0.2 + 0.8 * (dots if bright else 1 - dots)) + noise, 0, 255)


def saved(path, pixels):
    if path.suffix == ".tif":
        tifffile.imwrite(path, (pixels * 200).astype("u2"))
    else:
        Image.fromarray(pixels.astype("u1")).convert("RGB").save(path, quality=92)
    return str(path)


def largest_difference_px(one, other, shape):
    """After the best change of scale and position, which no picture of a grid can tell."""
    rows, columns = np.indices(shape)[:, ::8, ::8] * 1.0
    a, b = ((x + 1j * y).ravel() for y, x in (d.recorded(rows, columns) for d in (one, other)))
    a, b = a - a.mean(), b - b.mean()
    return abs(a * (np.vdot(a, b) / np.vdot(a, a)).real - b).max()


@pytest.mark.parametrize(
    ("truth", "name", "options"),
    [
        (BARREL, "grid.tif", {}),
        (PINCUSHION, "grid.png", {"bright": True, "pitch": 9.3, "turn": -0.6}),
        (BARREL, "grid.JPG", {"pitch": 23.0, "turn": 0.0}),
        (NONE, "grid.tif", {}),
    ],
)
def test_a_known_distortion_is_recovered_from_a_picture(tmp_path, truth, name, options):
    found = read_distortion(saved(tmp_path / name, picture(truth, **options)), SHAPE)
    assert largest_difference_px(found, truth, SHAPE) < 0.25
    assert truth is NONE or largest_difference_px(NONE, truth, SHAPE) > 2


@pytest.mark.parametrize(
    ("pixels", "message"),
    [
        (lambda: np.full(SHAPE, 9.0), "no regular grid"),
        (lambda: np.random.default_rng(0).uniform(0, 255, SHAPE), "no regular grid"),
        (lambda: picture(BARREL, warp=2), "px from a regular grid"),
        (lambda: np.where(np.arange(320) < 150, picture(BARREL), 100), "only a part"),
        (lambda: picture(BARREL)[:200], "320 × 200 pixels, but the frames have 320 × 240"),
    ],
)
def test_a_picture_that_shows_no_distortion_is_refused(tmp_path, pixels, message):
    with pytest.raises(InputError, match=f"grid.tif.*{message}.*scan.distortion"):
        read_distortion(saved(tmp_path / "grid.tif", pixels()), SHAPE)


@pytest.mark.parametrize(
    "content",
    [
        "xcenter = 171.0\nycenter = 108.0\nfactor0 = 1.0\nfactor1 = 0.0\nfactor2 = -9e-07\n",
        "Lens 2\r\nYCenter : 108\r\nXCenter : 171,0\r\nFactor0;1\r\nFactor1\t0\r\nFactor2 -9,0E-7",
        '{"xcenter": 171, "ycenter": 108, "list_fact": [1, 0, -9e-7]}',
    ],
)
def test_coefficients_are_read_and_follow_the_frames_as_they_are_turned(tmp_path, content):
    (path := tmp_path / "lens.txt").write_text(content, encoding="utf-16")
    assert read_distortion(str(path), SHAPE) == BARREL
    turned = read_distortion(str(path), SHAPE[::-1], bottom_row_first=True, transposed=True)
    assert turned.centre_px == (239 - 108, 171)


@pytest.mark.parametrize(
    ("factors", "message"),
    [
        ("factor0 = 1\nfactor1 = 0\nfactor2 = -1e-5", "not monotonic.*from 18. px"),
        ("factor0 = 1\nfactor2 = -1e-7", "has no factor1"),
        ("factor0 = 1\nfactor1 = nan", "line 4: factor1"),
        ("factor0 = 1\nfactor0 = 1", "line 4: factor0 is given twice"),
    ],
)
def test_unsound_coefficients_are_refused(tmp_path, factors, message):
    (path := tmp_path / "lens.txt").write_text(f"xcenter = 160\nycenter = 120\n{factors}")
    with pytest.raises(InputError, match=f"lens.txt.*{message}"):
        read_distortion(str(path), SHAPE)


def crookedness_px(grid, distortion):
    """The RMS distance of the dots from straight lines through their rows and columns."""
    points = np.transpose(undistorted(distortion, *grid.points_px.T[::-1]))
    lines = (points[index == each] for index in grid.nodes.T for each in np.unique(index))
    squares = [np.linalg.svd(p - p.mean(axis=0))[1][-1] ** 2 for p in lines if len(p) > 2]
    return np.sqrt(sum(squares) / points.size)


@pytest.mark.real_data
@pytest.mark.parametrize(("number", "limit_px"), [("02", 0.75), ("05", 0.05)])
def test_measured_grids_come_out_straight(real_data, number, limit_px):
    """The target of 02 is made of patches that are themselves a pixel out of line."""
    path = real_data / f"tomography/dot_target/dot_pattern_{number}.jpg"
    pixels = np.asarray(Image.open(path), np.float32)
    found, grid = read_distortion(str(path), pixels.shape), find_grid(pixels)
    assert crookedness_px(grid, found) < limit_px < crookedness_px(grid, NONE)
    if number == "05":
        theirs = read_distortion(str(path.with_name("coef_dot_05.txt")), pixels.shape)
        assert crookedness_px(grid, found) < 1.05 * crookedness_px(grid, theirs)
        assert largest_difference_px(found, theirs, pixels.shape) < 1
