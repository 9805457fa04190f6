import numpy as np
import pytest

from teravox.darkfield.checks import noise_squares
from tests.darkfield.scans import rod_scan, stages_of, write_scan
from tests.support.jobs import run_stages


def test_noise_is_measured_beside_a_smooth_image_and_masked_pixels():
    images = np.random.default_rng(0).normal(0, 0.1, (20, 50, 60)) + np.sin(np.arange(60) / 5)
    images[:, :10] = images[3] = np.nan
    assert noise_squares(images) == pytest.approx(0.1**2 * 19 * 40 * 60, rel=0.03)


@pytest.mark.parametrize(("shift_px", "is_doubted"), [(0, False), (3, True)])
def test_a_sample_off_the_detectors_centre_leaves_more_than_noise(tmp_path, shift_px, is_doubted):
    scan = dict(rod_scan())
    scan |= {name: np.roll(scan[name], shift_px, axis=-1) for name in ("steps", "reference")}
    *stages, _ = stages_of(tmp_path / "out", file=write_scan(tmp_path, scan), iterations=8)
    failed = {one.name for summary in run_stages(stages) for one in summary.checks if one.failed}
    assert failed == ({"scattering residual", "absorption residual"} if is_doubted else set())
