import re
from pathlib import Path

import pytest

from teravox import figures, storage
from teravox.checks import Check
from teravox.simulation.acquisition import Setup
from teravox.simulation.ellipsoids import body_of_cells
from teravox.simulation.recording import write_scan
from teravox.summary import Summary
from teravox.tomography.preview import data_url
from teravox.tomography.stages.preview import PreviewSlab
from teravox_orchestrator import api
from tests.support.jobs import run_plan


@pytest.mark.parametrize(
    ("own", "verdict"),
    [("none", "doubtful"), ("detector", "passed"), ("mean-projection", "doubtful")],
)
def test_a_preview_judges_the_jobs_settings_and_shows_which_column_failed(
    tmp_path, monkeypatch, own, verdict
):
    evidence, finished = figures.plot_svg({"": ([0, 1], [0, 1])}, "x", "y"), []

    def finish(slab):
        """The first variant fails, so the second's pass must not hide that."""
        storage.write(f"{slab.folder}/evidence.svg", evidence)
        check = Check.at_least("probe", len(finished), 1, "", "Measured.", "Advised.")
        finished.append(slab)
        return Summary(checks=(check.showing("evidence.svg", "Evidence"),))

    monkeypatch.setattr(PreviewSlab, "finish", finish)
    setup = Setup(columns=64, rows=16, frames=90, rotation_deg=180)
    write_scan(tmp_path / "scan", body_of_cells(setup), setup)
    tables = {"scan": {"files": "scan/*"}, "rings": {"method": own}}
    job = api.build_job({"output": "out", "strict": True, **tables}, tmp_path)
    plan = api.preview_plan(job, {"rings.method": ["none", "detector"]}, None, "2GB")
    run_plan(plan)
    status, page = api.status(plan), Path(plan.output, "index.html").read_text()
    assert (status.exit_status, status.verdict) == (0, verdict)
    assert f"Verdict: {verdict}" in page
    assert (data_url(evidence) in page) == (verdict == "doubtful")
    assert ["probe" in one for one in re.findall("<section>.*?</div>", page, re.S)] == [True, False]
