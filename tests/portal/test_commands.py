import json
import subprocess
import urllib.error
import urllib.request

import psutil
import pytest
from fastapi.testclient import TestClient
from typer.testing import CliRunner

from teravox.errors import InputError
from teravox.slides import demo
from teravox_orchestrator.commands.portal import portal
from teravox_portal.app import create_app
from teravox_portal.db.database import open_database
from tests.portal.support import point
from tests.support.jobs import COMMAND, run_job


def run(*words, typed=None):
    done = CliRunner().invoke(portal.app, list(map(str, words)), typed, catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return done.stdout


def test_a_lab_sets_its_portal_up_from_the_command_line(tmp_path, slides_output, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match="no catalogue here"):
        run("list")
    assert "3 slides" in run("add", slides_output.parent / "job.toml", "--name", "Cat")
    assert "1 slides" in run("adopt", slides_output / "public/slides/s2")
    assert run("list") == "1\tCat\t3\n2\ts2\t1\n"
    tree = {
        "id": 997,
        "name": "root",
        "children": [{"id": 549, "name": "Thalamus", "acronym": "TH"}],
    }
    (tmp_path / "allen.json").write_text(json.dumps({"msg": [tree]}))
    assert "Added 2 terms" in run("terms", "import", "allen.json")
    (tmp_path / "in.csv").write_text("acronym,x,y\nTH,3,4\n")
    run("labels", "import", "cat", "in.csv", "--slide", "s10")
    run("labels", "export", "Cat", "out.geojson")
    (feature,) = json.loads((tmp_path / "out.geojson").read_text())["features"]
    assert (feature["properties"]["name"], feature["geometry"]) == ("Thalamus", point(3, 4))

    run("users", "add", "lab", typed="a long password\n")
    token = run("tokens", "add", "lab").strip()
    assert run("tokens", "list") == "1\tlab\tscript\n"
    client = TestClient(
        create_app(open_database("portal.db")), headers={"Authorization": f"Bearer {token}"}
    )
    assert client.get("/api/slides/4").json()["pixel_size_um"] == 0.5
    assert client.post("/api/terms", json={"name": "A"}).status_code == 201
    for file in tmp_path.glob("portal.db*"):
        assert token.encode() not in file.read_bytes()
        assert b"a long password" not in file.read_bytes()
    run("tokens", "remove", 1)
    assert client.post("/api/terms", json={"name": "B"}).status_code == 401
    run("remove", "Cat", "--yes")
    assert run("list") == "2\ts2\t1\n"


def test_a_database_that_cannot_be_opened_is_named_without_its_password(tmp_path):
    (tmp_path / "notes.txt").write_text("These are not tables. " * 50)
    with pytest.raises(InputError, match=r"notes\.txt: cannot open"):
        open_database(tmp_path / "notes.txt")
    with pytest.raises(InputError, match="not supported") as refusal:
        open_database("mysql://lab:hidden@127.0.0.1:9/brains")
    assert "hidden" not in str(refusal.value)


def test_serve_adds_a_job_and_listens_on_loopback_alone(tmp_path, slides_output):
    command = [*COMMAND, "serve", str(slides_output), "--port", "0"]
    with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE, text=True) as server:
        try:
            address = next(line for line in server.stdout if "http://" in line).split()[-1]
            assert (
                json.load(urllib.request.urlopen(f"{address}api/datasets"))[0]["slide_count"] == 3
            )
            sockets = psutil.Process(server.pid).net_connections()
            assert {one.laddr.ip for one in sockets if one.status == "LISTEN"} == {"127.0.0.1"}
            with pytest.raises(urllib.error.HTTPError, match="400"):
                urllib.request.urlopen(urllib.request.Request(address, headers={"Host": "a.test"}))
        finally:
            server.terminate()


def test_the_demo_fills_a_portal_in_which_large_cells_lie_in_layer_five(
    tmp_path, monkeypatch, capsys
):
    monkeypatch.setattr(demo, "_SECTIONS", 2)
    demo.write_demo(tmp_path)
    run_job(tmp_path / "job.toml")
    portal.open_demo(tmp_path)
    assert "teravox serve --database" in capsys.readouterr().out
    client = TestClient(create_app(open_database(tmp_path / "portal.db")))
    labels = {one["term"]["acronym"]: one for one in client.get("/api/slides/2/labels").json()}
    rows = client.get("/files/1/cells/nissl_s002/cells.csv").text.splitlines()[1:]
    cells = [tuple(map(float, row.split(","))) for row in rows]

    def diameter_um(acronym):
        x, y = labels[acronym]["geometry"]["coordinates"]
        nearest = sorted(cells, key=lambda cell: (cell[0] - x) ** 2 + (cell[1] - y) ** 2)[:5]
        return sum(cell[2] for cell in nearest) / 5

    assert diameter_um("L5") == pytest.approx(21, abs=3)
    assert diameter_um("L2-4") == pytest.approx(11, abs=3)
