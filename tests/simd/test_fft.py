import numpy as np
import pytest

from teravox.simd import fft, lanes


@pytest.mark.parametrize("shift", [0, 0.5])
@pytest.mark.parametrize("length", [2, 30, 256, 1440])
def test_each_lane_holds_a_fourier_transform(length, shift):
    line = lanes.aligned(length, 2, lanes.LANES)
    line[:] = np.random.default_rng(0).standard_normal(line.shape)
    turned = np.exp(2j * np.pi * shift * np.arange(length) / length)[:, None]
    expected = length * np.fft.ifft((line[:, 0] + 1j * line[:, 1]) * turned, axis=0)
    plan = fft.plan_fft(length, shift)
    fft.transform(line.ravel(), plan)
    found = line[plan.places // lanes.COMPLEX]
    np.testing.assert_allclose(found[:, 0] + 1j * found[:, 1], expected, atol=3e-6 * length**0.5)
