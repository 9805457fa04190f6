"""The benchmark's score of a reconstruction, on slices whose faults are known."""

import numpy as np
import pytest

from benchmarks.rough_score import score_slice
from teravox.simulation.tissue import Tissue

TISSUE = Tissue(radius_px=60, height_px=20, per_mm=0.3, centre_px=(3, -2), wall_px=4)


def true_slice(x=0.0, y=0.0, z=10.0):
    return TISSUE.specimen.volume(150, z, (x, y))[0]


def test_the_truth_is_right_at_any_small_shift_and_wrong_at_another_scale():
    found = score_slice(true_slice(2.4, -3.7, 11.3), TISSUE, 10)
    assert (found.contrast, found.mean) == pytest.approx((1, 1), abs=0.003)
    scaled = score_slice(0.96 * true_slice(), TISSUE, 10)
    assert (scaled.contrast, scaled.mean) == pytest.approx((0.96, 0.96), abs=0.003)
    assert (found.is_right, scaled.is_right) == (True, False)


def test_the_worst_zone_counts():
    image, across = true_slice(), np.arange(150) - 74.5
    outer = np.hypot(across - 3, across[:, None] + 2) > 0.62 * 60
    level = image[~outer].mean()
    image[outer] = level + 0.5 * (image[outer] - level)
    assert score_slice(image, TISSUE, 10).contrast == pytest.approx(0.5, abs=0.05)
