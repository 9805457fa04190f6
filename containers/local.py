"""Run the demo through S3 and SQS here: in containers if Docker runs, else as processes."""

import argparse
import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path

import boto3
from botocore.exceptions import BotoCoreError, ClientError

NAME, KEY = "teravox", "teravox-local"
TERAVOX = [sys.executable, "-m", "teravox_orchestrator"]
COMPOSE = ["docker", "compose", "--file", str(Path(__file__).with_name("compose.yaml"))]
WORKER = [*TERAVOX, "worker", "--queue", f"sqs://{NAME}", "--allow", f"s3://{NAME}"]
MEMORY = "4GB"


def run(*command: str) -> None:
    subprocess.run(command, check=True)


def has_docker() -> bool:
    checks = (["docker", "info"], ["docker", "compose", "version"])
    return bool(shutil.which("docker")) and all(
        subprocess.run(check, capture_output=True).returncode == 0 for check in checks
    )


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return int(probe.getsockname()[1])


def start(stack: ExitStack, command: list[str], log: Path, **environment: str) -> None:
    output = stack.enter_context(open(log, "ab"))  # noqa: SIM115
    process = subprocess.Popen(command, env=os.environ | environment, stdout=output, stderr=output)
    stack.callback(process.wait)
    stack.callback(process.terminate)


def start_servers(stack: ExitStack, folder: Path) -> tuple[int, int]:
    """The ports of S3 and SQS. ministack stands in for both, unless MinIO is installed."""
    port = free_port()
    start(
        stack,
        [str(Path(sys.executable).with_name("ministack"))],
        folder / "ministack.log",
        GATEWAY_PORT=str(port),
        BIND_HOST="127.0.0.1",
        SFTP_ENABLED="0",
        IOT_MTLS_ENABLED="0",
        DOCKER_HOST=f"unix://{folder}/no-docker.sock",  # or it would remove containers
    )
    if not shutil.which("minio"):
        return port, port
    store = free_port()
    addresses = ["--address", f"127.0.0.1:{store}", "--console-address", f"127.0.0.1:{free_port()}"]
    minio = ["minio", "server", str(folder / "minio"), *addresses]
    settings = {"MINIO_ROOT_USER": KEY, "MINIO_ROOT_PASSWORD": KEY, "MINIO_UPDATE": "off"}
    start(stack, minio, folder / "minio.log", **settings)
    return store, port


def use_servers(s3_port: int, sqs_port: int) -> None:
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        del os.environ[name]
    os.environ.update(
        AWS_ACCESS_KEY_ID=KEY,
        AWS_SECRET_ACCESS_KEY=KEY,
        AWS_DEFAULT_REGION="us-east-1",
        AWS_EC2_METADATA_DISABLED="true",
        AWS_ENDPOINT_URL_S3=f"http://127.0.0.1:{s3_port}",
        AWS_ENDPOINT_URL_SQS=f"http://127.0.0.1:{sqs_port}",
    )
    s3, sqs = boto3.client("s3"), boto3.client("sqs")
    if not when_up(s3.list_buckets)["Buckets"]:
        s3.create_bucket(Bucket=NAME)
    anyone_reads = {
        "Effect": "Allow",
        "Principal": "*",
        "Action": "s3:GetObject",
        "Resource": f"arn:aws:s3:::{NAME}/demo/out/public/*",
    }
    policy = {"Version": "2012-10-17", "Statement": [anyone_reads]}
    s3.put_bucket_policy(Bucket=NAME, Policy=json.dumps(policy))
    when_up(lambda: sqs.create_queue(QueueName=NAME))
    sqs.create_queue(QueueName=f"{NAME}-dead")


def when_up(call: Callable[[], dict[str, object]]) -> dict[str, object]:
    deadline = time.monotonic() + 120
    while time.monotonic() < deadline:
        with suppress(BotoCoreError, ClientError):
            return call()
        time.sleep(0.5)
    return call()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="for the simulated input and the logs")
    parser.add_argument("--processes", action="store_true", help="do not look for Docker")
    arguments = parser.parse_args()
    folder = arguments.folder.absolute()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    run(*TERAVOX, "demo", str(folder / "input"), "--only-input")
    with ExitStack() as stack, suppress(KeyboardInterrupt):
        if not arguments.processes and has_docker():
            stack.callback(run, *COMPOSE, "down")
            run(*COMPOSE, "up", "--detach", "store", "queue")
            use_servers(9000, 9324)
            run(*COMPOSE, "up", "--detach", "--build", "worker")
        else:
            use_servers(*start_servers(stack, folder))
            for number in range(2):
                start(stack, WORKER, folder / f"worker-{number}.jsonl")
        job = f"s3://{NAME}/demo/job.toml"
        run(*TERAVOX, "upload", str(folder / "input"), f"s3://{NAME}/demo")
        run(*TERAVOX, "enqueue", job, "--queue", f"sqs://{NAME}", "--memory", MEMORY)
        run(*TERAVOX, "status", job, "--watch")
        if sys.stdin.isatty():
            input("The links work while the servers run. Press Enter to stop them. ")


if __name__ == "__main__":
    try:
        main()
    except subprocess.CalledProcessError as error:
        sys.exit(error.returncode)
