"""Results that the first release published, which has no lists of files: repair and replace."""

import os
import shutil

import numpy as np
import pytest
import tifffile

from teravox_orchestrator import api
from tests.orchestrator.runs.test_accidents import first_shard, published, ran, voxels
from tests.slides.support import save_ramps
from tests.support.jobs import digests, teravox
from tests.support.release import released_command

JOB = """output = "out"
[volume]
source = "a.tif"
voxel_size_um = 2
[slides]
files = ["slides/*"]
pixel_size_um = 1
[slides.cells]
[publish]
formats = ["tiff", "ome-zarr"]
"""
MINE = ("volume/notes.txt", "volume_tiff/mask.tif", "slides/b/drawing.svg", "report/draft.png")


@pytest.fixture(scope="module")
def release(tmp_path_factory):
    return released_command(tmp_path_factory.mktemp("release"))


@pytest.fixture(scope="module")
def stored(tmp_path_factory, release):
    folder = tmp_path_factory.mktemp("stored")
    tifffile.imwrite(folder / "a.tif", voxels())
    for name in ("a.png", "b.png"):
        save_ramps(folder / "slides" / name)
    (folder / "job.toml").write_text(JOB)
    assert release("run", folder, "--memory", "2GB").wait() == 0
    for name in MINE:
        (folder / "out/public" / name).write_text("mine")
    shutil.copytree(folder / "out", folder / "whole")
    assert release("clean", folder).wait() == 0
    (folder / "out").rename(folder / "cleaned")
    return folder


@pytest.fixture(params=["whole", "cleaned"])
def job(stored, request):
    shutil.rmtree(stored / "out", ignore_errors=True)
    shutil.copytree(stored / request.param, stored / "out")
    (stored / "job.toml").write_text(JOB)
    return stored / "job.toml"


def test_it_is_intact_and_a_new_address_redoes_only_the_report(job):
    public = job.parent / "out/public"
    before, result = digests(public), api.status(job)
    assert api.verify(job).faults == {}
    assert (result.verdict, result.checks) == (None, ())
    assert {*ran(job)} <= {"finish"}
    job.write_text(f'{JOB}base_url = "https://lab.example/brain"')
    assert ran(job) == {"finish": 1}
    assert api.status(job).verdict is None
    assert api.status(job).links.keys() == result.links.keys()
    after = digests(public)
    assert {name.split("/")[0] for name, _ in before.items() ^ after.items()} <= {
        "index.html",
        "report",
    }
    assert sorted(v for k, v in before.items() if k.startswith("report/")) == sorted(
        v for k, v in after.items() if k.startswith("report/")
    )


@pytest.mark.parametrize("harm", [os.unlink, lambda path: os.truncate(path, 5000)])
def test_a_shard_that_was_lost_before_the_upgrade_is_remade_under_its_name(job, harm):
    out = job.with_name("out")
    before = digests(out / "public/volume")
    harm(first_shard(out))
    assert [*api.verify(job).faults] == [str(first_shard(out).relative_to(out))]
    assert "convert slides" not in ran(job)
    assert digests(out / "public/volume") == before
    assert api.verify(job).faults == {}


def test_lost_tiles_and_files_of_exports_are_noticed(job):
    public = job.with_name("out") / "public"
    lost = [
        "volume.ome.zarr/0/c/0/0/1",
        "volume_tiff/slice_00019.tif",
        "slides/a/TileGroup0/2-1-1.jpg",
    ]
    for name in lost:
        (public / name).unlink()
    assert {*api.verify(job).faults} == {f"public/{name}" for name in lost}
    ran(job)
    assert all((public / name).exists() for name in [*lost, *MINE])


@pytest.mark.parametrize(
    "name", ["result.json", "public/index.html", "public/v/neuroglancer/standalone.js"]
)
def test_a_lost_file_of_the_report_is_remade(job, name):
    (job.with_name("out") / name).unlink()
    assert [*api.verify(job).faults] == [name]
    assert ran(job) == {"finish": 1}
    assert (job.with_name("out") / name).exists()


def test_a_series_that_was_corrected_in_place_and_a_picture_beside_it_are_not_lost(
    release, tmp_path
):
    assert release("demo", tmp_path / "demo", "--kind", "sections", "--memory", "2GB").wait() == 0
    job, sections = tmp_path / "demo/job.toml", tmp_path / "demo/out/public/sections"
    assert api.verify(job).faults == {}
    corrected = (sections / "series.json").read_text().replace("1", "2", 1)
    (sections / "series.json").write_text(corrected)
    (sections / "images/photo1.jpg").write_text("mine")
    job.write_text(job.read_text().replace("[sections]", '[sections]\nmap_size = "image"'))
    assert "map sections" in ran(job)
    (kept,) = tmp_path.glob("demo/out/work/set_aside/*-public/sections/series.json")
    assert (kept.read_text(), (sections / "images/photo1.jpg").read_text()) == (corrected, "mine")


def test_a_lost_info_hides_no_lost_shard(job):
    out = job.with_name("out")
    before = digests(out / "public/volume")
    shutil.rmtree(first_shard(out).parent)
    (out / "public/volume/info").unlink()
    ran(job)
    assert digests(out / "public/volume") == before


def test_another_job_takes_down_all_that_it_wrote_and_nothing_else(job):
    out = job.with_name("out")
    tifffile.imwrite(job.with_name("b.tif"), voxels(1))
    job.write_text('output = "out"\n[volume]\nsource = "b.tif"\nvoxel_size_um = 2')
    assert api.changes(job).from_other_input
    ran(job)
    assert np.array_equal(published(out), voxels(1))
    job.write_text(job.read_text().replace('"out"', '"fresh"'))
    ran(job)
    assert digests(out / "public").keys() == {*digests(job.with_name("fresh") / "public"), *MINE}
    shutil.rmtree(job.with_name("fresh"))


def test_a_run_that_it_enqueued_is_finished_by_upgraded_workers(stored, release, fq_url):
    shutil.rmtree(stored / "out", ignore_errors=True)
    (stored / "job.toml").write_text(JOB)
    assert release("enqueue", stored, "--queue", fq_url, "--memory", "2GB").wait() == 0
    assert teravox("worker", "--queue", fq_url, "--exit-when-idle").returncode == 0
    assert api.status(stored).state == "done"
    for part in ("volume", "volume_tiff", "slides", "cells"):
        made = digests(stored / "out/public" / part)
        earlier = digests(stored / "whole/public" / part)
        assert made == {name: one for name, one in earlier.items() if f"{part}/{name}" not in MINE}
