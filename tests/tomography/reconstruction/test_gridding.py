import numpy as np
import pytest

from teravox.errors import InputError
from teravox.tomography import reconstruct
from teravox.tomography.reconstruction import filtering
from teravox.tomography.reconstruction.gridding import FieldOfView, Gridder
from teravox.tomography.reconstruction.gridrec import Gridrec
from tests.tomography.exact import disc_sinogram, distances, half_turn

AT = (14, -9)


def slice_of(sinogram, angles, centre=None):
    return reconstruct(sinogram[None], angles, centre)[0]


def slice_by(gridder, sinogram):
    image = np.full((len(gridder.fov.y), len(gridder.fov.x)), np.nan, np.float32)
    gridder.in_bands(sinogram, lambda row, band: np.copyto(image[row : row + len(band)], band))
    return image


def assert_is_the_disc(image, radius, at):
    apart = distances(len(image), at)
    assert image[apart < radius - 3].mean() == pytest.approx(1, abs=0.003)
    assert np.abs(image[apart < radius - 3] - 1).max() < 0.05
    assert image[apart > radius + 3].mean() == pytest.approx(0, abs=0.002)
    near = np.where(apart < radius + 3, image, 0)
    found = np.indices(image.shape).reshape(2, -1) @ near.ravel() / near.sum()
    assert found[::-1] - (len(image) - 1) / 2 == pytest.approx(at, abs=0.03)


@pytest.mark.parametrize(("width", "centre"), [(7, 3), (24, 11.5), (25, 13.3), (51, 20.8)])
def test_gridding_is_the_sum_of_filtered_waves_even_for_noise(width, centre):
    random = np.random.default_rng(width)
    angles = np.append(random.uniform(-1, 2, 36), [0, np.pi / 2])
    sinogram = np.pad(random.standard_normal((len(angles), width - 4)), ((0, 0), (2, 2)))
    length = FieldOfView.whole(width, centre).length
    spectra = np.fft.fft(sinogram, length) * filtering.view_weights(angles)[:, None]
    spectra *= filtering.ramp(length, "ramp")[
        np.abs(np.fft.fftfreq(length, 1 / length)).round().astype(int)
    ]
    y, x = np.indices((width, width)) - (width - 1) / 2
    expected = np.zeros((width, width))
    for spectrum, angle in zip(spectra, angles, strict=True):
        column = centre + x * np.cos(angle) + y * np.sin(angle)
        waves = np.exp(2j * np.pi * column[..., None] * np.fft.fftfreq(length))
        expected += (waves @ spectrum).real / length
    error = slice_of(sinogram, angles, centre) - expected
    assert np.linalg.norm(error) < 2e-3 * np.linalg.norm(expected)


@pytest.mark.parametrize("width", [97, 100, 105, 128])
@pytest.mark.parametrize("offset", [0, 3.3])
def test_a_disc_has_its_true_value_and_place(width, offset):
    angles, centre = half_turn(200), (width - 1) / 2 + offset
    sinogram = disc_sinogram(width, angles, 22, AT, centre)
    image = slice_of(sinogram, angles, centre if offset else None)
    assert (image.shape, image.dtype) == ((width, width), np.float32)
    assert_is_the_disc(image, 22, AT)


@pytest.mark.parametrize("width", [97, 100, 128])
def test_gridrec_has_the_same_units_and_orientation(width):
    pytest.importorskip("tomopy", reason="tomopy is optional, and comes from conda")
    angles = half_turn(200)
    gridrec = Gridrec(FieldOfView.whole(width, 47.2), angles)
    assert_is_the_disc(slice_by(gridrec, disc_sinogram(width, angles, 22, AT, 47.2)), 22, AT)


EVEN = half_turn(180)
ANGLES = {
    "descending": EVEN[::-1],
    "from 16,740 degrees": EVEN + np.radians(16740),
    "interlaced": np.concatenate([EVEN[start::4] + start * np.pi for start in range(4)]),
    "both ends": np.append(EVEN, np.pi),
    "a full turn and its end": np.linspace(0, 2 * np.pi, 361),
    "three quarters of a turn": np.arange(270) * np.pi / 180,
    "some views thrice": np.concatenate([EVEN, EVEN[20:70], EVEN[20:70]]),
}


