import re
from pathlib import Path

import pytest

from teravox_orchestrator.cli import COMMANDS
from tests.support.jobs import run_stages

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_every_command_is_listed():
    listed = " ".join(
        re.findall(r"^\| (`teravox .*?) \|", (ROOT / "docs/jobs.md").read_text(), re.M)
    )
    assert [name for name in COMMANDS if not re.search(rf"`(teravox )?{name}\b", listed)] == []


def test_the_example_stage_runs(tmp_path):
    names = {"__name__": __name__}
    exec(re.search(r"```python\n(.*?)```", (ROOT / "docs/engine.md").read_text(), re.S)[1], names)
    stage = names["Squares"](output=str(tmp_path), count=4)
    assert run_stages([stage])[0].result == {"squares": 4}
    assert Path(stage.folder, "3.json").read_text() == "9\n"
