import re
import tomllib
from pathlib import Path

import numpy as np
import pytest

from teravox.errors import InputError
from teravox.scans.files import describe_scan
from teravox.simulation.atlas import write_atlas
from teravox_orchestrator.commands.jobs import init
from teravox_orchestrator.jobs.job import Job, load_job
from tests.scans import writers
from tests.scans.test_mosaics import assert_is_the_mosaic, write_mosaic
from tests.scans.writers import Raw, assert_holds
from tests.support.jobs import teravox

PARAMETERS = """Name\tValue
// which heights
heightstep\t2-3
infofile\tC:\\lab\\info.xlsx
rawdatapath\traw/
h5ImagePath\t/flyscan_00001/scan_data/orca_image
projfiltertype\tgauss
projfilterwidth\t1.5
photonenergy\t20.5
zingerCorrection\t0
outputcrop\t100,200,0,0
outputgrayscale\t-0.02,0.3
"""
INFO = "sample_name,scandir,heightstep,suffix,ring\n" + "".join(
    f"m,brain,{height},z{height}_x{ring},{ring + 1}\n" for height in (3, 2, 1) for ring in (1, 0)
)


@pytest.fixture(autouse=True)
def _work_in(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_command_writes_a_job_that_names_the_scan_and_never_overwrites_one(tmp_path):
    write_mosaic(tmp_path / "raw", writers.anatomix)
    done = teravox("init", "raw/*")
    assert "ANATOMIX: 3 tiles of 14 × 10" in done.stdout
    assert_is_the_mosaic(describe_scan(load_job("job.toml").scan).tiles)
    assert "# pixel_size_um = 0.65" in Path("job.toml").read_text()
    with pytest.raises(InputError, match="already exists"):
        init.command(["raw/*"])


def test_every_commented_line_is_a_valid_setting(tmp_path):
    init.command([str(writers.dxchange(tmp_path / "scan", Raw()))])
    lines = re.sub(r"(?m)^# (\w+ = |\[)", r"\1", Path("job.toml").read_text())
    tables = tomllib.loads(lines)
    assert len(tables["scan"]) > 10
    for exclusive in ("angles", "angle_range_deg"):
        scan = {key: value for key, value in tables["scan"].items() if key != exclusive}
        assert Job.model_validate(tables | {"scan": scan}).atlas.name


def test_files_that_a_shell_listed_become_one_pattern_and_odd_names_survive(tmp_path):
    folder = writers.series(tmp_path / 'Maus "ü" #1\nx = 1', Raw())
    init.command([str(path) for path in folder.glob("img_*")])
    scan = load_job("job.toml").scan
    assert scan.files == (f"{folder}/img_*.tif",)
    assert_holds(describe_scan(scan).tiles[0], Raw())


def test_what_the_files_leave_open_is_a_note_but_a_broken_scan_is_refused(tmp_path, capsys):
    folder = writers.series(tmp_path / "scan", Raw())
    (folder / "angles.txt").unlink()
    init.command(["scan"])
    assert re.search("TO DO: .*no angles", Path("job.toml").read_text())
    assert "angle_range_deg" in capsys.readouterr().err
    (folder / "img_3.tif").write_bytes(b"II*\0")
    with pytest.raises(InputError, match=r"img_3\.tif"):
        init.command(["scan"], "other.toml")
    assert not Path("other.toml").exists()


def test_a_volume_gets_a_volume_job(tmp_path):
    write_atlas(tmp_path, voxel_size_um=40)
    init.command(["template.nrrd"])
    assert load_job("job.toml").volume.source == str(tmp_path / "template.nrrd")
    assert "# voxel_size_um = [40.0, 40.0, 40.0]" in Path("job.toml").read_text()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_the_papers_settings_are_converted(tmp_path, encoding):
    for height, ring in np.ndindex(4, 2):
        raw = Raw(x_mm=-0.65 * (ring + 1), z_mm=height)
        writers.anatomix(tmp_path / f"raw/brain_z{height}_x{ring}", raw)
    is_plain = encoding == "utf-8"
    Path("param.txt").write_text(PARAMETERS.replace("\n", "\n" if is_plain else "\r\n"), encoding)
    Path("info.csv").write_text(INFO if is_plain else INFO.replace(",", ";"), encoding)
    init.command(["param.txt"])
    job = load_job("job.toml")
    names = [tile.name for tile in describe_scan(job.scan).tiles]
    assert names == ["brain_z2_x0", "brain_z2_x1", "brain_z3_x0", "brain_z3_x1"]
    assert (job.phase.method, job.phase.sigma_px, job.scan.energy_kev) == ("gaussian", 1.5, 20.5)
    assert (job.flats.zingers, job.reconstruction.range) == (False, (-0.02, 0.3))
    assert job.reconstruction.crop_x_px == (100, 14 + 2 * 2000 - 200)
    assert job.reconstruction.crop_y_px is None


@pytest.mark.real_data
@pytest.mark.parametrize("names", [["param.txt"], ["info.csv", "param.txt"], [""]])
def test_the_authors_own_files_are_converted_without_their_data(real_data, names):
    init.command([str(real_data / "tomography/anatomix_params" / name) for name in names])
    job = load_job("job.toml")
    assert len(job.scan.files) == 9
    assert job.scan.files[5] == "/path/to/raw_data/001_sample123_ring_z1_x2"
    assert (job.scan.energy_kev, job.scan.distance_mm, job.phase.delta_beta) == (27, (50,), 200)
    assert job.reconstruction.range == (-0.01, 0.1)
