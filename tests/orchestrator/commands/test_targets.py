"""No command writes over an input of the job, or loses a file that is not its own."""

import os
import shutil

import numpy as np
import pytest
import tifffile
from typer.testing import CliRunner

from teravox.errors import InputError
from teravox_orchestrator.cli import build_app
from teravox_orchestrator.commands.targets import require_safe
from teravox_orchestrator.jobs.job import build_job
from teravox_orchestrator.jobs.named_files import named_by_job
from tests.support.jobs import digests, run_job

JOB = 'output = "out"\n[volume]\nsource = "stack"\nvoxel_size_um = [1, 1, 1]\n'


def command(*words):
    done = CliRunner().invoke(build_app(words[0]), [*map(str, words)], catch_exceptions=False)
    assert done.exit_code == 0, done.output


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("targets")
    for name in ("stack", "archive"):
        (folder / name).mkdir()
    for z in range(3):
        tifffile.imwrite(folder / f"archive/{z}.tif", np.full((8, 8), z, np.uint8))
        (folder / f"stack/{z}.tif").symlink_to(folder / f"archive/{z}.tif")
    (folder / "job.toml").write_text(JOB)
    (folder / "link").symlink_to(folder / "stack")
    (folder / "shared").symlink_to(folder / "out/public")
    os.link(folder / "archive/1.tif", folder / "hard.tif")
    run_job(folder / "job.toml")
    return folder


@pytest.mark.parametrize("source", ["job.toml", ".", "out", "out/public", "shared/volume"])
@pytest.mark.parametrize(
    "target",
    ["stack/0.tif", "link/0.tif", "archive/0.tif", "hard.tif", "out/work/a.tif", "shared/a.tif"],
)
def test_a_cutout_never_lands_on_an_input_or_in_the_output(finished, source, target):
    before = digests(finished)
    with pytest.raises(InputError, match="Name another place"):
        command("cutout", finished / source, finished / target, "--overwrite")
    assert digests(finished) == before


@pytest.mark.parametrize("source", ["job.toml", "out"])
def test_a_cutout_does_not_become_a_slice_of_the_input(finished, source):
    with pytest.raises(InputError, match="the input"):
        command("cutout", finished / source, finished / "link/3.tif")


@pytest.mark.parametrize("has_attributes", [True, False])
def test_a_cutout_replaces_only_its_own_unchanged_file(
    finished, tmp_path, monkeypatch, has_attributes
):
    if not has_attributes:
        monkeypatch.delattr(os, "setxattr", raising=False)
    words = ("cutout", finished / "job.toml", target := tmp_path / "a.tif")
    command(*words)
    command(*words, "--box", "0,0,0,4,4,2")
    assert tifffile.imread(target).shape == (2, 4, 4)
    target.write_bytes(b"painted over")
    with pytest.raises(InputError, match="--overwrite"):
        command(*words)
    assert target.read_bytes() == b"painted over"
    command(*words, "--overwrite")


def test_a_name_that_a_glob_of_the_job_would_match_is_refused(tmp_path):
    (tmp_path / "job.toml").write_text('output = "out"\n[slides]\nfiles = ["*.tif", "a/**/*.svs"]')
    (tmp_path / "a").mkdir()
    for name in ("new.TIF", "a/b/new.svs", "job.toml"):
        with pytest.raises(InputError, match="the input"):
            require_safe(f"{tmp_path}/{name}", str(tmp_path))
    for name in ("new.nrrd", "a/new.tif", "new.svs"):
        require_safe(f"{tmp_path}/{name}", str(tmp_path))


def test_a_path_inside_hdf5_is_no_folder_of_the_disk():
    job = build_job({"output": "/o", "scan": {"files": "/a.h5", "datasets": {"frames": "/data"}}})
    assert named_by_job(job) == {"/a.h5"}


@pytest.mark.parametrize(
    "words", [("poses",), ("init", "a.nrrd", "--job"), ("sections", "convert", "a.xml"), ("demo",)]
)
def test_no_other_command_writes_into_an_output(finished, words):
    with pytest.raises(InputError, match="which Teravox manages"):
        command(*words, finished / "shared/new.csv")


def test_the_demo_keeps_the_users_files_and_an_export_the_database(tmp_path):
    words = ("demo", tmp_path, "--kind", "slides", "--only-input")
    command(*words)
    (tmp_path / "job.toml").unlink()
    shutil.rmtree(tmp_path / "slides")
    (tmp_path / "labels.csv").write_text("mine")
    command(*words)
    assert (tmp_path / "labels.csv").read_text() == "mine"
    assert (tmp_path / "job.toml").exists()
    assert any((tmp_path / "slides").iterdir())

    database = ("--database", tmp_path / "portal.db")
    command("portal", "terms", "import", tmp_path / "terms.csv", *database)
    for target, cause in (("terms.csv", "--overwrite"), ("portal.db", "the input")):
        with pytest.raises(InputError, match=cause):
            command("portal", "terms", "export", tmp_path / target, *database)
