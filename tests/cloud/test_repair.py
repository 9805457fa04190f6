"""Verifying, repairing, replacing and cleaning a result in a bucket."""

import numpy as np
import pytest

from teravox import storage
from teravox_orchestrator import api
from tests.cloud.stack import apply_rules
from tests.registration.jobs import write_job, write_nrrd
from tests.support.ceph import WORKER_KEY, WORKER_SECRET
from tests.support.jobs import digests, result_digests, run_job

pytestmark = pytest.mark.service


@pytest.fixture(params=["real_s3_url", "gs_url"])
def output(request, monkeypatch):
    """An output in a bucket. On S3 the test has only the rights of the stack's workers."""
    bucket = request.getfixturevalue(request.param)
    if bucket.startswith("s3://"):
        apply_rules(bucket.removeprefix("s3://"))
        monkeypatch.setenv("AWS_ACCESS_KEY_ID", WORKER_KEY)
        monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", WORKER_SECRET)
    return f"{bucket}/brain/out"


def test_a_result_in_a_bucket_is_repaired_cleaned_and_replaced_beside_the_users_files(
    output, tmp_path
):
    def run(place):
        log = []
        run_job(write_job(tmp_path, output=place, volume={"source": "brain.nrrd"}), log=log.append)
        return [entry["stage"] for entry in log if entry["event"] == "task"]

    def save(seed):
        voxels = np.random.default_rng(seed).integers(0, 60000, (4, 8, 300), "u2")
        write_nrrd(tmp_path / "brain.nrrd", voxels, 10)

    save(1)
    run(output)
    own = [f"{output}/public/volume/notes.txt", f"{output}/work/notes.txt"]
    for url in own:
        storage.write(url, b"mine")
    right = digests(f"{output}/public")
    first, second = sorted(f"public/{p}" for p in right if p.startswith("volume/10000_"))

    storage.write(f"{output}/{first}", bytes(storage.size(f"{output}/{first}")))
    assert [*api.verify(output).faults] == [first]
    assert run(output) == ["publish volume"]
    assert digests(f"{output}/public") == right

    assert api.clean(output) > 0
    assert not api.verify(output).faults
    assert run(output) == []
    storage.remove_file(f"{output}/{second}")
    assert run(output) == ["read volume", "publish volume"]
    assert digests(f"{output}/public") == right

    save(2)
    run(output)
    run("here")
    (tmp_path / "here/public/volume/notes.txt").write_text("mine")
    assert result_digests(f"{output}/public") == result_digests(tmp_path / "here/public")
    assert not api.verify(output).faults
    assert [*map(storage.read, own)] == [b"mine", b"mine"]
