"""On SQLite and on PostgreSQL."""

import csv
import io

import pytest
from alembic.autogenerate import compare_metadata
from alembic.runtime.migration import MigrationContext
from sqlalchemy import text
from sqlalchemy.orm import Session
from sqlalchemy.orm.exc import StaleDataError

from teravox import storage
from teravox.errors import InputError
from teravox.reporting.stages import Outcome
from teravox.summary import Layer, Summary, View
from teravox_portal.catalogue.ingest import add_job
from teravox_portal.catalogue.schemas import DatasetFacts
from teravox_portal.db.database import open_database
from teravox_portal.db.models import Base, Dataset, Label
from tests.portal.support import NASTY, TERMS, add_label, point
from tests.slides.support import save_ramps, write_job
from tests.support.jobs import run_job

SQUARE = {"type": "Polygon", "coordinates": [[[0, 0], [90.5, 0], [90.5, 80], [0, 80], [0, 0]]]}


def names(client, address, key="name"):
    return [row[key] for row in client.get(address).json()]


def test_migrations_make_the_tables_of_the_models_and_refuse_a_newer_catalogue(engine, database):
    with engine.begin() as connection:
        assert compare_metadata(MigrationContext.configure(connection), Base.metadata) == []
        connection.execute(text("UPDATE alembic_version SET version_num = '9999'"))
    with pytest.raises(InputError, match="newer Teravox"):
        open_database(database)


def test_a_job_becomes_a_series_that_filters_find(writer):
    slides = writer.get("/api/datasets/1/slides").json()
    assert [slide["name"] for slide in slides] == ["s1", "s2", "s10"]
    assert (slides[0]["width_px"], slides[0]["pixel_size_um"]) == (1200, 0.5)
    assert writer.get(slides[2]["thumbnail"]).content.startswith(b"\xff\xd8")
    assert writer.get(f"{slides[2]['cells_folder']}/sizes.csv").text.startswith("from_diameter_um")
    for query in ("species=MACACA mulatta&stain=nissl", "text=coronal monk", "holds=slides"):
        assert names(writer, f"/api/datasets?{query}") == ["Monkey"]
    for query in ("species=Macaca", "plane=Sagittal", "text=owl", "holds=tracts"):
        assert names(writer, f"/api/datasets?{query}") == []
    edit = {"credit": "A lab", "version": writer.get("/api/datasets/1").json()["version"]}
    assert writer.patch("/api/datasets/1", json=edit).json()["stain"] == "Nissl"
    assert writer.patch("/api/datasets/1", json=edit).status_code == 409
    assert writer.get(f"/api/slides/{2**70}").status_code == 404


def test_adding_a_job_again_keeps_every_label(writer, stocked, tmp_path):
    def add(output="out", **facts):
        with Session(stocked) as session, session.begin():
            return add_job(session, str(tmp_path / output), DatasetFacts(**facts)).warnings

    for name in "bcd":
        save_ramps(tmp_path / f"slides/{name}.png", 64, 64)
    run_job(write_job(tmp_path))
    with pytest.raises(InputError, match="Another dataset is called 'Monkey'"):
        add(name="Monkey")
    add(name="Owl")
    b, c, _ = names(writer, "/api/datasets/2/slides", "id")
    kept = [add_label(writer, "Wulst", slide, point(5, 5)) for slide in (b, c)]
    (tmp_path / "slides/c.png").unlink()
    (tmp_path / "slides/d.png").rename(tmp_path / "slides/a.png")
    run_job(tmp_path / "job.toml")
    assert add() == ["c is no longer published, but is kept for its labels."]
    (tmp_path / "out").rename(tmp_path / "moved")
    add("moved", name="Owl")
    assert names(writer, "/api/datasets") == ["Monkey", "Owl"]
    assert names(writer, "/api/datasets/2/slides") == ["a", "b", "c"]
    assert [writer.get(f"/api/labels/{label['id']}").json() for label in kept] == kept
    with Session(stocked) as session, session.begin():
        session.delete(session.get(Dataset, 2))
    assert writer.get(f"/api/labels/{kept[0]['id']}").status_code == 404


def test_volumes_and_tracts_are_listed_and_open_from_where_they_are_published(
    writer, stocked, tmp_path
):
    views = [
        View(name=name, voxel_size_um=(9, 9, 9), size=(8, 8, 8))
        for name in ("registered", "darkfield")
    ]
    layers = [
        Layer(view="registered", name="strain", type="image", path="strain"),
        Layer(view="registered", name="registered", type="image", path="registered"),
        Layer(view="darkfield", name="tracts", type="segmentation", path="darkfield/tracts"),
    ]
    outcome = Outcome(summary=Summary(views=views, layers=layers), address="https://example.org/b")
    storage.write_model(f"{tmp_path}/work/outcome.json", outcome)
    storage.write_json(f"{tmp_path}/result.json", {})
    with Session(stocked) as session, session.begin():
        add_job(session, str(tmp_path), DatasetFacts(name="Mouse"))
    volumes = writer.get("/api/datasets/2/volumes").json()
    assert [(one["kind"], one["source"], one["in_atlas_space"]) for one in volumes] == [
        ("volume", "https://example.org/b/registered", True),
        ("tracts", "https://example.org/b/darkfield/tracts", False),
    ]
    assert names(writer, "/api/datasets?holds=tracts") == ["Mouse"]
    link = writer.get(volumes[1]["page"], follow_redirects=False).headers["location"]
    assert "precomputed://https://example.org/b/darkfield/tracts" in link


