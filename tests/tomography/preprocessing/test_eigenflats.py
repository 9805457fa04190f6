import numpy as np
import pytest

from teravox.tomography.preprocessing.eigenflats import EigenflatFitter, fit

ROWS, COLUMNS = np.mgrid[:40, :96]
PIXELS = np.random.default_rng(0).normal(1, 0.02, ROWS.shape)
BEAMS = {
    "stripes that wander": lambda a: 1 + 0.1 * np.sin((ROWS + 1.5 * a[0]) / 3 + COLUMNS / 40),
    "two patterns": lambda a: (
        1 + 0.04 * a[0] * np.sin(ROWS / 4 + COLUMNS / 9) + 0.03 * a[1] * np.cos(COLUMNS / 6)
    ),
    "flicker and slopes": lambda a: (
        1 + 0.02 * a[0] + 0.04 * a[1] * (COLUMNS / 48 - 1) + 0.03 * a[2] * np.cos(ROWS / 13)
    ),
}


def sample(rng, radius_px):
    """A dense cylinder with balls in it."""
    depth = np.sqrt(np.maximum(1 - ((COLUMNS - 47.5) / radius_px) ** 2, 0))
    for row, column in rng.uniform((0, 25), (40, 70), (25, 2)):
        depth += 0.03 * np.sqrt(np.maximum(25 - (ROWS - row) ** 2 - (COLUMNS - column) ** 2, 0))
    return np.exp(-depth)


def errors(beam, radius_px, spoil=lambda frame: frame):
    """Of the fitted and of the mean flat, as the RMS of what they add to the line integrals."""
    rng = np.random.default_rng(1)

    def flat():
        return 40_000 * PIXELS * beam(rng.normal(size=3))

    mean, components = fit(np.array([spoil(rng.poisson(flat()).astype("f4")) for _ in range(30)]))
    weigher, found = EigenflatFitter(mean, components), []
    for _ in range(12):
        truth = flat()
        weights = weigher.weights(spoil(rng.poisson(truth * sample(rng, radius_px)).astype("f4")))
        found.append(np.array([mean + np.tensordot(weights, components, 1), mean]) / truth)
    found = np.array(found)[..., spoil(np.ones(ROWS.shape)) > 0]
    return np.sqrt(np.mean(np.log(found) ** 2, axis=(0, 2)))


@pytest.mark.parametrize("beam", BEAMS)
def test_a_drifting_beam_leaves_at_most_a_third_of_the_mean_flats_error(beam):
    fitted, mean = errors(BEAMS[beam], radius_px=36)
    assert fitted < mean / 3


@pytest.mark.parametrize("beam", ["stripes that wander", "two patterns"])
def test_structure_is_fitted_with_no_air_in_view(beam):
    fitted, mean = errors(BEAMS[beam], radius_px=70)
    assert fitted < mean / 3


def test_a_sample_that_covers_the_detector_is_not_taken_for_a_dimmer_beam():
    fitted, mean = errors(lambda a: 1 + 0.02 * a[0], radius_px=200)
    assert fitted < 1.05 * mean


def test_dead_pixels_do_not_disturb_the_fit():
    def spoil(frame):
        frame[:, 17], frame[5, 60] = 0, np.nan
        return frame

    fitted, mean = errors(BEAMS["two patterns"], 36, spoil)
    assert fitted < mean / 3


def test_only_what_stands_above_the_noise_is_kept_and_zingers_are_not():
    rng = np.random.default_rng(2)
    steady = rng.poisson(10_000 * PIXELS, (30, *ROWS.shape))
    steady[[3, 17], [5, 9], [8, 50]] = 65_535
    mean, components = fit(steady)
    assert len(components) == 0
    np.testing.assert_allclose(mean, 10_000 * PIXELS, rtol=0.01)
    assert EigenflatFitter(mean, components).weights(steady[0]).shape == (0,)
    moving = [rng.poisson(10_000 * BEAMS["two patterns"](rng.normal(size=3))) for _ in range(30)]
    assert len(fit(np.array(moving))[1]) == 2


def test_eigenflats_are_the_principal_components_at_one_deviation():
    rng = np.random.default_rng(3)
    flats = np.array([1000 * BEAMS["two patterns"](rng.normal(size=3)) for _ in range(20)])
    _, values, vectors = np.linalg.svd((flats - flats.mean(0)).reshape(20, -1), full_matrices=False)
    expected = abs(values[:2, None] * vectors[:2]) / 19**0.5
    np.testing.assert_allclose(abs(fit(flats)[1]).reshape(2, -1), expected, atol=1e-3)


def test_what_a_frame_cannot_tell_stays_as_expected():
    mean = np.full(ROWS.shape, 1000, "f4")
    weights = EigenflatFitter(mean, 0.02 * mean[None]).weights(0.5 * mean, expected=np.array([0.7]))
    assert weights == pytest.approx([0.7])
