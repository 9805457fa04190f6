import numpy as np
import pytest

from teravox.darkfield import fit_steps
from teravox.errors import InputError


def curves(steps, mean, visibility, phase_rad, shape=(4, 6)):
    turn = 2 * np.pi * np.arange(steps)[:, None, None] / steps
    return mean * (1 + visibility * np.cos(turn + phase_rad)) * np.ones(shape)


@pytest.mark.parametrize("steps", [3, 4, 5, 8, 11])
def test_any_number_of_steps_gives_the_three_contrasts(steps):
    found = fit_steps(curves(steps, 600, 0.1, 2.9 + 0.7), curves(steps, 1000, 0.25, 2.9))
    np.testing.assert_allclose(found.transmission, 0.6, rtol=1e-6)
    np.testing.assert_allclose(found.differential_phase_rad, 0.7, rtol=1e-6)
    np.testing.assert_allclose(found.dark_field, 0.4, rtol=1e-6)


def test_binning_sums_counts_before_the_fit_without_overflow():
    reference = curves(8, 50_000, 0.25, 0, (5, 7)).round().astype(np.uint16)
    steps = reference.copy()
    steps[:, :, 1::2] = 25_000
    found = fit_steps(steps, reference, binning=2)
    np.testing.assert_allclose(found.transmission, np.full((2, 3), 0.75), rtol=1e-4)
    np.testing.assert_allclose(found.dark_field, 2 / 3, rtol=1e-4)


def test_pixels_without_fringes_or_counts_are_masked():
    steps, reference = curves(5, 500, 0.2, 1), curves(5, 1000, 0.3, 1)
    reference[:, 0] = curves(5, 1000, 0.03, 1)[:, 0]
    steps[:, 0, 0], steps[2, 1, 1], reference[:, 2, 2], steps[:, 3, 3] = 0, np.inf, 0, 500
    found = fit_steps(steps, reference)
    diagonal = np.eye(4, 6, dtype=bool)
    assert (np.isnan(found.dark_field) == diagonal | (np.arange(4) == 0)[:, None]).all()
    assert np.argwhere(np.isnan(found.transmission)).tolist() == [[0, 0], [1, 1], [2, 2]]


def test_two_steps_are_refused():
    with pytest.raises(InputError, match="needs 3 phase steps"):
        fit_steps(np.ones((2, 4, 4)), np.ones((2, 4, 4)))


@pytest.mark.real_data
def test_a_measured_series_agrees_with_least_squares_in_every_pixel(real_data):
    folder = real_data / "darkfield/tum_phase_stepping"
    series = [
        np.stack([*map(np.load, sorted(folder.glob(f"{k}_*.npy")))]) for k in ("data", "flat")
    ]
    turn = 2 * np.pi * np.arange(11) / 11
    model = np.stack([np.ones(11), np.cos(turn), -np.sin(turn)], axis=1)
    (mean, cos, sin), (mean0, cos0, sin0) = (
        np.linalg.lstsq(model, frames.reshape(11, -1))[0].reshape(3, 195, 487) for frames in series
    )
    found = fit_steps(*series)
    seen = np.isfinite(found.dark_field)
    assert seen[:, 72:430].mean() > 0.97
    assert seen[:, :35].mean() < 0.02  # beside the gratings
    np.testing.assert_allclose(found.transmission[seen], mean[seen] / mean0[seen], rtol=1e-6)
    dark_field = (np.hypot(cos, sin) * mean0)[seen] / (np.hypot(cos0, sin0) * mean)[seen]
    np.testing.assert_allclose(found.dark_field[seen], dark_field, rtol=1e-6)
    miss = found.differential_phase_rad - np.arctan2(sin, cos) + np.arctan2(sin0, cos0)
    assert np.abs(np.exp(1j * miss[seen]) - 1).max() < 1e-6
    air = np.s_[20:175, 80:110]
    assert np.nanmedian(found.transmission[air]) == pytest.approx(1, abs=0.02)
    assert np.nanmedian(found.dark_field[air]) == pytest.approx(1, abs=0.03)
