import os
import uuid
from pathlib import Path

import pytest

from teravox_orchestrator.memory import ONE_THREAD
from tests.support import services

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


@pytest.fixture
def s3_url(ministack, monkeypatch):
    import boto3

    monkeypatch.setenv("AWS_ENDPOINT_URL_S3", ministack)
    name = f"bucket-{uuid.uuid4().hex[:12]}"
    boto3.Session().client("s3").create_bucket(Bucket=name)
    return f"s3://{name}"
