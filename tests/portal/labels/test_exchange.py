"""Files of labels and terms as other programs and people write them."""

import json

import pytest

from tests.portal.support import point


@pytest.fixture
def database(tmp_path):
    return str(tmp_path / "portal.db")


def test_a_table_may_have_any_encoding_separator_title_and_order(writer):
    tables = [
        "slide,term,x_px,y_px\ns2,Noyau caudé,10.5,20\n".encode("utf-16"),
        "Labels of May\r\n\r\nY;X;Name;Slide\r\n20;10,5;Noyau caudé;S2.jpg\r\n;;;\r\n".encode(
            "cp1252"
        ),
        "sep=\t\nslide\tnote\tLabel\tx (px)\ty (px)\ns2\t\tNoyau caudé\t10.5\t20".encode(
            "utf-8-sig"
        ),
    ]
    answers = [writer.post("/api/datasets/1/labels", content=table).json() for table in tables]
    assert answers == [{"added": 1, "known": 0}] + 2 * [{"added": 0, "known": 1}]
    (label,) = writer.get("/api/slides/2/labels").json()
    assert (label["term"]["name"], label["geometry"]) == ("Noyau caudé", point(10.5, 20))


def test_qupaths_annotations_go_on_the_slide_that_is_named(writer):
    outline = {"type": "Polygon", "coordinates": [[[1, 1], [9, 1], [9, 9], [1, 1]]]}
    facts = {"objectType": "annotation", "classification": {"name": "Cortex", "color": [1, 2, 3]}}
    file = json.dumps([{"type": "Feature", "id": "a", "geometry": outline, "properties": facts}])
    assert "no slide is named" in writer.post("/api/datasets/1/labels", content=file).text
    writer.post("/api/datasets/1/labels?slide=s10", content=file)
    (label,) = writer.get("/api/slides/3/labels").json()
    assert (label["term"]["name"], label["geometry"]) == ("Cortex", outline)


def test_files_that_cannot_be_read_name_the_place_and_the_cause(writer):
    refusals = {
        b"": "no column is called term",
        b"\xff\xd8\xff\xe0\0\x10JFIF": "not a text file",
        b"slide,term,x,y\ns1,A,1,5,2,5": "line 2 has 6 cells",
        b"slide,term,x,y\ns1,A,1 mm,2": "line 2: '1 mm' is not a position",
        b'slide,term,x,y\ns1,"A,1,2\ns1,B,1,2': "Check the quotes",
        b'slide,term,x,y\ns1,A,"1,100",2': "1,100 is ambiguous",
        b"slide,term,x,y\ns1,A,1,-900": "lies off the slide",
        b'{"features": [{"geometry"': "not whole JSON",
        b'{"features": [3]}': "feature 1 has no geometry",
        b'{"format_version": 2, "features": []}': "newer Teravox",
        b'{"geometry": {"type": "Point", "coordinates": [NaN, 1]}}': "finite number",
    }
    for file, cause in refusals.items():
        assert cause in writer.post("/api/datasets/1/labels", content=file).json()["detail"]


def test_an_ontology_takes_over_the_terms_that_labels_made(writer):
    writer.post("/api/datasets/1/labels", content="slide,term,x,y\ns1,Thalamus,1,2")
    allen = "id,name,acronym,parent_structure_id,color_hex_triplet\n"
    allen += "549,Thalamus,TH,8,FF7080\n8,Grey,grey,,19399"
    assert writer.post("/api/terms.csv", content=allen).json() == {"added": 1, "known": 1}
    term = writer.get(f"/api/terms/{writer.get('/api/labels/1').json()['term']['id']}").json()
    assert (term["acronym"], term["ancestors"][0]["colour"]) == ("TH", "#019399")
