"""The stack against AWS's documented rules, and against the calls that the code makes."""

import itertools
import re
import subprocess
from fnmatch import fnmatchcase
from pathlib import Path

import pytest

from teravox_orchestrator.queues import sqs
from teravox_orchestrator.resources import parse_bytes
from teravox_orchestrator.workers import retries
from tests.cloud.stack import PATH, TEMPLATE, listed, properties, worker_statements
from tests.support.jobs import COMMAND, digests, run_plan
from tests.support.services import need
from tests.support.toys import toy_plan


def test_cfn_lint_passes():
    done = subprocess.run([need("cfn-lint"), PATH], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout
    assert PATH.stat().st_size <= 51_200  # the most that CreateStack takes as a body


def test_the_stack_is_created_and_then_updated_on_a_mock(monkeypatch):
    from moto import mock_aws

    from infra.deploy import deploy

    for name in ("AWS_ENDPOINT_URL", "AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL_SQS"):
        monkeypatch.delenv(name)  # moto answers inside botocore, by the usual host names
    with mock_aws():
        outputs = deploy("brains", {"MaxWorkers": "7"})
        assert outputs["Queue"] == "sqs://brains"
        assert sqs.SqsQueue("brains").count_dead_letters() == 0
        assert deploy("brains", {}) == outputs


def workers_for(demand):
    """Step scaling as documented: bounds count from the threshold, the lower one inclusive."""
    over = demand - properties("HasWork")["Threshold"]
    policy = properties("FollowDemand" if over >= 0 else "GoToZero")
    (count,) = [
        step["ScalingAdjustment"]
        for step in policy["StepScalingPolicyConfiguration"]["StepAdjustments"]
        if step.get("MetricIntervalLowerBound", -1e9)
        <= over
        < step.get("MetricIntervalUpperBound", 1e9)
    ]
    return count


def test_workers_follow_the_backlog_from_zero_and_back():
    most = TEMPLATE["Parameters"]["MaxWorkers"]["MaxValue"]
    assert workers_for(0) == properties("Capacity")["MinCapacity"] == 0
    assert all(min(n, most) <= workers_for(n) <= 2 * n for n in range(1, 5000))
    assert properties("Capacity")["MaxCapacity"] == {"Ref": "MaxWorkers"}
    steps = properties("FollowDemand")["StepScalingPolicyConfiguration"]["StepAdjustments"]
    assert len(steps) <= 20
    assert all(
        a["MetricIntervalUpperBound"] == b["MetricIntervalLowerBound"]
        for a, b in itertools.pairwise(steps)
    )


@pytest.mark.parametrize("alarm", ["HasWork", "HasNoWork"])
def test_leased_and_delayed_messages_keep_workers_alive(alarm):
    total, *parts = properties(alarm)["Metrics"]
    assert all(part["Id"] in total["Expression"] for part in parts)
    assert {part["MetricStat"]["Metric"]["MetricName"] for part in parts} == {
        f"ApproximateNumberOfMessages{kind}" for kind in ("Visible", "NotVisible", "Delayed")
    }


def test_every_worker_size_is_one_that_fargate_sells_and_holds_its_memory():
    sold_gib = {1: range(2, 9), 2: range(4, 17), 4: range(8, 31), 8: range(16, 61, 4)}
    for name, size in TEMPLATE["Mappings"]["Sizes"].items():
        assert int(size["Memory"]) / 1024 in sold_gib[int(size["Threads"])]
        assert int(size["Cpu"]) == 1024 * int(size["Threads"])
        assert int(size["Memory"]) * 2**20 > parse_bytes(name) + 300e6


def test_workers_end_a_bad_job_before_the_queue_buries_its_message():
    assert properties("Queue")["RedrivePolicy"]["maxReceiveCount"] > 2 * retries.MAX_DELIVERIES


def test_the_role_allows_exactly_the_queue_calls_that_a_worker_makes():
    called = re.findall(r'(?:_call|_while_held)\(\s*"(\w+)"', Path(sqs.__file__).read_text())
    # A batch is authorised as its single call, and no worker purges.
    actions = {"sqs:" + name.removesuffix("_batch").title().replace("_", "") for name in called}
    allowed = {action for one in worker_statements("sqs") for action in listed(one["Action"])}
    assert allowed == actions - {"sqs:PurgeQueue"}


def test_strangers_may_read_nothing_in_work_and_workers_may_write_all_of_an_output(tmp_path):
    def matching(statement):
        names = (one["Fn::Sub"] for one in statement["Resource"])
        patterns = [name.removeprefix("${Bucket.Arn}/") for name in names]
        return {key for key in keys if any(fnmatchcase(key, one) for one in patterns)}

    run_plan(toy_plan(tmp_path / "out"))
    (tmp_path / "out" / "public" / "index.html").write_text("an edit, which is set aside")
    run_plan(toy_plan(tmp_path / "out", offset=1))
    keys = {*digests(tmp_path)}
    assert any("/set_aside/" in key for key in keys)
    (shared,) = properties("BucketPolicy")["PolicyDocument"]["Statement"]
    assert matching(shared) == {key for key in keys if key.startswith("out/public/")}
    assert matching(worker_statements("s3")[-1]) == keys


def test_the_container_command_is_one_that_the_worker_takes_and_limits_it_to_the_bucket():
    command = properties("Worker")["ContainerDefinitions"][0]["Command"]
    assert command[command.index("--allow") + 1] == {"Fn::Sub": "s3://${Bucket}"}
    words = [word if isinstance(word, str) else "1" for word in command]
    done = subprocess.run([*COMMAND, *words], capture_output=True, text=True)
    assert "--queue 1: not a queue" in done.stderr


def test_no_traffic_crosses_a_nat():
    assert not any("NatGateway" in one["Type"] for one in TEMPLATE["Resources"].values())
    assert properties("S3Endpoint")["RouteTableIds"] == [properties("RoutesA")["RouteTableId"]]
