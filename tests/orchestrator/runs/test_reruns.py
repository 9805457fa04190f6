"""What a second run does and does not do."""

import json
import shutil
from collections import Counter

import pytest

from teravox.errors import InputError
from teravox_orchestrator.queues import open_queue
from teravox_orchestrator.runs.cleaning import clean
from teravox_orchestrator.runs.control import submit
from teravox_orchestrator.runs.receipts import Receipts, TaskReceipt
from teravox_orchestrator.runs.state import RunState
from teravox_orchestrator.runs.status import Follower
from tests.support.jobs import digests, run_plan, stored_stages
from tests.support.toys import Independent, toy_plan


def ran(plan):
    entries = []
    run_plan(plan, entries.append)
    return Counter(entry["stage"] for entry in entries if entry["event"] == "task")


def total(output):
    return json.loads((output / "result.json").read_text())["total"]


def test_only_what_a_change_touches_runs_again(tmp_path):
    assert ran(toy_plan(tmp_path)) == {"powers": 4, "sums": 4, "finish": 1}
    assert total(tmp_path) == 0 + 1 + 4 + 9
    assert ran(toy_plan(tmp_path)) == {}
    assert ran(toy_plan(tmp_path, offset=1)) == {"sums": 4, "finish": 1}
    assert ran(toy_plan(tmp_path, offset=1, exponent=3)) == {"powers": 4, "sums": 4, "finish": 1}
    assert total(tmp_path) == 0 + 1 + 8 + 27 + 4


def test_going_back_to_earlier_settings_publishes_them_again(tmp_path):
    ran(toy_plan(tmp_path))
    first = digests(tmp_path / "public")
    ran(toy_plan(tmp_path, tasks=6, offset=1))
    assert ran(toy_plan(tmp_path)) == {}
    assert digests(tmp_path / "public") == first


def test_what_the_job_no_longer_publishes_is_taken_down_and_nothing_else(tmp_path):
    ran(toy_plan(tmp_path, path="old/one"))
    (tmp_path / "public" / "notes.txt").write_text("mine")
    ran(toy_plan(tmp_path))
    assert {name.split("/")[0] for name in digests(tmp_path / "public")} == {
        "sums",
        "index.html",
        "notes.txt",
    }


def test_a_result_that_was_deleted_is_made_again(tmp_path):
    ran(toy_plan(tmp_path))
    public = digests(tmp_path / "public")
    shutil.rmtree(tmp_path / "public")
    assert ran(toy_plan(tmp_path)) == {}
    assert digests(tmp_path / "public") == public


def test_the_old_result_stays_when_a_new_run_fails_before_publishing(tmp_path, script):
    ran(toy_plan(tmp_path / "out"))
    before = digests(tmp_path / "out" / "public")
    (script / "0").write_text("refuse")
    with pytest.raises(InputError):
        ran(toy_plan(tmp_path / "out", script=str(script)))
    assert digests(tmp_path / "out" / "public") == before


def test_a_task_that_fails_alone_lets_the_rest_be_published_and_is_tried_next_time(
    tmp_path, script
):
    (script / "2").write_text("refuse")
    plan = toy_plan(tmp_path / "out", first=Independent, script=str(script))
    ran(plan)
    status = Follower(plan.output).status()
    assert (status.state, status.exit_status, status.cause) == ("failed", 1, "slide 2 is cut off")
    assert total(tmp_path / "out") == 0 + 1 + 9
    assert ran(plan) == {"independent": 1, "sums": 4, "finish": 1}
    assert (Follower(plan.output).status().state, total(tmp_path / "out")) == ("done", 14)


def test_receipts_of_a_stage_that_was_cut_another_way_do_not_count(tmp_path):
    receipts = Receipts(str(tmp_path), "key")
    receipts.begin(3)
    receipts.mark_done(1, TaskReceipt())
    assert (receipts.begin(3), receipts.begin(2)) == ([0, 2], [0, 1])


def test_clean_takes_intermediates_and_leaves_the_result_done(tmp_path):
    ran(toy_plan(tmp_path))
    public = digests(tmp_path / "public")
    assert clean(str(tmp_path)) > 0
    assert all("/staged-" in name for name in digests(tmp_path / "work" / "stages"))
    assert digests(tmp_path / "public") == public
    assert Follower(str(tmp_path)).status().state == "done"
    assert ran(toy_plan(tmp_path)) == {}
    assert ran(toy_plan(tmp_path, offset=1))["powers"] == 4


def test_clean_refuses_a_run_that_is_under_way(tmp_path, fq_url):
    submit(toy_plan(tmp_path / "out"), open_queue(fq_url))
    with pytest.raises(InputError, match="cancel it first"):
        clean(str(tmp_path / "out"))


def test_an_output_that_was_moved_keeps_its_work(tmp_path):
    ran(toy_plan(tmp_path / "hére"))
    (tmp_path / "hére").rename(tmp_path / "there")
    powers, sums, _ = stored_stages(str(tmp_path / "there"))
    assert sums.source == powers.folder
    assert ran(toy_plan(tmp_path / "there", offset=1)) == {"sums": 4, "finish": 1}


def test_a_run_of_a_later_format_is_refused(tmp_path):
    ran(toy_plan(tmp_path))
    run = tmp_path / "work" / "run.json"
    run.write_text(json.dumps(json.loads(run.read_text()) | {"format_version": 3}))
    with pytest.raises(InputError, match="later Teravox"):
        RunState(str(tmp_path)).current()
