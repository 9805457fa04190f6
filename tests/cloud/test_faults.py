"""The same bytes, whatever happens to workers, messages, requests and disks."""

import itertools
import json
import os
import random
import resource
import signal
import subprocess
import threading
import time
from collections import Counter
from contextlib import ExitStack

import pytest

from teravox_orchestrator.queues import open_queue
from teravox_orchestrator.runs.status import Follower
from tests.cloud.conftest import MEMORY
from tests.cloud.saboteur import sabotaged
from tests.support.jobs import COMMAND, result_digests, teravox

LEASE_SECONDS = 4
SEED = int(os.environ.get("TERAVOX_FAULT_SEED", "1"))


class Fleet:
    """Workers that are replaced when they die, as a service replaces them."""

    def __init__(self, queue, environment):
        self.command = [*COMMAND, "worker", "--queue", queue, "--lease-seconds", str(LEASE_SECONDS)]
        self.environment = os.environ | environment
        self.log = []
        self.healthy = [self.start(), self.start()]
        self.no_scratch = self.start(scratch_bytes=1000)

    def start(self, scratch_bytes=None):
        worker = subprocess.Popen(self.command, env=self.environment, stdout=subprocess.PIPE)
        if scratch_bytes:
            resource.prlimit(worker.pid, resource.RLIMIT_FSIZE, (scratch_bytes, scratch_bytes))
        threading.Thread(
            target=lambda: [self.log.append(json.loads(line)) for line in worker.stdout],
            daemon=True,
        ).start()
        return worker

    def count(self, event, words=""):
        return sum(one["event"] == event and words in one.get("error", "") for one in self.log)

    def end_one(self, which, how):
        self.healthy[which].send_signal(how)
        self.healthy[which].wait()
        self.healthy[which] = self.start()

    def freeze(self):
        """Their tasks go on, but nobody renews the leases."""
        for worker in self.healthy:
            worker.send_signal(signal.SIGSTOP)
        time.sleep(LEASE_SECONDS + 2)
        for worker in self.healthy:
            worker.send_signal(signal.SIGCONT)

    def close(self):
        for worker in (*self.healthy, self.no_scratch):
            worker.kill()
            worker.wait()


@pytest.mark.service
def test_faults_change_no_byte(real_s3, real_s3_url, ministack, sqs_url, local_run):
    job, output = f"{real_s3_url}/brain/job.toml", f"{real_s3_url}/brain/out"
    assert teravox("upload", local_run / "input", f"{real_s3_url}/brain").returncode == 0
    assert teravox("enqueue", job, "--queue", sqs_url, "--memory", MEMORY).returncode == 0
    faults, die, follower = Counter(), random.Random(SEED), Follower(output)

    def purge_and_retry():
        open_queue(sqs_url).purge()
        assert teravox("retry", job).returncode == 0

    with ExitStack() as stack:
        endpoints = {
            "AWS_ENDPOINT_URL_S3": stack.enter_context(sabotaged(real_s3, SEED, faults)),
            "AWS_ENDPOINT_URL_SQS": stack.enter_context(sabotaged(ministack, SEED + 1, faults)),
        }
        fleet = Fleet(sqs_url, endpoints)
        stack.callback(fleet.close)
        harms = {
            "SIGKILL": lambda: fleet.end_one(die.randrange(2), signal.SIGKILL),
            "SIGTERM": lambda: fleet.end_one(die.randrange(2), signal.SIGTERM),
            "outlasted lease": fleet.freeze,
            "purge and retry": purge_and_retry,
        }
        order = itertools.cycle(die.sample(list(harms), len(harms)))
        gap = sum(stage.tasks for stage in follower.status().stages) // 7
        due = 1
        while (status := follower.status()).state == "running":
            if fleet.count("task") >= due:
                harms[harm := next(order)]()
                faults[harm] += 1
                due += gap
            time.sleep(0.5)
        faults["full scratch disk"] = fleet.count("error", "File too large")

    print(f"Survived {faults.total()} faults: {dict(faults)}")
    assert status.state == "done", status.cause
    assert result_digests(f"{output}/public") == result_digests(local_run / "out" / "public")
    assert all(faults[harm] for harm in (*harms, "503", "cut in the answer", "lost message"))
