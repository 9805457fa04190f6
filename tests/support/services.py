"""Stand-ins for the clouds, on loopback and free ports, stopped by process id."""

import os
import shutil
import socket
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

NOWHERE = "127.0.0.1:9"
KEY, SECRET = "teravox-test", "teravox-test-secret"

NO_CLOUD = {
    "AWS_ACCESS_KEY_ID": KEY,
    "AWS_SECRET_ACCESS_KEY": SECRET,
    "AWS_SESSION_TOKEN": "",
    "AWS_DEFAULT_REGION": "us-east-1",
    "AWS_REGION": "us-east-1",
    "AWS_CONFIG_FILE": os.devnull,
    "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
    "AWS_EC2_METADATA_DISABLED": "true",
    "AWS_ENDPOINT_URL": f"http://{NOWHERE}",
    "AWS_ENDPOINT_URL_S3": f"http://{NOWHERE}",
    "AWS_ENDPOINT_URL_SQS": f"http://{NOWHERE}",
    "STORAGE_EMULATOR_HOST": f"http://{NOWHERE}",
    "TENSORSTORE_GCS_HTTP_URL": f"http://{NOWHERE}",
    "GOOGLE_AUTH_TOKEN_FOR_TESTING": "anonymous",
    "NO_GCE_CHECK": "true",
    "GCE_METADATA_HOST": NOWHERE,
    "GCE_METADATA_ROOT": NOWHERE,
    "GCE_METADATA_IP": NOWHERE,
}


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def need(program):
    found = shutil.which(program, path=f"{Path(sys.executable).parent}:{os.environ['PATH']}")
    return found or pytest.skip(f"{program} is not installed")


@contextmanager
def process(command, log, port=None, **environment):
    """A server, from when it listens on `port` until the block ends."""
    with open(log, "ab") as output:
        child = subprocess.Popen(
            [*map(str, command)], env=os.environ | environment, stdout=output, stderr=output
        )
    try:
        deadline = time.monotonic() + 180
        while port and not _is_listening(port):
            assert child.poll() is None and time.monotonic() < deadline, Path(log).read_text()  # noqa: PT018
            time.sleep(0.1)
        yield child
    finally:
        child.kill()
        child.wait()


def _is_listening(port):
    with suppress(OSError), socket.create_connection(("127.0.0.1", port), timeout=1):
        return True
    return False


@contextmanager
def ministack(folder):
    """S3 and SQS that check no signature."""
    port = free_port()
    settings = {
        "GATEWAY_PORT": str(port),
        "BIND_HOST": "127.0.0.1",
        "MINISTACK_HOST": "127.0.0.1",
        "SFTP_ENABLED": "0",
        "IOT_MTLS_ENABLED": "0",
        "DOCKER_HOST": f"unix://{folder}/no-docker.sock",
        "LOG_LEVEL": "WARNING",
        "TMPDIR": str(folder),
    }
    with process([need("ministack")], folder / "ministack.log", port, **settings):
        yield f"http://127.0.0.1:{port}"


@contextmanager
def gcs_emulator(folder):
    port = free_port()
    command = [need("gcp-storage-emulator"), "start", "--host=127.0.0.1", f"--port={port}", "-qM"]
    with process(command, folder / "gcs.log", port):
        yield f"http://127.0.0.1:{port}"