@pytest.mark.parametrize("angles", ANGLES.values(), ids=ANGLES)
def test_the_same_views_give_the_same_slice(angles):
    expected = slice_of(disc_sinogram(96, EVEN, 20, AT), EVEN)
    found = slice_of(disc_sinogram(96, angles, 20, AT), angles)
    np.testing.assert_allclose(found, expected, atol=2e-3)


def test_uneven_views_are_weighted_by_their_gaps():
    angles = np.concatenate([half_turn(900)[:300], half_turn(180)[60:]])
    assert_is_the_disc(slice_of(disc_sinogram(96, angles, 20, AT), angles), 20, AT)


@pytest.mark.parametrize("centre", [18.4, 80.0])
def test_a_full_turn_about_an_offset_axis_sees_both_sides(centre):
    angles = np.linspace(0, 2 * np.pi, 401, endpoint=False)
    image = slice_of(disc_sinogram(96, angles, 26, AT, centre), angles, centre)
    assert_is_the_disc(image, 26, AT)


@pytest.mark.parametrize("radius", [51, 56, 75, 150])
def test_a_sample_wider_than_the_field_leaves_no_bright_rim(radius):
    image, apart = slice_of(disc_sinogram(100, EVEN, radius, (3, 2)), EVEN), distances(100)
    middle, rim = image[apart < 20].mean(), image[(apart > 44) & (apart < 47)].mean()
    assert rim == pytest.approx(middle, rel=0.05)
    assert middle == pytest.approx(1, abs=0.02 if radius < 100 else 0.2)


def test_a_tube_that_grazes_the_edge_hardly_changes_what_it_holds():
    tube = disc_sinogram(200, EVEN, 98, (3, 0)) - disc_sinogram(200, EVEN, 94, (3, 0))
    assert abs(slice_of(tube, EVEN)[distances(200) < 60].mean()) < 0.01


def test_crops_and_threads_change_no_pixel(monkeypatch):
    sinogram = disc_sinogram(100, EVEN, 20, AT)
    whole = slice_of(sinogram, EVEN)
    monkeypatch.setenv("TERAVOX_THREADS", "3")
    np.testing.assert_array_equal(slice_of(sinogram, EVEN), whole)
    part = slice_by(Gridder(FieldOfView(100, 49.5, range(13, 80), range(60, 65)), EVEN), sinogram)
    np.testing.assert_allclose(part, whole[13:80, 60:65], atol=1e-5)


def test_windows_quieten_noise_in_their_order_and_keep_the_value():
    noise = np.random.default_rng(0).standard_normal((180, 96)).astype(np.float32)
    sinogram, inside = disc_sinogram(96, EVEN, 40) + noise, distances(96) < 35
    windows = ("ramp", "shepp-logan", "cosine", "hann")
    values = [slice_by(Gridder(FieldOfView.whole(96), EVEN, w), sinogram)[inside] for w in windows]
    assert np.all(np.diff(np.std(values, axis=1)) < 0)
    np.testing.assert_allclose(np.mean(values, axis=1), 1, atol=0.005)


@pytest.mark.parametrize(
    ("sinograms", "angles", "centre", "cause"),
    [
        (np.ones((180, 9)), EVEN, None, "one sinogram is"),
        (np.ones((1, 9, 180)), EVEN, None, "9 views"),
        (np.ones((1, 180, 9)), EVEN, 12, "not on the detector"),
        (np.ones((1, 180, 9)), EVEN, np.nan, "not on the detector"),
        (np.full((1, 180, 9), np.inf), EVEN, None, "infinity"),
    ],
)
def test_bad_arguments_are_refused_with_the_cause(sinograms, angles, centre, cause):
    with pytest.raises(InputError, match=cause):
        reconstruct(sinograms, angles, centre)
