"""The worker image on Podman. These need root, and `make test-containers`.

TERAVOX_TEST_BASE names a local Debian image to build on; otherwise debootstrap makes one.
"""

import json
import os
import subprocess
from pathlib import Path

import pytest

from containers.warm_up import write_job
from tests.support.jobs import teravox
from tests.support.services import need, process
from tests.support.toys import started, wait_for

pytestmark = [pytest.mark.containers, pytest.mark.service]

ROOT = Path(__file__).parents[2]
IMAGE = "localhost/teravox-worker-test"
# Limits that a sandbox without the right to raise them can grant.
SETTINGS = """
[containers]
default_ulimits = ["nofile=4096:4096", "nproc=4096:4096"]
[engine]
runtime = "runc"
cgroup_manager = "cgroupfs"
events_logger = "file"
"""


def output_of(*command):
    return subprocess.run(
        [*map(str, command)], check=True, stdout=subprocess.PIPE, text=True
    ).stdout.strip()


def bootstrapped(folder):
    root = folder / "debian"
    output_of(need("debootstrap"), "--variant=minbase", "bookworm", root)
    container = output_of(need("buildah"), "from", "scratch")
    output_of("buildah", "add", container, root, "/")
    return output_of("buildah", "commit", "--rm", container, "localhost/teravox-base-test")


@pytest.fixture(scope="module")
def image(tmp_path_factory):
    folder = tmp_path_factory.mktemp("image")
    (folder / "containers.conf").write_text(SETTINGS)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("CONTAINERS_CONF", str(folder / "containers.conf"))
        base = os.environ.get("TERAVOX_TEST_BASE") or bootstrapped(folder)
        options = ["--pull-never", "--isolation=chroot", "--layers", f"--build-arg=BASE={base}"]
        if os.environ.get("PIP_CERT"):  # behind a proxy
            options += [
                f"--volume={os.environ['PIP_CERT']}:/run/proxy.crt:ro",
                "--build-arg=CERTIFICATES=/run/proxy.crt",
            ]
        output_of(
            need("buildah"),
            "bud",
            *options,
            "-f",
            ROOT / "containers/Dockerfile",
            "-t",
            IMAGE,
            ROOT,
        )
        yield IMAGE


def podman_run(image, *arguments, entrypoint="teravox"):
    options = [
        "--rm",
        "--pull=never",
        "--network=host",
        "--env=AWS_*",
        f"--entrypoint={entrypoint}",
    ]
    return output_of(need("podman"), "run", *options, image, *arguments)


def enqueue(folder, bucket, queue):
    write_job(folder)
    assert teravox("upload", folder, f"{bucket}/job").returncode == 0
    assert teravox("enqueue", f"{bucket}/job", "--queue", queue, "--memory", "2GB").returncode == 0


def state(bucket):
    return json.loads(teravox("status", f"{bucket}/job", "--json").stdout)["state"]


def test_the_image_works_a_job_as_an_ordinary_user_and_compiles_nothing(
    image, s3_url, sqs_url, tmp_path
):
    enqueue(tmp_path, s3_url, sqs_url)
    script = (
        f"id -u; touch /tmp/start; teravox worker --queue {sqs_url} --exit-when-idle >&2; "
        "find /opt/kernels -type f -newer /tmp/start"
    )
    assert podman_run(image, "-c", script, entrypoint="sh").split() == ["10001"]
    assert state(s3_url) == "done"


def test_workers_go_from_zero_to_several_and_back(image, s3_url, sqs_url, tmp_path):
    socket, log = tmp_path / "podman.sock", tmp_path / "scale.log"

    def counts():
        return [int(line.split()[1]) for line in log.read_text().splitlines()]

    with process(
        [need("podman"), "system", "service", "--time=0", f"unix://{socket}"],
        tmp_path / "podman.log",
    ):
        wait_for(socket.exists)
        options = ("--queue", sqs_url, "--image", image, "--max-workers", 3, "--memory", "2GB")
        with started("scale", *options, log=log, DOCKER_HOST=f"unix://{socket}") as scale:
            assert wait_for(counts) == [0]
            enqueue(tmp_path / "job", s3_url, sqs_url)
            wait_for(
                lambda: scale.poll() is not None or (len(counts()) > 1 and counts()[-1] == 0), 900
            )
    assert (max(counts()), counts()[-1], state(s3_url)) == (3, 0, "done")
    assert output_of("podman", "ps", "--all", "--quiet", "--filter=label=teravox.queue") == ""
