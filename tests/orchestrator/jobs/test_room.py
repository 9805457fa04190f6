"""A job that cannot fit is refused before it starts, and one that may fit is not."""

import importlib
import json

import pytest

from teravox import storage
from teravox.errors import InputError
from teravox.stage import KINDS, Estimate
from teravox_orchestrator import api
from teravox_orchestrator.commands.progress import announcer
from teravox_orchestrator.jobs import room
from tests.support.jobs import teravox
from tests.support.toys import toy_plan


def job_of_zarr(folder, shape):
    array = {"zarr_format": 2, "shape": shape, "chunks": [64] * 3, "dtype": "<u2", "order": "C"}
    array |= {"compressor": None, "fill_value": 0, "filters": None}
    storage.write_json(f"{folder}/a.zarr/.zarray", array)
    storage.write(f"{folder}/a.zarr/0.0.0", bytes(2 * 64**3))
    job = 'output = "out"\n[volume]\nsource = "a.zarr"\nvoxel_size_um = [1, 1, 1]\n'
    (folder / "job.toml").write_text(job)
    return folder / "job.toml"


@pytest.mark.parametrize("shape", [[90_000] * 3, [1_260_000] * 3, [10**12] * 3])
def test_a_zarr_that_claims_petabytes_is_refused_at_once(tmp_path, fq_url, shape):
    job = job_of_zarr(tmp_path, shape)
    with pytest.raises(InputError, match=r"the limit is 1\.0 PB"):
        api.estimate(job)
    with pytest.raises(InputError, match=r"the limit is 1\.0 PB"):
        api.enqueue(job, fq_url)
    with pytest.raises(InputError, match=r"the limit is 1\.0 PB"):
        room.require_room("s3://bucket/out", api.plan(job).stages)
    assert not (tmp_path / "out").exists()


def test_plan_warns_of_a_small_disk_and_run_refuses(tmp_path):
    job = job_of_zarr(tmp_path, [50_000] * 3)
    planned, ran = teravox("plan", job, "--json"), teravox("run", job, timeout=60)
    assert (planned.returncode, ran.returncode) == (0, 2)
    assert "TB to write" in json.loads(planned.stdout)["warnings"][0]
    assert all("Free some space" in one.stderr for one in (planned, ran))


def test_what_is_written_or_may_compress_is_not_counted(tmp_path, monkeypatch):
    monkeypatch.setattr(room, "_free_bytes", lambda output: 1000)
    plan = toy_plan(tmp_path / "out")
    sizes = {"toys.powers": 1500, "publishing.shards": 5000}
    stages = [
        stage.model_copy(update={"estimate": Estimate(written_bytes=size), "kind": kind})
        for stage, (kind, size) in zip(plan.stages, sizes.items(), strict=False)
    ]
    with pytest.raises(InputError, match=r"at least 1\.55 kB to write, and that disk has 1 kB"):
        room.require_room(plan.output, stages)
    storage.write(f"{plan.output}/work/stages/{stages[0].key}/0", bytes(600))
    room.require_room(plan.output, stages)
    assert "about 5.9 kB" in room.room_warning(plan.output, stages)


def test_a_tiff_stack_counts_in_full(tmp_path, monkeypatch):
    job = job_of_zarr(tmp_path, [2000] * 3)
    plain = api.plan(job)
    job.write_text(job.read_text() + '[publish]\nformats = ["precomputed", "tiff"]\n')
    copy_bytes, stack_bytes = plain.stages[0].estimate.written_bytes, 2 * 2000**3
    monkeypatch.setattr(room, "_free_bytes", lambda output: copy_bytes + stack_bytes // 2)
    room.require_room(plain.output, plain.stages)
    with pytest.raises(InputError, match="Free some space"):
        room.require_room(plain.output, api.plan(job).stages)


def test_every_discount_is_for_a_stage_that_exists():
    for kind in room.LEAST_SHARES:
        importlib.import_module(f"teravox.{kind.partition('.')[0]}.stages")
    assert room.LEAST_SHARES.keys() <= KINDS.keys()


def test_a_job_that_is_unlikely_to_fit_starts_with_a_warning(tmp_path, fq_url, monkeypatch, capsys):
    job = job_of_zarr(tmp_path, [640] * 3)
    monkeypatch.setattr(room, "_free_bytes", lambda output: 10**15)
    figures = api.estimate(job)
    assert not figures["changes"]["room_warning"]
    monkeypatch.setattr(room, "_free_bytes", lambda output: figures["stored_bytes"] * 0.9)
    (warning,) = api.estimate(job)["warnings"]
    api.enqueue(job, fq_url, figures["memory_bytes"], announcer())
    assert f"Warning: {warning}" in capsys.readouterr().err
