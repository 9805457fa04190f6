import numpy as np
import pytest
from scipy import fft, ndimage

from teravox.tomography.quality.resolution import (
    FREQUENCIES,
    correlation,
    resolution_px,
    shell_sums,
)


@pytest.mark.parametrize(("blur_px", "sigma"), [(1, 0.1), (2, 0.05), (1.2, 0.5)])
@pytest.mark.parametrize("shape", [(32, 96, 128), (5, 192, 192)], ids=["shells", "rings"])
def test_the_curve_is_the_signals_share_of_the_power(shape, blur_px, sigma):
    white, *noises = np.random.default_rng(0).standard_normal((3, *shape))
    blur = (blur_px * (shape[0] > 8), blur_px, blur_px)
    signal = fft.ifftn(ndimage.fourier_gaussian(fft.fftn(white), blur)).real + 3
    curve = correlation(shell_sums(*(np.float32(signal + sigma * each) for each in noises)))
    power = np.exp(-((2 * np.pi * FREQUENCIES * blur_px) ** 2))
    assert curve[2:] == pytest.approx((power / (power + sigma**2))[2:], abs=0.09)
    period_px = 2 * np.pi * blur_px / np.log(6 / sigma**2) ** 0.5
    assert resolution_px(curve) == pytest.approx(period_px, rel=0.06)


def test_equal_blocks_reach_two_voxels_and_empty_or_opposite_ones_nothing():
    block = np.random.default_rng(0).standard_normal((4, 40, 40), np.float32)
    pairs = (block, block), (block, -block), (0 * block, 0 * block)
    assert [resolution_px(correlation(shell_sums(*pair))) for pair in pairs] == [2, np.inf, np.inf]
