import http.client
import re
import shutil

import pytest
from fastapi.testclient import TestClient
from sqlalchemy.orm import Session

from teravox import storage
from teravox_portal.app import create_app
from teravox_portal.auth import accounts
from teravox_portal.catalogue.ingest import add_job, adopt_zoomify
from teravox_portal.catalogue.schemas import DatasetFacts
from tests.portal.support import PASSWORD, USER, new_token, point
from tests.slides.support import ramps, save_ramps, write_job, write_rounded_down
from tests.support.jobs import run_job
from tests.support.viewer import serving_app

LABEL = {"term": "A", "geometry": point(1, 1)}


@pytest.fixture
def database(tmp_path):
    return str(tmp_path / "portal.db")


def test_no_write_passes_without_credentials(stocked):
    app, revoked = create_app(stocked), new_token(stocked)
    with Session(stocked) as session, session.begin():
        accounts.revoke_token(session, revoked)
        expired = accounts.issue_token(session, accounts.find_user(session, USER), "old", -1)
    writes = [
        (method, re.sub(r"\{.*?\}", "1", path))
        for path, methods in app.openapi()["paths"].items()
        for method in methods
        if method != "get" and (method, path) != ("post", "/api/session")
    ]
    assert len(writes) >= 10
    with TestClient(app) as client:
        for secret in ("", "guess", revoked, expired):
            headers = {"Authorization": f"Bearer {secret}".strip()}
            for method, path in writes:
                assert client.request(method, path, json=LABEL, headers=headers).status_code == 401
        assert client.get("/api/slides/1/labels").json() == []


def test_a_login_writes_only_from_the_portals_own_pages_and_until_it_ends(stocked):
    new_token(stocked)
    client, ours = TestClient(create_app(stocked)), {"X-Requested-With": "teravox"}
    assert client.post("/api/session", json={"name": USER, "password": "wrong"}).status_code == 401
    login = client.post("/api/session", json={"name": USER.upper(), "password": PASSWORD})
    assert "HttpOnly" in login.headers["set-cookie"]
    cookies = dict(client.cookies)
    assert client.post("/api/slides/1/labels", json=LABEL).status_code == 401
    assert client.post("/api/slides/1/labels", json=LABEL, headers=ours).status_code == 201
    client.delete("/api/session", headers=ours)
    client.cookies.update(cookies)
    assert client.post("/api/slides/1/labels", json=LABEL, headers=ours).status_code == 401


def test_guessing_passwords_is_slowed_and_strangers_cannot_send_much(stocked, monkeypatch):
    monkeypatch.setattr(accounts, "check_password", lambda *_: None)
    client, wrong = TestClient(create_app(stocked)), {"name": USER, "password": "wrong"}
    statuses = [client.post("/api/session", json=wrong).status_code for _ in range(11)]
    assert statuses == [401] * 10 + [429]
    assert client.post("/api/session", json={"name": "x" * 10_000}).status_code == 413


def test_a_private_portal_shows_strangers_only_the_login(stocked):
    client = TestClient(create_app(stocked, private=True))
    token = {"Authorization": f"Bearer {new_token(stocked)}"}
    for path in ("/", "/api/datasets", "/tiles/1/TileGroup0/0-0-0.jpg", "/files/1/slides.json"):
        assert client.get(path, headers=token).status_code == 200
        assert client.get(path).status_code == 401
    assert "Password" in client.get("/slides/1", headers={"Accept": "text/html"}).text


def test_no_url_reaches_a_file_outside_the_published_folders(engine, slides_output, tmp_path):
    public = shutil.copytree(slides_output, tmp_path / "out") / "public"
    old = write_rounded_down(tmp_path / "old/a", ramps(64, 64))
    for secret in (tmp_path / "secret", tmp_path / "out/public-not/secret", old / "secret"):
        storage.write(str(secret), b"SECRET")
    storage.write(str(tmp_path / "elsewhere/thumbnail.jpeg"), b"SECRET")
    (public / "link").symlink_to(tmp_path / "secret")
    (public / "slides/s1/TileGroup0/9-9-9.jpg").symlink_to(tmp_path / "secret")
    shutil.rmtree(public / "slides/s2")
    (public / "slides/s2").symlink_to(tmp_path / "elsewhere")
    with Session(engine) as session, session.begin():
        add_job(session, str(tmp_path / "out"), DatasetFacts())
        adopt_zoomify(session, str(old.parent), DatasetFacts())
    ways = ["../../secret", "%2e%2e/%2e%2e/secret", "..%2f..%2fsecret", "../public-not/secret"]
    ways += ["../work/run.json", str(tmp_path / "secret"), "link", "secret", "a/secret", "%00", ""]
    ways += [
        "../../../../secret",
        "TileGroup0/9-9-9.jpg",
        "..%5c..%5csecret",
        "x" * 5000,
        "../app.py",
    ]
    roots = ("/files/1", "/files/2", "/tiles/1", "/tiles/4", "/static")
    paths = [f"{root}/{way}" for root in roots for way in ways]
    with serving_app(create_app(engine)) as address:
        # This client sends a path as it is typed.
        connection = http.client.HTTPConnection(address.removeprefix("http://"))

        def status(path):
            connection.request("GET", path)
            response = connection.getresponse()
            assert b"SECRET" not in response.read()
            return response.status

        assert status("/files/1/slides.json") == status("/tiles/4/TileGroup0/0-0-0.jpg") == 200
        for path in [*paths, "/tiles/2/thumbnail.jpeg", "/v/viewer/../../../secret"]:
            assert status(path) == 404, path
        connection.close()


def test_no_page_or_answer_tells_where_files_lie(writer, slides_output):
    pages = ("/", "/datasets/1", "/slides/1", "/terms", "/api", "/search?q=x", "/login")
    for path in (*pages, "/api/datasets", "/api/datasets/1/slides", "/openapi.json"):
        response = writer.get(path)
        assert response.status_code == 200
        assert str(slides_output.parent) not in response.text


def test_a_browser_keeps_a_tile_only_while_it_is_the_same(writer):
    one, other = "/tiles/1/TileGroup0/0-0-0.jpg", "/tiles/1/TileGroup0/1-0-0.jpg"
    cached = {"If-None-Match": writer.get(one).headers["etag"]}
    assert [writer.get(path, headers=cached).status_code for path in (one, other)] == [304, 200]


@pytest.mark.service
def test_tiles_come_straight_from_a_bucket_unless_they_are_relayed(
    engine, tmp_path, s3_url, ministack
):
    save_ramps(tmp_path / "slides/a #1.png", 64, 64)
    run_job(write_job(tmp_path, output=f"{s3_url}/out"))
    thumbnail = storage.read(f"{s3_url}/out/public/slides/a #1/thumbnail.jpeg")
    client = TestClient(create_app(engine))

    def slide(relay):
        with Session(engine) as session, session.begin():
            add_job(session, f"{s3_url}/out", DatasetFacts(), relay)
        return client.get("/api/slides/1").json()

    direct = f"{ministack}/{s3_url.removeprefix('s3://')}/out/public/slides/a%20%231"
    assert slide(relay=False)["tiles"] == direct
    assert client.get(slide(relay=True)["thumbnail"]).content == thumbnail
    part = client.get("/files/1/slides/a%20%231/thumbnail.jpeg", headers={"Range": "bytes=5-20"})
    assert (part.status_code, part.content) == (206, thumbnail[5:21])
    assert client.get("/files/1/%2e%2e/work/run.json").status_code == 404
