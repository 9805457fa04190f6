import numpy as np
import pytest
import tifffile
from scipy import ndimage, special

from teravox.tomography.phase import retrieval as phase
from teravox.tomography.phase.filtering import Tiling
from teravox.tomography.phase.retrieval import Beam, line_integrals
from teravox.tomography.settings import PhaseSettings


def squared_frequencies(shape):
    return np.fft.fftfreq(shape[0])[:, None] ** 2 + np.fft.fftfreq(shape[1]) ** 2


def propagated(lag, attenuation, beam):
    """The intensity behind an object by the full Fresnel integral, in SI units."""
    wavelength, pixel = 12.39842e-10 / beam.energy_kev, beam.pixel_size_um * 1e-6
    wave = np.pad(np.exp(-1j * lag - attenuation / 2), 128, constant_values=1)
    f2 = squared_frequencies(wave.shape) / pixel**2
    kernel = np.exp(-1j * np.pi * wavelength * beam.distance_mm * 1e-3 * f2)
    return np.abs(np.fft.ifft2(np.fft.fft2(wave) * kernel)[128:-128, 128:-128]) ** 2


def retrieved(lag, attenuation, beams, **settings):
    images = np.array([propagated(lag, attenuation, beam) for beam in beams], np.float32)
    return line_integrals(images, PhaseSettings(**settings), beams), -np.log(images[0])


def balls(radii, blur_px=1.0):
    """The thickness of some balls in 256² pixels, at most 1."""
    random, (y, x) = np.random.default_rng(1), np.indices((256, 256))
    thickness = np.zeros((256, 256))
    for radius in radii:
        a, b = random.uniform(90, 166, 2)
        thickness += np.sqrt(np.maximum(radius**2 - (x - a) ** 2 - (y - b) ** 2, 0))
    thickness = ndimage.gaussian_filter(thickness, blur_px)
    return thickness / thickness.max()


def error(found, truth):
    return np.linalg.norm(found - truth) / np.linalg.norm(truth)


@pytest.mark.parametrize("shape", [(1, 3), (33, 47), (700, 1300)])
def test_the_gaussian_is_scipys_across_tiles_and_at_edges(shape):
    image = np.random.default_rng(0).random(shape, np.float32)
    if min(shape) < 20:
        image[:] = 0.4
    expected = ndimage.gaussian_filter(image, 2.5, mode="nearest", truncate=6)
    np.testing.assert_allclose(phase.gaussian(image, 2.5), expected, atol=1e-5)


@pytest.mark.parametrize("distances_mm", [(20,), (10, 25)])
def test_paganin_recovers_the_attenuation_of_one_material(distances_mm):
    truth, beams = 0.02 * balls([40, 20, 8]), [Beam(38, z, 0.65) for z in distances_mm]
    found, raw = retrieved(140 * truth / 2, truth, beams, method="paganin", delta_beta=140)
    assert error(found, truth) < 0.01 < 0.2 < error(raw, truth)


@pytest.mark.parametrize("distances_mm", [(10,), (10, 11.3, 14.1, 19)])
def test_ctf_recovers_a_homogeneous_object(distances_mm):
    truth, beams = 0.02 * balls([20, 9, 5, 3]), [Beam(11, z, 0.15) for z in distances_mm]
    settings = {"method": "ctf", "delta_beta": 10, "alpha_low": 0, "alpha_high": 1e-3}
    found, raw = retrieved(10 * truth / 2, truth, beams, **settings)
    assert error(found, truth) < (0.06 if len(beams) == 1 else 0.03) < 1 < error(raw, truth)


def test_ctf_recovers_the_lag_of_a_pure_phase_object_but_for_its_mean():
    truth, beams = 0.1 * balls([6, 5, 4, 3]), [Beam(11, z, 0.15) for z in (10, 11.3, 14.1, 19)]
    found, _ = retrieved(truth, 0 * truth, beams, method="ctf", alpha_low=1e-6, alpha_high=1e-3)
    assert error(found - found.mean(), truth - truth.mean()) < 0.1


def test_bac_takes_the_fringes_off_an_absorbing_object():
    truth, beam = 0.05 * balls([40, 20, 8]), Beam(20, 100, 3)
    alpha = 4 * np.pi * beam.fresnel_number / 200
    found, raw = retrieved(200 * truth / 2, truth, [beam], method="bac", alpha=alpha, gamma=1)
    assert error(found, truth) < 0.01 < 0.1 < error(raw, truth)


