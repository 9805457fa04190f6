"""The checks of a map into the atlas, under transforms whose faults are known."""

import numpy as np
import pytest

from teravox.registration import checks
from teravox.registration.strain import volume_ratios
from teravox.volumes.images import Image
from teravox.warping.transforms import Affine, Transform

VOXEL_MM = np.full(3, 0.1)
BALL = Image(np.linalg.norm(np.indices((41,) * 3) - 20.0, axis=0) < 15, VOXEL_MM)
"""Of radius 1.5 mm, about (2, 2, 2) mm."""


def view_of(scales=(1, 1, 1), shift_mm=0.0):
    offset = 2 - 2 * np.array(scales, float) + [shift_mm, 0, 0]
    transform = Transform((Affine(np.diag(np.array(scales, float)), offset),))
    sample = BALL.with_data(BALL.data.astype("f4"))
    return checks.RegisteredSample(transform, volume_ratios(transform, BALL), BALL, sample, BALL)


@pytest.mark.parametrize(
    ("scales", "expected"),
    [
        ((0.8, -0.8, 0.85), {}),
        ((1.6, 1.6, 1.6), {"brain size": 1.6}),
        ((0.5, 0.5, 0.5), {"brain size": 0.5}),
        ((1.25, 1, 0.8), {"brain proportions": 1.25 / 0.8}),
    ],
)
def test_a_shrunk_or_mirrored_brain_is_plausible_and_a_wrong_voxel_size_is_not(scales, expected):
    found = {one.name: one.value for one in checks.shape_checks(view_of(scales)) if one.failed}
    assert found == pytest.approx(expected, rel=1e-3)


def test_a_crushed_part_counts_as_strain():
    view = view_of()
    view.ratios.data[:15] = 0.3
    *_, strain = checks.shape_checks(view)
    assert strain.failed
    assert strain.value == pytest.approx(100 * BALL.data[:15].sum() / BALL.data.sum(), rel=0.05)


def test_outlines_and_grids_that_are_shifted_overlap_as_geometry_says():
    assert not checks.outline_fit(view_of()).failed
    fit = checks.outline_fit(view_of(shift_mm=0.5))
    lens = 1 - 3 / 4 * (0.5 / 1.5) + (0.5 / 1.5) ** 3 / 16
    assert (fit.failed, fit.value) == (True, pytest.approx(lens, abs=0.01))
    assert not checks.overlap(view_of((10, 10, 10))).failed  # a small sample in a large atlas
    missed = checks.overlap(view_of(shift_mm=3.5))
    assert (missed.failed, missed.value) == (True, pytest.approx(100 * 6 / 41, abs=0.1))
