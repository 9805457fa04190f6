import pytest

from teravox_orchestrator.queues import open_queue


@pytest.fixture(params=["fq_url", pytest.param("sqs_url", marks=pytest.mark.service)])
def queue(request):
    return open_queue(request.getfixturevalue(request.param))


@pytest.fixture
def script(tmp_path):
    (tmp_path / "script").mkdir()
    return tmp_path / "script"