def test_two_people_do_not_overwrite_each_other(writer, stocked):
    label = add_label(writer, "Pulvinar")
    address = f"/api/labels/{label['id']}"
    edit = {"term": "Pulvinar", "geometry": point(1, 2), "version": label["version"]}
    assert writer.put(address, json=edit | {"note": "first"}).status_code == 200
    assert writer.put(address, json=edit | {"note": "second"}).status_code == 409
    assert writer.delete(address, params={"version": label["version"]}).status_code == 409
    assert writer.get(address).json()["note"] == "first"
    # Both have passed the route's own check before either writes.
    with Session(stocked) as one, Session(stocked) as other:
        mine, theirs = one.get(Label, label["id"]), other.get(Label, label["id"])
        mine.note, theirs.note = "mine", "theirs"
        one.commit()
        with pytest.raises(StaleDataError):
            other.commit()
    assert writer.delete(address, params={"version": 3}).status_code == 204


def test_search_finds_names_and_acronyms_and_leads_to_the_spot(writer):
    def found(typed):
        hits = writer.get("/api/search", params={"q": typed}).json()
        return [hit["term"]["acronym"] for hit in hits]

    writer.post("/api/terms.csv", content=TERMS)
    label = add_label(writer, "CM", slide=2)
    assert found("thalamus") == ["TH", "HY"]
    assert (found("CM"), found("cm")) == (["CM", "cm"], ["cm", "CM"])
    assert found("nucleus  CENTRAL") == ["CM"]
    assert found("RETICULAIRE") == ["RT"]
    assert found("%") == found("_") == found(" ") == found("\0") == []
    page = writer.get("/search?q=central medial", follow_redirects=False)
    assert page.headers["location"] == f"/slides/2#label={label['id']}"


def test_a_term_knows_its_place_its_links_and_its_slides(writer):
    assert writer.post("/api/terms.csv", content=TERMS).json() == {"added": 6, "known": 0}
    for slide in (1, 2, 2, 3):
        term_id = add_label(writer, "central medial NUCLEUS", slide)["term"]["id"]
    term = writer.get(f"/api/terms/{term_id}").json()
    assert [above["name"] for above in term["ancestors"]] == ["Brain", "Thalamus"]
    assert term["links"] == [{"title": "Atlas page", "url": "https://example.org/cm"}]
    others = writer.get(f"/api/terms/{term_id}/slides?beside=3").json()
    assert (others["total"], [spot["slide"] for spot in others["spots"]]) == (2, ["s2", "s1"])
    nearest = writer.get(f"/api/terms/{term_id}/slides?beside=3&limit=1").json()
    assert nearest == {"total": 2, "spots": others["spots"][:1]}
    assert names(writer, f"/api/terms?parent={term['parent_id']}", "labels") == [4, 0]

    root = writer.get(f"/api/terms/{term['ancestors'][0]['id']}").json()
    ring = {"name": "Brain", "parent_id": term_id, "version": root["version"]}
    assert "is a part of it" in writer.put(f"/api/terms/{root['id']}", json=ring).text
    assert writer.delete(f"/api/terms/{term_id}?version={term['version']}").status_code == 409
    script = {"name": "x", "links": [{"title": "x", "url": "javascript:alert(1)"}]}
    assert writer.post("/api/terms", json=script).status_code == 422
    exported = writer.get("/api/terms.csv").content
    assert writer.post("/api/terms.csv", content=exported).json() == {"added": 0, "known": 6}
    assert writer.get("/api/terms.csv").content == exported


@pytest.mark.parametrize("form", ["csv", "geojson"])
def test_labels_survive_export_and_import_and_their_text_stays_text(writer, form):
    shapes = [
        point(0.25, 899),
        SQUARE,
        {"type": "LineString", "coordinates": [[1, 2], [3, 4]]},
        None,
    ]
    labels = [
        add_label(writer, words, 3, shape, f"{words}\n{words}")
        for words, shape in zip(NASTY, shapes, strict=True)
    ]
    exported = writer.get(f"/api/datasets/1/labels.{form}").content
    if form == "csv":
        cells = [cell for row in csv.reader(io.StringIO(exported.decode())) for cell in row]
        assert f"'{NASTY[1]}" in cells
        assert not any(cell.startswith(("=", "+", "@")) for cell in cells)
    assert writer.post("/api/datasets/1/labels", content=exported).json() == {
        "added": 0,
        "known": 4,
    }
    for label in labels:
        writer.delete(f"/api/labels/{label['id']}?version=1")
    assert writer.post("/api/datasets/1/labels", content=exported).json() == {
        "added": 4,
        "known": 0,
    }
    again = writer.get("/api/slides/3/labels").json()
    assert [label | {"id": 0} for label in again] == [label | {"id": 0} for label in labels]
    assert [label["term"]["name"] for label in again] == NASTY


def test_a_bad_label_or_file_adds_nothing(writer):
    for fault in ({"geometry": point(5000, 5)}, {"term": " "}, {"note": "\0"}, {"term": 99}):
        body = {"term": "New", "geometry": point(1, 1)} | fault
        assert writer.post("/api/slides/1/labels", json=body).status_code in (404, 422)
    refused = writer.post("/api/datasets/1/labels", content="slide,term,x,y\ns1,A,1,2\ns7,B,1,2\n")
    assert "line 3: Monkey has no slide 's7'" in refused.json()["detail"]
    assert writer.get("/api/slides/1/labels").json() == writer.get("/api/terms").json() == []
