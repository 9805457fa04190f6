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

from teravox_orchestrator import api
from teravox_orchestrator.queues import open_queue
from teravox_orchestrator.runs.state import RunState
from teravox_orchestrator.runs.status import Follower
from tests.cloud.conftest import MEMORY
from tests.cloud.saboteur import sabotaged
from tests.support.jobs import COMMAND, result_digests, teravox

LEASE_SECONDS = 4
SEED = int(os.environ.get("TERAVOX_FAULT_SEED", "1"))
LEAST_FAULTS = 1000
TARGETS = {"registration.fit", "warping.warp"}
"""The kinds of stage in which the workers are killed, whatever the die says."""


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


def work_under_fire(job, queue, servers, seed, faults):
    """Work a job to its end. Return its status, and the stages in which all workers were killed."""
    assert teravox("enqueue", job, "--queue", queue, "--memory", MEMORY).returncode == 0
    output = job.replace("job.toml", "out")
    die, follower, struck = random.Random(seed), Follower(output), set()
    kinds = [stage.kind for stage in RunState(output).last_plan().stages]

    def purge_and_retry():
        open_queue(queue).purge()
        assert teravox("retry", job).returncode == 0

    with ExitStack() as stack:
        endpoints = {
            name: stack.enter_context(sabotaged(server, die.random(), faults))
            for name, server in servers.items()
        }
        fleet = Fleet(queue, endpoints)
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
            stages = zip(kinds, status.stages, strict=True)
            running = {kind for kind, stage in stages if stage.state == "running"}
            if running & TARGETS - struck:
                struck |= running
                for which in range(2):
                    fleet.end_one(which, signal.SIGKILL)
                faults["SIGKILL"] += 2
            elif fleet.count("task") >= due:
                harms[harm := next(order)]()
                faults[harm] += 1
                due += gap
            time.sleep(0.3)
        faults["full scratch disk"] += fleet.count("error", "File too large")
    assert all(faults[harm] for harm in harms)
    return status, struck


@pytest.mark.service
def test_faults_change_no_byte(real_s3, real_s3_url, ministack, sqs_url, local_run, request):
    """The demo, which is registered to an atlas, is repeated until it has met enough faults."""
    is_long = request.node.get_closest_marker("long")
    servers = {"AWS_ENDPOINT_URL_S3": real_s3, "AWS_ENDPOINT_URL_SQS": ministack}
    faults, struck = Counter(), set()
    for seed in range(SEED, SEED + (5 if is_long else 1)):
        home = f"{real_s3_url}/brain-{seed}"
        assert teravox("upload", local_run / "input", home).returncode == 0
        status, kinds = work_under_fire(f"{home}/job.toml", sqs_url, servers, seed, faults)
        print(f"Met {faults.total()} faults, the last in {status.seconds} s: {dict(faults)}")
        assert status.state == "done", status.cause
        assert result_digests(f"{home}/out/public") == result_digests(local_run / "out" / "public")
        assert not api.verify(f"{home}/out").faults
        struck |= kinds
        if faults.total() >= LEAST_FAULTS:
            break
    assert all(faults[harm] for harm in ("503", "cut in the answer", "lost message"))
    if is_long:
        assert faults.total() >= LEAST_FAULTS
        assert struck >= TARGETS