def test_bac_follows_its_formula():
    image = np.pad(np.random.default_rng(0).uniform(0.7, 1.2, (40, 50)), 64, constant_values=1)
    k2 = 4 * np.pi**2 * squared_frequencies(image.shape)
    fringes = np.fft.ifft2(k2 / (k2 + 0.03) * np.fft.fft2(image - 1)).real
    found = phase.bac(image.astype(np.float32), alpha=0.03, gamma=0.16)
    np.testing.assert_allclose(found, image / (1 + 0.16 * fringes), atol=1e-5)


def test_a_cone_is_a_parallel_beam_with_both_lengths_demagnified():
    scaled = phase.fresnel_scaled(Beam(8, 4900, 6.5), source_distance_mm=100)
    assert (scaled.distance_mm, scaled.pixel_size_um) == pytest.approx((98, 0.13))


@pytest.mark.parametrize(
    "settings",
    [
        {"method": "paganin", "delta_beta": 140},
        {"method": "gaussian", "sigma_px": 3},
        {"method": "ctf", "delta_beta": 140},
        {"method": "bac", "alpha": 0.02, "gamma": 0.5},
    ],
    ids=lambda settings: settings["method"],
)
def test_a_band_with_its_halo_has_no_seam(settings):
    settings, beams = PhaseSettings(**settings), [Beam(38, 50, 0.65)]
    noise = np.random.default_rng(0).standard_normal((1, 400, 90))
    image = (0.7 + 0.3 * ndimage.gaussian_filter(noise, 1.5)).astype(np.float32)
    whole, halo = line_integrals(image, settings, beams), phase.halo_px(settings, beams)
    band = line_integrals(image[:, 190 - halo : 210 + halo], settings, beams)[halo:-halo]
    np.testing.assert_allclose(band, whole[190:210], atol=2e-3 * whole.std())


def test_a_ringing_filter_never_gives_the_log_of_nothing():
    image = np.full((1, 40, 40), 1e-9, np.float32)
    image[0, 20, 20] = 1
    settings = PhaseSettings(method="gaussian", sigma_px=0.4)
    assert np.isfinite(line_integrals(image, settings, [])).all()


def plain_ctf(hologram, fresnel, beta_delta):
    f2 = squared_frequencies(hologram.shape)
    a = 2 * (np.sin(np.pi * f2 / fresnel) + beta_delta * np.cos(np.pi * f2 / fresnel))
    w = special.erfc((f2**0.5 - (fresnel / 2) ** 0.5) / ((2**0.5 - 1) * fresnel**0.5 / 2)) / 2
    return np.fft.ifft2(
        a * np.fft.fft2(hologram - 1) / (a**2 + 2 * (1e-3 * w + 0.1 * (1 - w)))
    ).real


@pytest.fixture
def spider(real_data):
    file = real_data / "tomography/spider_hologram/hologram_spider_hair.tiff"
    return tifffile.imread(file), Beam(11, 78.88096, 0.104735263)


@pytest.mark.real_data
@pytest.mark.parametrize(
    ("beta_delta", "extremes"), [(0, (-0.987, 0.392)), (0.05, (-0.702, 0.509))]
)
def test_the_spiders_hair_matches_an_outside_ctf(spider, beta_delta, extremes):
    """The extremes are those of hotopy 0.26, with no padding."""
    hologram, beam = spider
    inverse = phase.Ctf((beam.fresnel_number,), beta_delta, 1e-3, 1e-1)
    unpadded = phase.filter_padded(hologram[None] - 1, inverse, halo_px=0)
    assert (unpadded.min(), unpadded.max()) == pytest.approx(extremes, abs=1e-3)
    margin = Tiling.of(512, inverse.halo_px).margin
    expected = plain_ctf(np.pad(hologram, margin, "edge"), beam.fresnel_number, beta_delta)
    found = phase.ctf(hologram[None], inverse)
    np.testing.assert_allclose(found, expected[margin:-margin, margin:-margin], atol=1e-4)


@pytest.mark.real_data
def test_the_spiders_hair_is_sharpest_at_its_true_distance(spider):
    hologram, beam = spider

    def edges(factor):  # In focus, the gradient gathers in a few pixels.
        inverse = phase.Ctf((beam.fresnel_number * factor,), 0.06, 1e-3, 1e-1)
        slope = ndimage.gaussian_gradient_magnitude(phase.ctf(hologram[None], inverse), 1.5)
        return np.mean(slope**4) / np.mean(slope**2) ** 2

    assert edges(1) > max(edges(0.8), edges(1.25))
