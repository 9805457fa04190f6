import h5py
import numpy as np
import pytest
import scipy.io
from algotom.prep.removal import remove_all_stripe, remove_stripe_based_sorting
from scipy import ndimage

from teravox.tomography import reconstruct
from teravox.tomography.preprocessing.stripes import dead_columns, remove_stripes
from tests.tomography.exact import disc_sinogram, distances, half_turn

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


def striped(sinogram, kind, seed):
    random, faulty, width = np.random.default_rng(seed), sinogram.copy(), sinogram.shape[1]
    if kind == "offsets":
        faulty += random.normal(0, 0.01, width)
    elif kind == "gains":
        faulty *= random.normal(1, 0.02, width)
    elif kind == "dead":
        faulty[:, random.integers(width // 4, 3 * width // 4, 3)] = 0.3
    else:
        count, widths_px, most = {"narrow": (12, (1, 6), 0.08), "wide": (3, (12, 30), 0.3)}[kind]
        for start in np.linspace(0.15 * width, 0.8 * width, count) + random.uniform(-8, 8, count):
            columns = slice(int(start), int(start) + random.integers(*widths_px))
            faulty[:, columns] += random.choice([-1, 1]) * random.uniform(most / 2, most)
    return faulty


def slice_errors(true, kind, centre_px=None):
    """The RMS errors of slices from injected stripes, over the true slice's deviation.

    They are of no treatment, ours, algotom's, and subtracting each column's mean.
    """
    angles, inside = half_turn(len(true)), distances(true.shape[1]) < 0.45 * true.shape[1]
    truth, errors = reconstruct(true[None], angles, centre_px)[0, inside], []
    for faulty in (striped(true, kind, seed) for seed in range(2)):
        theirs = remove_all_stripe(faulty.copy(), 3.0, 81, 21)
        sinograms = [faulty, treated(faulty), theirs, faulty - faulty.mean(axis=0)]
        slices = reconstruct(sinograms, angles, centre_px)[:, inside]
        errors.append(np.sqrt(np.mean((slices - truth) ** 2, axis=1)) / truth.std())
    return np.mean(errors, axis=0)


KINDS = ["offsets", "gains", "narrow", "wide", "dead"]


@pytest.mark.parametrize("kind", KINDS)
def test_injected_stripes_go_and_the_true_slice_comes_back(sound, kind):
    left, ours, theirs, without_means = slice_errors(sound, kind)
    assert ours < min(left / 3, theirs)
    assert without_means > 2


@pytest.mark.real_data
@pytest.mark.parametrize("kind", KINDS)
def test_stripes_injected_into_a_measured_tooth_go(real_data, kind):
    with h5py.File(real_data / "tomography/tooth_aps/tooth.h5") as file:
        frames, flats, darks = (file[f"exchange/data{n}"][:, 0] for n in ("", "_white", "_dark"))
    true = -np.log((frames - darks.mean(axis=0)) / (flats - darks).mean(axis=0))
    left, ours, theirs, without_means = slice_errors(true, kind, 295.9)
    assert ours < min(left, theirs, without_means / 4)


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

    def harm(sinogram):  # What is no stripe: it varies with the angle, or is broader than any.
        change = (sinogram - raw).mean(axis=0)
        stripes = change - ndimage.gaussian_filter1d(change, 40, mode="nearest")
        return np.sqrt(np.mean((sinogram - raw - stripes) ** 2))

    for width_px in (2, 5, 15):
        assert rings(ours, width_px) <= rings(theirs, width_px)
    assert harm(ours) < 1.05 * harm(theirs) < harm(raw - raw.mean(axis=0))
