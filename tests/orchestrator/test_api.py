"""Jobs from Python."""

import re
from pathlib import Path

import nrrd
import numpy as np
import pytest

from teravox.errors import InputError
from teravox_orchestrator import api
from tests.support.jobs import teravox, voxel_in

VOXELS = np.arange(24 * 20 * 16, dtype=np.uint16).reshape(24, 20, 16)


@pytest.fixture
def job(tmp_path):
    nrrd.write(str(tmp_path / "brain.nrrd"), VOXELS, index_order="C")
    volume = {"source": Path("brain.nrrd"), "voxel_size_um": np.full(3, 5.0)}
    return api.build_job({"output": "out", "volume": volume}, tmp_path)


def test_the_example_of_the_manual_runs(job, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    page = (Path(__file__).parents[2] / "docs/python.md").read_text()
    exec(re.search(r"```python\n(.*?)```", page, re.S)[1], {})
    assert voxel_in(tmp_path / "out/public/volume", (3, 2, 1)) == VOXELS[1, 2, 3]
    assert "running" in capsys.readouterr().out


def test_a_job_is_enqueued_cancelled_retried_and_followed(job, fq_url):
    assert api.enqueue(job, fq_url, "1GB").state == "running"
    assert api.cancel(job)
    assert api.status(job.output).state == "cancelled"
    assert api.retry(job).queue == fq_url
    assert teravox("worker", "--queue", fq_url, "--exit-when-idle").returncode == 0
    assert api.follow(job).state == api.enqueue(job, fq_url).state == "done"
    assert api.plan(job).memory_bytes == 10**9
    assert api.clean(job) > 0


def test_a_job_given_as_data_is_checked_like_a_file():
    with pytest.raises(InputError, match="Did you mean source"):
        api.build_job({"output": "out", "volume": {"sorce": "brain.nrrd"}})
