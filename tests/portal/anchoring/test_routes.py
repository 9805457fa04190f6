import io
import json
import zipfile
from urllib.parse import unquote

import numpy as np
import pytest
from fastapi.testclient import TestClient
from PIL import Image
from scipy.spatial.transform import Rotation
from sqlalchemy.orm import Session

from teravox.sections.descriptors import format_series
from teravox.sections.files.volumes import virtual_section
from teravox_portal.app import create_app
from teravox_portal.catalogue.ingest import add_job, adopt_zoomify
from teravox_portal.catalogue.schemas import DatasetFacts
from tests.portal.support import new_token
from tests.sections.microtome import points_of
from tests.sections.support import BLOCKS, coronal, ramp, series_of

OBLIQUE = (4, 20, 26, 30, 8, -2, -1, 6, -20)


@pytest.fixture
def client(catalogue):
    headers = {"Authorization": f"Bearer {new_token(catalogue)}"}
    with TestClient(create_app(catalogue), headers=headers) as opened:
        yield opened


def sections(client, series=1):
    return client.get(f"/api/series/{series}").json()["sections"]


def store(client, id, anchor, **more):
    now = next(one for one in sections(client) if one["id"] == id)
    edit = {"version": now["version"], "number": now["number"], "anchor": anchor} | more
    return client.put(f"/api/sections/{id}", json=edit)


def test_no_write_passes_without_credentials(catalogue):
    stranger = TestClient(create_app(catalogue))
    writes = [
        (method, path.format(series_id=1, section_id=1))
        for path, methods in stranger.get("/openapi.json").json()["paths"].items()
        for method, described in methods.items()
        if method != "get" and "Serial sections" in described.get("tags", ())
    ]
    assert len(writes) == 5
    assert {stranger.request(*write).status_code for write in writes} == {401}


def test_two_people_may_anchor_one_series_but_not_overwrite_one_section(client):
    assert store(client, 1, coronal(50), version=1).status_code == 200
    assert store(client, 5, coronal(10), version=1).status_code == 200
    assert store(client, 1, coronal(33), version=1).status_code == 409
    assert [one["anchoring"][1] for one in sections(client)] == pytest.approx([50, 40, 30, 20, 10])


def test_renumbering_reorders_and_a_duplicate_or_a_flat_anchor_is_refused(client):
    assert "b_s020 already has 20" in store(client, 1, None, number=20).json()["detail"]
    assert "span no plane" in store(client, 1, [0] * 9).json()["detail"]
    answer = store(client, 1, None, number=35).json()
    assert [one["id"] for one in answer["sections"]] == [2, 3, 1, 4, 5]


def test_adding_the_job_again_keeps_what_was_stored(client, catalogue, one_space):
    store(client, 2, OBLIQUE, markers=[[1, 2, 3, 4]])
    before = sections(client)
    with Session(catalogue) as session, session.begin():
        add_job(session, str(one_space), DatasetFacts())
    assert sections(client) == before


def test_a_descriptor_is_imported_by_name_and_exported_with_its_own_fields(client):
    series = series_of({20: OBLIQUE, 99: coronal(3)})
    series = series.with_sections(one.replace(extra={"stain": "NeuN"}) for one in series.sections)
    client.post("/api/series/1/descriptor", content=format_series(series, "xml"))
    saved = client.get("/api/series/1/export?verified=true").json()["slices"]
    assert [(s["nr"], s["stain"], *s["anchoring"]) for s in saved if "anchoring" in s] == [
        (20, "NeuN", *OBLIQUE)
    ]
    other = format_series(series.model_copy(update={"target": "WHS_Rat_v4_39um"}))
    assert "anchored to WHS_Rat" in client.post("/api/series/1/descriptor", content=other).text


def test_the_zip_holds_quickniis_folder_and_visualigns_maps(client):
    store(client, 1, coronal(50), markers=[[100, 100, 150, 100]])
    archive = zipfile.ZipFile(io.BytesIO(client.get("/api/series/1/export?format=zip").content))
    files = {name.partition("/")[2]: archive.read(name) for name in archive.namelist()}
    assert len(files) == 3 + 5 * 3 + 2
    assert files["b_s010_nl.flat"] != files["b_s010-Segmentation.flat"]


