"""A job whose input, work and result all lie in a bucket, worked from SQS."""

import json
import urllib.error
import urllib.request
from contextlib import ExitStack

import pytest

from teravox import storage
from teravox.reporting.stages import read_outcome
from teravox.reporting.viewer import CLIENT, view_link, view_state
from tests.cloud.conftest import MEMORY
from tests.cloud.stack import apply_rules
from tests.support.ceph import WORKER_KEY, WORKER_SECRET
from tests.support.jobs import result_digests, teravox, voxel_in
from tests.support.toys import started
from tests.support.viewer import go_to, serving, value_at, wait_until_drawn

pytestmark = pytest.mark.service


def work_in(bucket, queue, local_run, **worker_keys):
    job = f"{bucket}/brain/job.toml"
    for command in (
        ("upload", local_run / "input", f"{bucket}/brain"),
        ("enqueue", job, "--queue", queue, "--memory", MEMORY),
    ):
        done = teravox(*command)
        assert done.returncode == 0, done.stderr
    with ExitStack() as stack:
        arguments = ("worker", "--queue", queue, "--exit-when-idle", "--allow", bucket)
        workers = [
            stack.enter_context(started(*arguments, log=local_run / "log", **worker_keys))
            for _ in range(3)
        ]
        assert [worker.wait() for worker in workers] == [0, 0, 0]
    status = json.loads(teravox("status", job, "--json").stdout)
    assert status["state"] == "done", (local_run / "log").read_text()[-3000:]
    return f"{bucket}/brain/out", status["links"]


def as_stranger(url, method="GET"):
    request = urllib.request.Request(url, b"x" if method == "PUT" else None, method=method)
    try:
        with urllib.request.urlopen(request) as response:
            return response.status
    except urllib.error.HTTPError as error:
        return error.code


def test_gcs_gives_the_same_bytes_as_a_local_run(gs_url, sqs_url, local_run):
    output, _ = work_in(gs_url, sqs_url, local_run)
    assert result_digests(f"{output}/public") == result_digests(local_run / "out" / "public")


@pytest.mark.browser
def test_s3_under_the_stacks_rules_gives_the_same_bytes_and_shows_them_to_strangers(
    real_s3, real_s3_url, sqs_url, local_run, page, monkeypatch
):
    bucket = real_s3_url.removeprefix("s3://")
    apply_rules(bucket)
    keys = {"AWS_ACCESS_KEY_ID": WORKER_KEY, "AWS_SECRET_ACCESS_KEY": WORKER_SECRET}
    output, links = work_in(real_s3_url, sqs_url, local_run, **keys)
    expected = result_digests(local_run / "out" / "public")
    assert result_digests(f"{output}/public") == expected

    home = f"{real_s3}/{bucket}/brain"
    assert as_stranger(f"{home}/out/public/volume/info") == 200
    for private in ("out/work/run.json", "out/result.json", "job.toml"):
        assert as_stranger(f"{home}/{private}") == 403
    assert as_stranger(f"{real_s3}/{bucket}") == 403
    assert as_stranger(f"{home}/out/public/volume/info", "PUT") == 403
    assert as_stranger(f"{home}/out/public/volume/info", "DELETE") == 403
    with monkeypatch.context() as as_worker:
        for name, value in keys.items():
            as_worker.setenv(name, value)
        with pytest.raises(PermissionError):
            storage.write(f"{real_s3_url}/brain/scan/anything", b"")

    assert teravox("clean", output).returncode == 0
    assert result_digests(f"{output}/public") == expected
    assert not storage.exists(f"{real_s3_url}/brain/scan/anything")

    outcome = read_outcome(output)
    view = next(one for one in outcome.summary.views if one.name == "registered")
    middle = [count // 2 for count in view.size]
    truth = voxel_in(local_run / "out" / "public" / "registered", middle)
    page.goto(links["report"])  # the bucket alone
    page.get_by_text("Open registered").click()
    wait_until_drawn(page)
    assert value_at(page, "registered", [at + 0.5 for at in middle]) == truth > 0
    with serving(local_run / "out" / "public") as elsewhere:  # a viewer of another origin
        state = view_state(view, outcome.summary.layers, outcome.address)
        page.goto(view_link(state, f"{elsewhere}/{CLIENT}"))
        go_to(page, [at + 0.5 for at in middle])
        assert value_at(page, "registered") == truth
