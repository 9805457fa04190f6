"""The verdict reaches the user everywhere, and a strict job publishes nothing doubtful."""

import json
import os
from pathlib import Path

import pytest

from teravox.checks import Check, merged_checks, verdict
from teravox_orchestrator import api
from tests.support.jobs import digests, run_plan, teravox
from tests.support.toys import ENVIRONMENT, Checked, toy_plan

SOUND, DOUBTFUL = 2, 3
"""Exponents: 3² is within the toy's limit of 10, and 3³ is not."""


def run(out, exponent, **options):
    """Run the toy job, and return its status and the stages that had tasks to do."""
    log = []
    run_plan(toy_plan(out, first=Checked, exponent=exponent, **options), log.append)
    return api.status(out), {entry["stage"] for entry in log if entry["event"] == "task"}


def result_files(out):
    return digests(out / "public"), (out / "result.json").read_bytes()


@pytest.mark.parametrize(
    ("early", "late", "kept"),
    [
        ("passed", "passed", "late"),
        ("passed", "failed", "late"),
        ("failed", "failed", "late"),
        ("not applicable", "note", "late"),
        ("failed", "passed", "early"),
        ("passed", "not applicable", "early"),
    ],
)
def test_a_later_check_supersedes_only_if_it_applies_and_hides_no_failure(early, late, kept):
    first = [Check(name="air", status=early, finding="early"), Check.note("other", "other")]
    both = merged_checks([first, [Check(name="air", status=late, finding="late")]])
    assert [check.finding for check in both] == [kept, "other"]


def test_what_was_not_checked_in_full_has_not_passed():
    holds, fails = (Check.at_most("size", value, 1, "", "", "") for value in (1, float("nan")))
    assert [verdict([]), verdict([holds], False), verdict([holds])] == [None, None, "passed"]
    assert verdict([holds, fails], False) == "doubtful"


def test_a_doubtful_job_publishes_and_keeps_its_evidence_through_clean(tmp_path):
    status, _ = run(tmp_path, DOUBTFUL)
    assert (status.state, status.exit_status, status.verdict) == ("done", 0, "doubtful")
    api.clean(tmp_path)
    result = json.loads((tmp_path / "result.json").read_text())
    (check,) = result["checks"]
    assert (result["verdict"], check["value"], check["limit"]) == ("doubtful", 27, 10)
    assert str(tmp_path / check["picture"]) == status.checks[0].picture
    assert str(tmp_path) not in (tmp_path / "public/index.html").read_text()
    evidence = (tmp_path / check["picture"]).read_bytes()
    for copy in [tmp_path / check["picture"], *tmp_path.glob("work/stages/*/staged-*/report/*")]:
        copy.unlink()
    assert run(tmp_path, DOUBTFUL)[1] == {"finish"}
    assert (tmp_path / check["picture"]).read_bytes() == evidence


def test_status_shows_a_failed_check_while_the_job_runs(tmp_path):
    seen = {}
    plan = toy_plan(tmp_path, first=Checked, exponent=DOUBTFUL)
    run_plan(plan, lambda entry: seen.update({entry["stage"]: api.status(tmp_path)}))
    assert (seen["checked"].verdict, seen["checked"].checks) == (None, ())
    assert (seen["sums"].state, seen["sums"].verdict) == ("running", "doubtful")
    assert Path(seen["sums"].checks[0].picture).is_file()


def test_a_strict_job_stops_leaves_the_earlier_result_and_goes_on_once_it_is_lenient(tmp_path):
    assert run(tmp_path, SOUND, strict=True)[0].verdict == "passed"
    before = result_files(tmp_path)
    status, stages = run(tmp_path, DOUBTFUL, strict=True, path="other")
    assert (status.state, status.exit_status, stages) == ("failed", 3, {"checked"})
    assert "size" in status.cause
    api.clean(tmp_path)
    assert Path(api.status(tmp_path).checks[0].picture).is_file()
    assert result_files(tmp_path) == before
    assert run(tmp_path, DOUBTFUL, strict=True, offset=1)[0].exit_status == 3
    status, stages = run(tmp_path, DOUBTFUL, offset=1)
    assert (status.exit_status, status.verdict, stages) == (0, "doubtful", {"sums", "finish"})


@pytest.mark.parametrize("loses_summaries", [False, True])
def test_a_finished_doubtful_job_that_turns_strict_keeps_its_result(tmp_path, loses_summaries):
    run(tmp_path, DOUBTFUL)
    before = result_files(tmp_path)
    for summary in tmp_path.glob("work/receipts/toy*/summary.json") if loses_summaries else ():
        summary.unlink()
    status, stages = run(tmp_path, DOUBTFUL, strict=True)
    assert (status.exit_status, stages, result_files(tmp_path)) == (3, set(), before)
    status, stages = run(tmp_path, DOUBTFUL)
    assert (status.state, stages, result_files(tmp_path)) == ("done", set(), before)


def test_workers_stop_a_strict_job_and_the_terminal_ends_with_the_verdict(tmp_path, fq_url):
    out, env = tmp_path / "out", os.environ | ENVIRONMENT
    api.enqueue(toy_plan(out, first=Checked, exponent=DOUBTFUL, strict=True), fq_url)
    assert teravox("worker", "--queue", fq_url, "--exit-when-idle", env=env).returncode == 0
    watched = teravox("status", out, "--watch")
    assert watched.returncode == 3
    *_, advice, evidence, _, last = watched.stdout.splitlines()
    assert (advice, last) == ("  Lower the exponent.", "Verdict: doubtful (1 check failed).")
    assert Path(evidence.removeprefix("  Evidence: ")).is_file()
    assert sorted(path.name for path in out.iterdir()) == ["work"]


@pytest.mark.browser
def test_the_report_opens_with_the_verdict_and_its_evidence(page, tmp_path):
    run(tmp_path, DOUBTFUL)
    page.goto((tmp_path / "public/index.html").as_uri())
    assert page.locator("h2").first.inner_text().startswith("Verdict: doubtful")
    assert page.locator("#verdict img").evaluate("picture => picture.naturalWidth") == 640
