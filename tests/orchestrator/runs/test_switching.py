"""Corners of the switch and of repairs, most of which `test_sequences.py` has found."""

import os
import shutil

import numpy as np
import pytest

from teravox import storage
from teravox.errors import InputError
from teravox.storage import parts
from teravox_orchestrator import api
from teravox_orchestrator.workers.requests import TaskRequest, perform
from tests.registration.jobs import write_job as write_tables
from tests.registration.jobs import write_nrrd
from tests.slides.support import save_ramps, write_job
from tests.support.jobs import digests, run_job, run_plan
from tests.support.toys import toy_plan


def volume_job(folder, grey):
    write_nrrd(folder / "brain.nrrd", np.full((2, 4, 8), grey, "u2"), 10)
    return write_tables(folder, volume={"source": "brain.nrrd"}, publish={"formats": ["tiff"]})


@pytest.fixture
def slides(tmp_path):
    """A job of two slides that has been run."""
    for name in "ab":
        save_ramps(tmp_path / f"slides/{name}.png", 300, 20)
    run_job(job := write_job(tmp_path))
    return job


def test_an_unchanged_entry_point_is_down_while_its_files_are_replaced(slides, monkeypatch):
    seen, replace = [], os.replace
    folder = slides.parent / "out/public/slides/a"

    def watched(source, target):
        if target.startswith(f"{folder}/TileGroup"):
            seen.append((folder / "ImageProperties.xml").exists())
        replace(source, target)

    monkeypatch.setattr(os, "replace", watched)
    run_job(write_job(slides.parent, more="quality = 50"))
    assert seen == [False] * 3
    assert (folder / "ImageProperties.xml").exists()


def test_a_damaged_thumbnail_is_remade_and_not_copied_into_the_report(slides):
    public = slides.parent / "out/public"
    right = digests(public)
    thumbnail = public / "slides/a/thumbnail.jpeg"
    thumbnail.write_bytes(bytes(thumbnail.stat().st_size))
    shutil.rmtree(public / "slides/b")
    run_job(slides)
    assert digests(public) == right


def test_a_users_folder_in_the_place_of_a_dropped_slide_is_not_taken_for_it(slides):
    run_job(write_job(slides.parent, ["slides/b.png"]))
    tile = slides.parent / "out/public/slides/a/TileGroup0/0-0-0.jpg"
    tile.parent.mkdir(parents=True)
    tile.write_text("mine")
    with pytest.raises(InputError, match=r"0-0-0\.jpg is in the way"):
        run_job(write_job(slides.parent))


def test_a_part_whose_record_is_lost_is_still_taken_down(tmp_path):
    run_plan(toy_plan(tmp_path, path="old"))
    for path in (tmp_path / parts.record_path("public/old"), *tmp_path.rglob("begun.json")):
        path.unlink()
    run_plan(toy_plan(tmp_path))
    assert not (tmp_path / "public/old").exists()


def test_what_a_killed_switch_left_half_written_is_removed(tmp_path):
    run_plan(toy_plan(tmp_path))
    (left := tmp_path / "public/.0123.teravox-partial").write_text("half a page")
    run_plan(toy_plan(tmp_path, offset=1))
    assert not left.exists()


def test_the_status_can_be_read_though_result_json_is_cut_off(tmp_path):
    run_plan(toy_plan(tmp_path))
    (tmp_path / "result.json").write_text('{"links"')
    assert api.status(tmp_path).state == "done"


def test_shards_stay_while_their_stage_is_redone_for_its_lost_records(tmp_path):
    run_job(job := volume_job(tmp_path, 1))
    (tmp_path / "out" / parts.record_path("public/volume")).unlink()
    (manifest,) = tmp_path.glob("out/work/receipts/publishing.shards-*/manifest.json")
    manifest.unlink()
    (shard,) = tmp_path.glob("out/public/volume/*/0.shard")
    os.link(shard, tmp_path / "the same file")
    run_job(job)
    assert shard.samefile(tmp_path / "the same file")


def test_a_task_of_an_older_plan_writes_no_slice_over_a_newer_export(tmp_path):
    run_plan(old := api.plan(volume_job(tmp_path, 1)))
    shards = {path: path.read_bytes() for path in tmp_path.rglob("*.shard")}
    run_job(volume_job(tmp_path, 2))
    for path, data in shards.items():  # as the task read them, before it froze
        storage.write(str(path), data)
    right = digests(tmp_path / "out/public")
    with pytest.raises(RuntimeError, match="another plan"):
        perform(TaskRequest(plan=old.url, stage=len(old.stages) - 2, method="run"))
    assert digests(tmp_path / "out/public") == right


def test_a_record_that_a_frozen_worker_put_back_is_found_by_verify_and_mended(tmp_path):
    run_plan(toy_plan(tmp_path))
    right = digests(tmp_path / "public")
    parts.write_record(str(tmp_path), parts.PartRecord(path="public/sums"))
    assert [*api.verify(tmp_path).faults] == [parts.record_path("public/sums")]
    run_plan(toy_plan(tmp_path))
    assert not api.verify(tmp_path).faults
    assert digests(tmp_path / "public") == right


def test_a_slide_that_is_damaged_before_its_stage_ends_is_remade_and_not_left_out(tmp_path):
    save_ramps(tmp_path / "slides/a.png", 40, 20)
    log = []

    def harm_once(entry):
        log.append(entry)
        if len(log) == 1:
            (tmp_path / "out/public/slides/a/slide.json").write_text("")

    assert run_job(write_job(tmp_path), log=harm_once)["slides"]["failed"] == []
    assert not api.verify(tmp_path / "out").faults


def test_a_part_is_taken_down_though_all_records_are_lost_after_the_next_run_began(
    tmp_path, fq_url
):
    run_plan(toy_plan(output := tmp_path / "out", path="old"))
    api.enqueue(toy_plan(output), fq_url)
    shutil.rmtree(output / parts.RECORDS)
    run_plan(toy_plan(output))
    assert not (output / "public/old").exists()


def test_verify_reads_the_receipts_of_a_stage_whose_manifest_is_lost(tmp_path):
    run_plan(plan := toy_plan(tmp_path))
    (tmp_path / f"work/receipts/{plan.stages[0].key}/manifest.json").unlink()
    (tmp_path / (path := f"{plan.stages[0].folder}/2")).write_text("0")
    assert [*api.verify(tmp_path).faults] == [path]
