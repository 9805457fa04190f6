import numpy as np
import pytest
import tifffile
from PIL import Image

from tests.support.jobs import run_job
from tests.volumes.support import noise


def failures(folder, voxels):
    tifffile.imwrite(folder / "a.tif", voxels)
    (folder / "job.toml").write_text(
        'output = "out"\n[volume]\nsource = "a.tif"\nvoxel_size_um = 1'
    )
    result = run_job(folder / "job.toml")
    failed = {one["name"]: one for one in result["checks"] if one["status"] == "failed"}
    assert result["verdict"] == ("doubtful" if failed else "passed")
    for check in failed.values():
        Image.open(folder / "out" / check["picture"]).close()
    return failed


def test_lost_slices_are_named_but_padding_is_not(tmp_path):
    voxels = noise((20, 30, 40))
    voxels[[0, 1, 7, 8, 19]] = 0
    (check,) = failures(tmp_path, voxels).values()
    assert (check["name"], check["value"]) == ("blank slices", 2)
    assert check["finding"].endswith(": 7, 8.")


def test_a_gap_between_two_labels_is_no_fault(tmp_path):
    labels = np.zeros((20, 30, 40), "u2")
    labels[2:6, 5:25, 5:35], labels[12:16, 5:25, 5:35] = 1, 2
    assert failures(tmp_path, labels) == {}


@pytest.mark.parametrize("value", [0, np.nan])
def test_a_volume_of_one_value_is_doubted(tmp_path, value):
    assert [*failures(tmp_path, np.full((8, 30, 40), value, "f4"))] == ["volume contrast"]
