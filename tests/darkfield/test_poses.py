import csv

import numpy as np
import pytest
from scipy.special import sph_harm_y

from teravox.darkfield.files.tiffs import read_table
from teravox.darkfield.poses import BEST_CONDITION, plan_poses
from teravox.darkfield.sphere import design_axes
from teravox.errors import InputError
from tests.support.jobs import teravox


def largest_mean(points, degree):
    polar, azimuth = np.arccos(points[:, 2]), np.arctan2(points[:, 1], points[:, 0])
    return max(abs(sph_harm_y(degree, m, polar, azimuth).mean()) for m in range(degree + 1))


@pytest.mark.parametrize(("strength", "points"), [(7, 32), (8, 48), (13, 94)])
def test_the_design_integrates_every_harmonic_up_to_its_strength(strength, points):
    axes = design_axes(strength)
    design = np.concatenate([axes, -axes])
    assert len(design) == points
    assert max(largest_mean(design, degree) for degree in range(1, strength + 1)) < 1e-12
    assert largest_mean(design, strength + 2 - strength % 2) > 1e-3


def test_a_design_with_too_few_points_is_refused():
    with pytest.raises(InputError, match="Try 32 or more"):
        design_axes(7, 12)


@pytest.mark.real_data
def test_the_design_is_conditioned_like_hardin_and_sloanes(real_data):
    theirs = np.loadtxt(real_data / "darkfield/tdesign_13_94/des3-94-13.txt", delimiter=",")
    for axes in theirs, design_axes(13, 94):
        assert plan_poses(axes, 45, 90).condition() == pytest.approx(BEST_CONDITION, rel=1e-6)


def test_the_command_writes_a_table_like_the_papers_scan(tmp_path):
    table = tmp_path / "poses.csv"
    done = teravox("poses", table)
    assert done.returncode == 0
    assert "of 2,115 views about 47 axes" in done.stdout
    assert "Condition number: 18." in done.stdout
    with table.open() as file:
        heights = [float(row["beam_z"]) for row in csv.DictReader(file)]
    assert len(heights) == pytest.approx(1404, abs=20)
    assert 41 < np.degrees(np.arcsin(np.abs(heights).max())) <= 41.6
    frames = read_table(str(table))[:, :3]
    assert np.abs(frames @ frames.transpose(0, 2, 1) - np.eye(3)).max() < 1e-8
    assert teravox("poses", table).returncode == 2
