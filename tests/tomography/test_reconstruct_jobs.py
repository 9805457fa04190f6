"""Whole jobs and previews, from files of counts."""

import base64
import html
import io
import re
import tomllib

import h5py
import numpy as np
import pytest
import tensorstore as ts
from PIL import Image

from teravox.errors import InputError
from teravox.scans.files import TileReader
from teravox.tomography.preview import parse_numbers
from teravox_orchestrator.commands.jobs import preview
from teravox_orchestrator.runs.status import Follower
from teravox_orchestrator.workers import local
from tests.support.jobs import run_job, run_plan
from tests.tomography.exact import (
    back_projection,
    cone_chords,
    disc_sinogram,
    distances,
    half_turn,
)


def write_job(folder, lines, angles, keys):
    """A DXchange file of line integrals (row, angle, column), and a job for it."""
    counts = np.round(50_000 * np.exp(-lines.transpose(1, 0, 2))).astype(np.uint16)
    with h5py.File(folder / "scan.h5", "w") as file:
        file["exchange/data"], file["exchange/theta"] = counts, np.degrees(angles)
        file["exchange/data_white"] = np.full_like(counts[:2], 50_000)
        file["exchange/data_dark"] = np.zeros_like(counts[:2])
    (folder / "job.toml").write_text(f'output = "out"\n[scan]\nfiles = ["scan.h5"]\n{keys}')
    return folder / "job.toml"


def published_per_mm(job):
    low, high = run_job(job)["volume"]["range"]
    where = {"driver": "file", "path": f"{job.parent}/out/public/volume/"}
    volume = ts.open({"driver": "neuroglancer_precomputed", "kvstore": where}).result()
    return low + volume.read().result()[..., 0].T / 65535 * (high - low)


@pytest.mark.real_data
def test_the_published_tooth_has_the_scale_of_a_plain_back_projection(tmp_path, real_data):
    source = real_data / "tomography/tooth_aps/tooth.h5"
    with h5py.File(source) as file:
        frames, flats, darks = (file[f"exchange/data{n}"][:, 0] for n in ("", "_white", "_dark"))
        angles = np.radians(file["exchange/theta"][:])
    sinogram = -np.log((frames - darks.mean(0)) / (flats.mean(0) - darks.mean(0)))
    job = tmp_path / "job.toml"
    job.write_text(f'output = "out"\n[scan]\nfiles = ["{source}"]\npixel_size_um = 2\n')
    inside = distances(640) < 290
    ours = published_per_mm(job)[0][inside]
    plain = back_projection(sinogram, angles, 295.9)[inside] / 0.002
    assert ours @ plain / (plain @ plain) == pytest.approx(1, abs=0.02)
    assert np.corrcoef(ours, plain)[0, 1] > 0.98


@pytest.mark.parametrize("crop", ["", "[reconstruction]\ncrop_z_px = [38, 46]"])
def test_a_cone_beam_scan_ends_in_a_ball_of_its_true_value(tmp_path, crop):
    """The source is 2 mm before the axis and 8 mm from the detector: a voxel is 10 µm."""
    angles = np.linspace(0, 2 * np.pi, 120, endpoint=False)
    lines = 0.01 * cone_chords([(9, -7, 0.5, 14, 3.0)], angles, (80, 64), 200.0, 30.7, 39.5)
    keys = f"pixel_size_um = 40\nsource_distance_mm = 2\ndistance_mm = 6\n{crop}"
    volume = published_per_mm(write_job(tmp_path, lines, angles, keys))
    level = volume[2 if crop else 40]
    np.testing.assert_allclose(level[distances(64, (9, -7)) < 11], 3, rtol=0.02)
    assert np.argwhere(level > 1.5).mean(axis=0) == pytest.approx((24.5, 40.5), abs=0.2)


@pytest.fixture
def job(tmp_path, monkeypatch):
    """Two rods in 300 rows, whose previews run in this process."""

    def run_here(plan, workers, progress, announce):
        run_plan(plan)
        return Follower(plan.output).status()

    monkeypatch.setattr(local, "run_here", run_here)
    angles = half_turn(90)
    rods = sum(disc_sinogram(64, angles, r, at, 30.0) for r, at in ((8, (6, 3)), (4, (-9, -6))))
    keys = "pixel_size_um = 1\nenergy_kev = 20\ndistance_mm = 5\ncentre_px = 30\n"
    return write_job(tmp_path, np.stack([0.02 * rods] * 300), angles, keys)


def columns_of(job):
    """The job lines and the picture of the whole slice, for each column of the page."""
    page = (job.parent / "out/preview/index.html").read_text()
    return [
        (
            tomllib.loads(html.unescape(lines)),
            np.array(Image.open(io.BytesIO(base64.b64decode(png))), float),
        )
        for lines, png in re.findall(r'<pre>(.*?)</pre>.*?base64,(.*?)"', page, re.DOTALL)
    ]


def test_a_sweep_of_the_centre_is_cleanest_at_the_true_one(job):
    preview.command(str(job), centre_px="27:33:3")
    columns = columns_of(job)
    assert [lines for lines, _ in columns] == [{"scan": {"centre_px": c}} for c in (27, 30, 33)]
    rods = (distances(64, (6, 3)) < 8) | (distances(64, (-9, -6)) < 4)
    likeness = [np.corrcoef(image.ravel(), rods.ravel())[0, 1] for _, image in columns]
    assert likeness[1] > 0.97 > max(likeness[0], likeness[2])
    assert [path.name for path in (job.parent / "out").iterdir()] == ["preview"]


def test_a_sweep_reads_only_its_rows_once_the_geometry_is_known(job, monkeypatch):
    preview.command(str(job), rings="none", z_px=20)
    seen, read = set(), TileReader.projections

    def spy(reader, indices, rows):
        seen.update(range(300)[rows])
        return read(reader, indices, rows)

    monkeypatch.setattr(TileReader, "projections", spy)
    preview.command(str(job), delta_beta="10,200", stripes="none,Dead+wide", z_px=200)
    assert set(range(184, 216)) <= seen <= set(range(140, 260))
    columns = columns_of(job)
    assert columns[3][0] == {
        "phase": {"method": "paganin", "delta_beta": 200},
        "rings": {"stripes": ["dead", "wide"]},
    }
    steepest = [np.abs(np.diff(image)).max() for _, image in columns]
    assert steepest[2] < 0.7 * steepest[0]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"delta_beta": "a lot"}, "give numbers"),
        ({"delta_beta": "-5"}, "phase.delta_beta cannot be"),
        ({"rings": "all"}, "mean-projection"),
        ({"centre_px": "0:60:1e-9"}, "at most 24"),
        ({"centre_px": "900"}, "scan.centre_px = 900"),
        ({"z_px": 300}, "slices 0 to 299"),
    ],
)
def test_a_bad_sweep_is_refused_before_any_work(job, options, cause):
    with pytest.raises(InputError, match=cause):
        preview.command(str(job), **options)
    assert not (job.parent / "out").exists()


def test_a_range_of_values_includes_both_ends():
    assert parse_numbers("295.5:296.1:0.2", "") == [295.5, 295.7, 295.9, 296.1]
    for text in ("1:2", "2:1:1", "1:2:0", "nan", ""):
        with pytest.raises(InputError):
            parse_numbers(text, "--centre-px")