def test_slides_of_the_portal_become_a_series_and_are_anchored_automatically(
    client, catalogue, one_space
):
    with Session(catalogue) as session, session.begin():
        adopt_zoomify(session, str(one_space / "public/slides/b_s030"), DatasetFacts(name="Other"))
    assert "Other" in client.get("/anchoring/").text
    (section,) = client.post("/api/series", json={"dataset_id": 2, "atlas_of": 1}).json()[
        "sections"
    ]
    assert Image.open(io.BytesIO(client.get(section["image"]).content)).size == (400, 300)
    assert (section["number"], section["status"]) == (30, "propagated")
    (found,) = client.post("/api/series/2/estimates").json()["sections"]
    # The image shows the front block, which is the one of a single grey.
    assert found["status"] == "automatic"
    assert np.delete(found["anchoring"], 1) == pytest.approx(np.delete(coronal(0), 1), abs=2)
    assert client.delete("/api/series/2/estimates").json()["sections"][0]["status"] == "propagated"
    assert client.post("/api/series", json={"dataset_id": 2, "atlas_of": 1}).status_code == 422


def test_a_virtual_section_holds_the_volumes_values_in_that_plane(client, one_space):
    image = virtual_section(f"{one_space}/public/registered", "PIR", BLOCKS, OBLIQUE, 300)
    expected = ramp(*np.moveaxis(points_of(OBLIQUE, *image.shape[::-1]) - 0.5, -1, 0))
    assert np.abs(image - expected).max() < 0.1
    answer = client.get(
        "/api/series/1/volumes/1/section", params={"anchoring": ",".join(map(str, OBLIQUE))}
    )
    shown = np.array(Image.open(io.BytesIO(answer.content)).resize(image.shape[::-1]))
    assert np.corrcoef(shown.ravel(), expected.ravel())[0, 1] > 0.999


def test_a_pixel_of_a_slide_leads_to_its_spot_and_plane_in_the_volume(client):
    store(client, 3, OBLIQUE, markers=[[100, 75, 120, 90]])
    spot = client.get("/api/slides/3/spot?x=120&y=90").json()
    o, u, v = np.reshape(OBLIQUE, (3, 3))
    x, y, z = o + u / 4 + v / 4
    assert spot["voxel"] == pytest.approx([x, y, z])
    state = json.loads(unquote(spot["volumes"][0]["link"].partition("#!")[2]))
    assert state["position"] == pytest.approx([60 - y, 30 - z, x])
    right, _, away = Rotation.from_quat(state["crossSectionOrientation"]).as_matrix().T
    in_volume = np.array([[-u[1], -u[2], u[0]], [-v[1], -v[2], v[0]]])
    assert right == pytest.approx(in_volume[0] / np.linalg.norm(u), abs=1e-5)
    assert away @ in_volume[1] == pytest.approx(0, abs=1e-3)


def test_a_point_lists_the_nearest_slides_once_the_series_is_anchored(client):
    address = "/api/series/1/spot?x=10&y=23&z=15"
    assert client.get(address).json()["nearest"] == []
    store(client, 1, coronal(50))
    store(client, 5, coronal(10))
    first, second, *_ = client.get(address).json()["nearest"]
    assert [(one["name"], one["distance_um"]) for one in (first, second)] == [
        ("b_s040", 150),
        ("b_s030", 350),
    ]
    assert first["link"].startswith("/slides/4#x=100&y=150")


def test_bad_requests_get_an_answer_and_reach_no_other_file(client):
    for path, status in {
        "/api/series/9": 404,
        "/api/series/1/atlas/atlas.json": 404,
        "/api/series/1/atlas/..%2F..%2F..%2Fresult.json": 404,
        "/api/series/1/spot?x=nan&y=0&z=0": 422,
        "/api/series/1/volumes/1/section?anchoring=1,2": 422,
        "/api/series/1/volumes/7/section": 404,
    }.items():
        assert client.get(path).status_code == status, path
