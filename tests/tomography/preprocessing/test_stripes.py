import numpy as np
import pytest
import scipy.io
from algotom.prep.removal import remove_all_stripe, remove_stripe_based_sorting
from scipy import ndimage

from teravox.tomography.preprocessing.stripes import dead_columns, remove_stripes
from tests.tomography.exact import disc_sinogram, half_turn

EVERY_KIND = ("dead", "wide", "partial")


def treated(sinogram, kinds=EVERY_KIND):
    copy = np.array(sinogram, np.float32, order="C")
    remove_stripes(copy, kinds)
    return copy


@pytest.fixture(scope="module")
def sound():
    random, angles = np.random.default_rng(0), half_turn(400)
    sinogram = disc_sinogram(400, angles, 170, (9, -6))
    for _ in range(60):
        sinogram += 0.3 * disc_sinogram(
            400, angles, random.uniform(3, 9), random.uniform(-110, 110, 2)
        )
    return (sinogram / 300 + random.normal(0, 0.003, sinogram.shape)).astype(np.float32)


def test_stuck_and_flickering_columns_are_found_and_no_others(sound):
    faulty = sound.copy()
    faulty[:, [0, 140]] = 0.7
    faulty[::7, 290] = 5
    assert np.flatnonzero(dead_columns(faulty)).tolist() == [0, 140, 290]
    assert np.abs(treated(faulty, ["dead"]) - sound).max() < 0.03


def test_a_wide_stripe_goes_and_the_detail_under_it_stays(sound):
    faulty, under = sound.copy(), np.s_[:, 110:130]
    faulty[under] += 0.2
    error = (treated(faulty, ["wide"]) - sound)[under]
    assert np.abs(error.mean(axis=0)).max() < 0.2 / 10
    assert error.std(axis=0).mean() < 0.3 * sound[under].std(axis=0).mean()


def test_stripes_that_depend_on_the_brightness_go(sound):
    gains = 1 + np.random.default_rng(1).normal(0, 0.02, 400)
    faulty = sound * gains
    error = np.std(treated(faulty, ["partial"]) - sound)
    assert error < 1.1 * np.std(remove_stripe_based_sorting(faulty, 21) - sound)
    assert error < np.std(faulty - sound) / 2


def test_a_sound_sinogram_changes_by_less_than_its_noise(sound):
    assert np.std(treated(sound) - sound) < 0.003


def real_sinogram(folder, name):
    if name == "dendrite":
        return scipy.io.loadmat(folder / "dendrite_rings/RealDataDend.mat")["sinoRD"].T
    stored = np.load(folder / f"stripes_i12/{name}.npy")
    return -np.log(np.maximum(stored[:, 5] if stored.ndim == 3 else stored, 1e-3))


@pytest.mark.real_data
@pytest.mark.parametrize(
    ("name", "window_px"), [("dendrite", 51), ("sino_stripe_i12", 81), ("sino_stripes_crop3D", 31)]
)
def test_real_rings_go_at_least_as_well_as_with_algotom(real_data, name, window_px):
    raw = real_sinogram(real_data / "tomography", name)
    ours, theirs = treated(raw), remove_all_stripe(raw.copy(), 3.0, window_px, 21)

    def rings(sinogram, width_px):
        mean = sinogram.mean(axis=0)
        return np.std(mean - ndimage.gaussian_filter1d(mean, width_px, mode="nearest"))

    def harm(sinogram):  # The part of the change that is no stripe.
        return np.std((sinogram - raw) - (sinogram - raw).mean(axis=0))

    for width_px in (2, 5, 15):
        assert rings(ours, width_px) <= rings(theirs, width_px)
    assert harm(ours) <= harm(theirs)
