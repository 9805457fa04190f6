"""Accidents that users have, each of which must cost no file and publish nothing wrong."""

import json
import os
import pty
import shutil
import subprocess
import time
from collections import Counter

import numpy as np
import pytest
import tensorstore
import tifffile

from containers.warm_up import SHIFT
from teravox.errors import InputError
from teravox.storage import local
from teravox_orchestrator import api
from teravox_orchestrator.queues import open_queue
from teravox_orchestrator.runs import control
from teravox_orchestrator.runs.state import RunState
from tests.support.jobs import COMMAND, digests, run_job, run_plan, teravox


def voxels(seed=0):
    return np.random.default_rng(seed).integers(1, 60000, (20, 40, 600), np.uint16)


def write_job(folder, source="a.tif", output="out", more=""):
    text = f'output = "{output}"\n[volume]\nsource = "{source}"\nvoxel_size_um = 2\n{more}'
    (folder / "job.toml").write_text(text)
    return folder / "job.toml"


@pytest.fixture
def job(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", voxels())
    return write_job(tmp_path)


def ran(job):
    entries = []
    run_job(job, log=entries.append)
    return Counter(entry["stage"] for entry in entries if entry["event"] == "task")


def published(output):
    spec = {"driver": "neuroglancer_precomputed", "kvstore": f"file://{output}/public/volume/"}
    return tensorstore.open(spec).result()[..., 0].read().result().T


def first_shard(output):
    key = json.loads((output / "public/volume/info").read_text())["scales"][0]["key"]
    return output / "public/volume" / key / "0.shard"


def zero_the_middle(path):
    with open(path, "r+b") as file:
        file.seek(path.stat().st_size // 2)
        file.write(bytes(min(64, path.stat().st_size // 2)))


def refused(job, message):
    before = digests(job.parent)
    with pytest.raises(InputError, match=message):
        api.run(job, "2GB")
    assert digests(job.parent) == before


@pytest.mark.parametrize("source", ["out/public/volume/b.tif", "link.tif", "*/*/vol*/*.tif"])
def test_an_input_in_the_result_is_refused_by_any_spelling(job, tmp_path, source):
    ran(job)
    tifffile.imwrite(tmp_path / "out/public/volume/b.tif", voxels(1))
    (tmp_path / "link.tif").symlink_to("out/public/volume/b.tif")
    refused(write_job(tmp_path, source), "is an input, but lies in .*public/volume")


@pytest.mark.parametrize(
    "name",
    [
        "result.json",
        "public/index.html",
        "public/volume/x",
        "work/stages/x",
        "work",
    ],
)
def test_a_file_in_the_way_is_refused_before_anything_is_written(job, tmp_path, name):
    (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
    (tmp_path / name).write_text("mine")
    refused(write_job(tmp_path, output="."), "is in the way")


def test_files_beside_and_among_ours_outlive_runs_and_clean(job, tmp_path):
    mine = ["work/notes.txt", "public/paper/fig.png"]
    later = [
        "public/volume/notes.txt",
        "work/damaged/1.tif",
        "work/queue/next.txt",
        "work/stages/mine/x",
        "work/runs/mine",
    ]
    for names, size in ((mine, 2), (later, 3)):
        for name in names:
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(name)
        job.write_text(f'output = "."\n[volume]\nsource = "a.tif"\nvoxel_size_um = {size}')
        ran(job)
        api.clean(job)
    assert [(tmp_path / name).read_text() for name in mine + later] == mine + later


@pytest.mark.parametrize("name", ["public", "public/volume", "work", "work/stages"])
def test_no_link_out_of_the_output_is_followed(job, tmp_path, name):
    ran(job)
    (tmp_path / "out" / name).rename(tmp_path / "elsewhere")
    (tmp_path / "out" / name).symlink_to(tmp_path / "elsewhere")
    tifffile.imwrite(tmp_path / "a.tif", voxels(1))
    refused(job, "is a link")


def test_the_output_may_itself_be_a_link(job, tmp_path):
    (tmp_path / "disk").mkdir()
    (tmp_path / "out").symlink_to("disk")
    ran(job)
    assert np.array_equal(published(tmp_path / "disk"), voxels())


def test_an_edited_file_of_ours_is_kept_when_it_is_replaced(job, tmp_path):
    ran(job)
    (tmp_path / "out/public/index.html").write_text("an evening's work")
    ran(job)
    (kept,) = tmp_path.glob("out/work/set_aside/*-public/index.html")
    assert kept.read_text() == "an evening's work"
    assert str(kept) in api.status(job).warnings[-1]


@pytest.mark.parametrize("extra", [b"", b"longer"])
def test_a_retouched_slice_of_an_export_is_kept_when_its_task_runs_again(job, tmp_path, extra):
    ran(write_job(tmp_path, more='[publish]\nformats = ["tiff"]'))
    edited, lost = (tmp_path / f"out/public/volume_tiff/slice_0000{z}.tif" for z in (3, 4))
    edited.write_bytes(retouched := edited.read_bytes()[:-9] + bytes(9) + extra)
    lost.unlink()
    ran(job)
    assert [path.read_bytes() for path in tmp_path.glob("out/work/set_aside/**/*.tif")] == [
        retouched
    ]


def test_a_repair_that_lacks_its_input_is_refused_before_it_takes_a_shard_out(job, tmp_path):
    ran(job)
    api.clean(job)
    zero_the_middle(first_shard(tmp_path / "out"))
    api.verify(job)
    (tmp_path / "a.tif").unlink()
    with pytest.raises(InputError, match=r"a\.tif has gone"):
        api.retry(job)
    assert first_shard(tmp_path / "out").exists()


def test_points_use_the_published_transform_until_the_next_is(job, tmp_path):
    def mapped():
        return teravox("points", job, "-", "--to", "sample", input="x,y,z\n0.1,0.02,0.02\n").stdout

    def interrupt(entry):
        if entry.get("stage") == "warp to registered":
            raise KeyboardInterrupt

    (tmp_path / "shift.txt").write_text(SHIFT)
    ran(write_job(tmp_path, more='[transform]\nelastix = "shift.txt"'))
    (tmp_path / "shift.txt").write_text(SHIFT.replace("0.002 ", "0.05 "))
    with pytest.raises(KeyboardInterrupt):
        run_job(job, log=interrupt)
    assert "0.102000," in mapped()
    ran(job)
    assert "0.150000," in mapped()


def test_another_job_says_what_it_takes_down_and_a_terminal_asks(job, tmp_path):
    ran(write_job(tmp_path, more='[publish]\nformats = ["tiff"]'))
    before = digests(tmp_path / "out")
    tifffile.imwrite(tmp_path / "b.tif", voxels(1))
    shown = teravox("plan", write_job(tmp_path, "b.tif")).stdout
    assert "replaced: public/volume" in shown
    assert "for good: public/volume_tiff" in shown

    def answered(answer):
        ours, theirs = pty.openpty()
        os.write(ours, answer)
        return subprocess.run([*COMMAND, "run", job], stdin=theirs, capture_output=True, text=True)

    declined = answered(b"\n")
    assert (declined.returncode, digests(tmp_path / "out")) == (2, before)
    assert "for good: public/volume_tiff" in declined.stderr
    assert answered(b"y\n").returncode == 0
    assert np.array_equal(published(tmp_path / "out"), voxels(1))
    assert not (tmp_path / "out/public/volume_tiff").exists()
    assert len([*tmp_path.glob("out/public/volume/2000_*")]) == 1


def test_other_settings_for_the_same_input_need_no_question(job, tmp_path):
    ran(job)
    job.write_text(job.read_text().replace("= 2", "= 3"))
    changes = api.changes(job)
    assert "public/volume" in changes.replaced
    assert not changes.from_other_input


def test_an_input_that_is_saved_again_fails_the_job_and_its_retry(job, tmp_path, fq_url):
    api.enqueue(job, fq_url, "2GB")
    tifffile.imwrite(tmp_path / "a.tif", voxels(1))
    teravox("worker", "--queue", fq_url, "--exit-when-idle")
    status = api.status(job)
    assert (status.state, status.exit_status) == ("failed", 2)
    assert f"{tmp_path}/a.tif has changed" in status.cause
    assert not (tmp_path / "out/public").exists()
    with pytest.raises(InputError, match=r"a\.tif has changed"):
        api.retry(job)


def test_a_chunk_that_changes_in_a_zarr_fails_the_job(tmp_path):
    metadata = {"shape": [20, 40, 600], "chunks": [10, 40, 600], "dtype": "<u2"}
    spec = {"driver": "zarr", "kvstore": f"file://{tmp_path}/a.zarr/", "metadata": metadata}
    array = tensorstore.open(spec, create=True).result()
    array[:10] = voxels()[:10]
    plan = api.plan(write_job(tmp_path, "a.zarr"), "2GB")
    array[10:] = voxels()[10:]
    with pytest.raises(InputError, match=r"a\.zarr/1\.0\.0 has changed"):
        run_plan(plan)


@pytest.mark.parametrize("source", ["slices", "slices/*.tif"])
def test_slices_that_arrive_after_planning_are_reported(tmp_path, source):
    (tmp_path / "slices").mkdir()
    for z, plane in enumerate(voxels()):
        tifffile.imwrite(tmp_path / f"slices/{z}.tif", plane)
        if z == 17:
            plan = api.plan(write_job(tmp_path, source), "2GB")
    (tmp_path / "slices/scan.log").write_text("no slice")
    run_plan(plan)
    (warning,) = api.status(plan.output).warnings
    assert f"{tmp_path}/slices/18.tif, {tmp_path}/slices/19.tif. Run the job again" in warning
    assert str(tmp_path) not in (tmp_path / "out/public/index.html").read_text()
    assert run_job(tmp_path / "job.toml")["warnings"] == []


@pytest.mark.parametrize("harm", [os.unlink, lambda path: os.truncate(path, 20)])
def test_run_notices_a_lost_shard_or_info_and_remakes_just_that(job, tmp_path, harm):
    assert ran(job)["publish volume"] > 1
    whole = digests(tmp_path / "out/public")
    harm(first_shard(tmp_path / "out"))
    assert ran(job) == {"publish volume": 1}
    api.clean(job)
    harm(tmp_path / "out/public/volume/info")
    assert ran(job) == {}
    assert digests(tmp_path / "out/public") == whole


@pytest.mark.parametrize("when", ["pyramid of volume", "finish", "done"])
def test_a_shard_that_is_written_to_after_its_receipt_is_remade(job, tmp_path, when):
    harmed = []

    def log(entry):
        if entry.get("stage") == when and not harmed:
            time.sleep(0.02)  # a tick of the file system's clock
            harmed.extend(tmp_path.glob("out/public/volume/2000_*/0.shard"))
            zero_the_middle(harmed[0])

    run_job(job, log=log)
    log({"stage": "done"})
    if when == "done":
        assert ran(job) == {"publish volume": 1}
    assert harmed
    assert np.array_equal(published(tmp_path / "out"), voxels())


def test_verify_names_a_zeroed_shard_and_retry_remakes_it(job, tmp_path):
    ran(job)
    assert teravox("verify", job).returncode == 0
    zero_the_middle(shard := first_shard(tmp_path / "out"))
    os.utime(shard, (0, 0))  # as a failing disk leaves no new time
    assert api.changes(job).repairs == {}
    found = teravox("verify", tmp_path / "out")
    assert found.returncode == 1
    assert found.stdout.startswith(f"{shard.relative_to(tmp_path / 'out')} is damaged")
    assert api.retry(job).state == "done"
    assert api.verify(job).faults == {}
    assert np.array_equal(published(tmp_path / "out"), voxels())


def test_after_clean_a_new_address_redoes_only_the_report_and_a_repair_states_its_cost(
    job, tmp_path
):
    ran(job)
    api.clean(job)
    write_job(tmp_path, more='[publish]\nbase_url = "https://lab.example/brain"')
    assert ran(job) == {"finish": 1}
    first_shard(tmp_path / "out").unlink()
    assert "so these stages run again: read volume. The run takes" in teravox("plan", job).stdout
    assert ran(job)["publish volume"] == 1
    assert np.array_equal(published(tmp_path / "out"), voxels())


@pytest.mark.parametrize("harm", [zero_the_middle, os.unlink, lambda path: os.truncate(path, 0)])
@pytest.mark.parametrize("pattern", ["stages/volumes.*/**/*", "receipts/volumes.*/**/*"])
def test_whatever_is_damaged_during_a_run_is_remade(job, tmp_path, harm, pattern):
    harmed = []

    def log(entry):
        if entry.get("stage") == "publish volume" and not harmed:
            harmed.extend(path for path in tmp_path.glob(f"out/work/{pattern}") if path.is_file())
            for path in harmed:
                harm(path)

    run_job(job, log=log)
    assert api.status(job).state == "done"
    assert np.array_equal(published(tmp_path / "out"), voxels())


def test_what_a_receipt_lists_is_on_disk_before_the_receipt(job, tmp_path, monkeypatch):
    synced, replace, checked = set(), os.replace, []
    monkeypatch.setattr(os, "fsync", lambda fd: synced.add(os.readlink(f"/proc/self/fd/{fd}")))
    monkeypatch.setattr(local, "_MOST_FSYNCS", 10**6)

    def watched(source, target):
        if "/receipts/" in str(target) and os.path.basename(target).isdigit():
            with open(source) as file:
                checked.extend(f"{tmp_path}/out/{path}" for path in json.load(file)["objects"])
            assert {*checked, *map(os.path.dirname, checked)} <= synced
        replace(source, target)

    monkeypatch.setattr(os, "replace", watched)
    ran(job)
    assert str(first_shard(tmp_path / "out")) in checked


def test_a_submit_whose_send_fails_does_not_stay_running(job, fq_url, monkeypatch):
    queue = open_queue(fq_url)

    def refuse(*arguments):
        raise OSError("the queue is gone")

    monkeypatch.setattr(type(queue), "send", refuse)
    with pytest.raises(OSError, match="gone"):
        control.submit(api.plan(job, "2GB"), queue)
    status = api.status(job)
    assert (status.state, "the queue is gone" in status.cause) == ("failed", True)


def test_a_result_whose_work_was_deleted_is_not_taken_for_ours(job, tmp_path):
    ran(job)
    assert RunState(str(tmp_path / "out")).current()
    shutil.rmtree(tmp_path / "out/work")
    refused(job, "no record says that Teravox wrote it. Move it")
