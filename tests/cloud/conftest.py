import pytest

from containers.warm_up import write_job
from tests.support.jobs import teravox

MEMORY = "2GB"


@pytest.fixture(
    scope="session", params=["small mosaic", pytest.param("demo", marks=pytest.mark.long)]
)
def local_run(request, tmp_path_factory):
    """A folder whose `input` holds a job, and whose `out` holds that job's result, run here."""
    folder = tmp_path_factory.mktemp("local-run")
    if request.param == "demo":
        assert teravox("demo", folder / "input", "--only-input").returncode == 0
    else:
        write_job(folder / "input")
    done = teravox("run", folder / "input", "--memory", MEMORY)
    assert done.returncode == 0, done.stderr
    (folder / "input" / "out").rename(folder / "out")
    return folder
