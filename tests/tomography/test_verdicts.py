"""Whole scans end right or doubted: a few of the benchmark's, and the measured ones."""

import numpy as np
import pytest
import tifffile

from benchmarks.bench_rough import try_scan
from benchmarks.rough_scans import draw
from tests.tomography.scan_jobs import blob_lines, blob_volume, error_and_scale, reconstructed


@pytest.mark.parametrize("seed", range(8))
def test_a_rough_scan_is_right_if_it_can_be_cured_and_never_silently_wrong(tmp_path, seed):
    scan = draw(seed)
    trial = try_scan(scan, tmp_path)
    if scan.is_curable or not scan.kinds:
        assert trial.ending == "right", str(trial)
    else:
        assert trial.ending not in ("silently wrong", "crashed"), str(trial)


@pytest.mark.real_data
@pytest.mark.parametrize(
    ("files", "keys"),
    [
        ("tooth_aps", {}),
        ("diamond_pin_tiffs", {}),
        ("dendrite_rings/*.mat", {"values": "line-integrals"}),
        ("neutron_360/*.tif", {"flats": "none", "angle_range_deg": (0, 360)}),
    ],
)
def test_the_measured_scans_pass_and_with_a_wrong_centre_do_not(tmp_path, real_data, files, keys):
    def run(**more):
        path, flats = (
            real_data / "tomography" / files,
            {"exposure": "air"} if "pin" in files else {},
        )
        outcome = reconstructed(tmp_path, path, scan=keys | more, flats=flats)
        return outcome, [c.name for each in outcome.summaries for c in each.checks if c.failed]

    outcome, failed = run()
    assert not failed
    assert run(centre_px=outcome.centre_px + 4)[1]


def test_line_integrals_keep_their_unit(tmp_path):
    lines = 2000 * blob_lines(np.arange(120) * 1.5, 96, 46.3)
    tifffile.imwrite(tmp_path / "lines.tif", lines.astype(np.float32), photometric="minisblack")
    keys = {"values": "line-integrals", "angle_range_deg": (0, 178.5), "pixel_size_um": 1}
    outcome = reconstructed(tmp_path / "out", tmp_path / "lines.tif", scan=keys)
    assert error_and_scale(outcome.volume, blob_volume(96))[1] == pytest.approx(2000, rel=0.01)
