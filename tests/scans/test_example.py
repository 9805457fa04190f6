import json
from pathlib import Path

import numpy as np

from teravox.scans.files import TileReader, describe_scan
from teravox_orchestrator.jobs.job import load_job
from tests.support.jobs import teravox

EXAMPLE = Path(__file__).parents[2] / "examples" / "whole-brain.toml"


def test_the_example_has_the_papers_size():
    scan = describe_scan(load_job(EXAMPLE).scan)
    outer = scan.tiles[-1]
    assert (len(scan.tiles), outer.frame_count) == (32, 9000)
    assert round(outer.columns - 2e3 * outer.axis_offset_mm / scan.pixel_size_um) == 14_982
    with TileReader(outer) as reader:
        assert abs(np.degrees(reader.angles_rad) - 180).argmin() == 4495


def test_the_example_is_planned_with_no_data_and_refused_a_run():
    planned = teravox("plan", EXAMPLE, "--json")
    assert planned.returncode == 0, planned.stderr
    stages = json.loads(planned.stdout)["stages"]
    assert sum(stage["read_bytes"] for stage in stages) > 32 * 8990 * 2048**2 * 2
    refused = teravox("run", EXAMPLE)
    assert refused.returncode == 2
    assert "[scan.outline]" in refused.stderr
