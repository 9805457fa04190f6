import json
import os
import urllib.request
import uuid
from pathlib import Path

import pytest

from teravox_orchestrator.resources import ONE_THREAD
from tests.support import ceph, services

# Before any client is imported, so that none goes looking for a real cloud.
os.environ.update(services.NO_CLOUD | ONE_THREAD)
os.environ.pop("AWS_PROFILE", None)

ROOT = Path(__file__).parents[1]
DATA = Path(os.environ.get("TERAVOX_TEST_DATA", ROOT.parent / "shared" / "data"))
_CHROMIUM_FLAGS = [
    "--use-gl=angle",
    "--use-angle=swiftshader",
    "--enable-unsafe-swiftshader",
    "--disable-background-networking",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1, EXCLUDE localhost",
]


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    """Under TERAVOX_NO_SKIPS, a test of a service, a browser or present data must run."""
    report = yield
    needed = ["service", "browser", *(["real_data"] if DATA.is_dir() else [])]
    marks = {mark.name for mark in item.iter_markers()}
    excused = "real_data" in marks and not DATA.is_dir()
    if report.skipped and os.environ.get("TERAVOX_NO_SKIPS") and marks & {*needed} and not excused:
        report.outcome = "failed"
        report.longrepr = f"This test may not be skipped here: {report.longrepr}"
    return report


@pytest.fixture(scope="session")
def real_data():
    if not DATA.is_dir():
        pytest.skip(f"no measured data at {DATA}; set TERAVOX_TEST_DATA")
    return DATA


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import sync_playwright

    program = os.environ.get("TERAVOX_CHROMIUM") or services.need("chromium")
    with sync_playwright() as playwright:
        chromium = playwright.chromium.launch(executable_path=program, args=_CHROMIUM_FLAGS)
        yield chromium
        chromium.close()


@pytest.fixture
def page(browser):
    context = browser.new_context(viewport={"width": 1280, "height": 800})
    context.set_default_timeout(90_000)
    opened = context.new_page()
    yield opened
    opened.close()
    context.close()


@pytest.fixture(scope="session")
def ministack(tmp_path_factory):
    with services.ministack(tmp_path_factory.mktemp("ministack")) as endpoint:
        yield endpoint


@pytest.fixture(scope="session")
def real_s3(tmp_path_factory):
    with ceph.gateway(tmp_path_factory.mktemp("ceph")) as endpoint:
        yield endpoint


@pytest.fixture(scope="session")
def gcs_emulator(tmp_path_factory):
    with services.gcs_emulator(tmp_path_factory.mktemp("gcs")) as endpoint:
        yield endpoint


def _name():
    return f"test-{uuid.uuid4().hex[:12]}"


def _bucket_on(endpoint, monkeypatch):
    import boto3

    monkeypatch.setenv("AWS_ENDPOINT_URL_S3", endpoint)
    boto3.Session().client("s3").create_bucket(Bucket=(name := _name()))
    return f"s3://{name}"


@pytest.fixture
def s3_url(ministack, monkeypatch):
    return _bucket_on(ministack, monkeypatch)


@pytest.fixture
def real_s3_url(real_s3, monkeypatch):
    return _bucket_on(real_s3, monkeypatch)


@pytest.fixture
def gs_url(gcs_emulator, monkeypatch):
    monkeypatch.setenv("STORAGE_EMULATOR_HOST", gcs_emulator)
    monkeypatch.setenv("TENSORSTORE_GCS_HTTP_URL", gcs_emulator)
    body = json.dumps({"name": (name := _name())}).encode()
    headers = {"Content-Type": "application/json"}
    urllib.request.urlopen(
        urllib.request.Request(f"{gcs_emulator}/storage/v1/b", body, headers)
    ).close()
    return f"gs://{name}"


@pytest.fixture
def sqs_url(ministack, monkeypatch):
    """A queue with dead letters, as the stack makes it."""
    import boto3

    monkeypatch.setenv("AWS_ENDPOINT_URL_SQS", ministack)
    sqs, name = boto3.Session().client("sqs"), _name()
    dead = sqs.create_queue(QueueName=f"{name}-letters")["QueueUrl"]
    found = sqs.get_queue_attributes(QueueUrl=dead, AttributeNames=["QueueArn"])["Attributes"]
    policy = {"deadLetterTargetArn": found["QueueArn"], "maxReceiveCount": 25}
    sqs.create_queue(QueueName=name, Attributes={"RedrivePolicy": json.dumps(policy)})
    return f"sqs://{name}"


@pytest.fixture
def fq_url(tmp_path):
    return f"fq://{tmp_path}/queue"
