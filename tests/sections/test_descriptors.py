import json
import re

import pytest
from defusedxml import ElementTree

from teravox.errors import InputError
from teravox.sections.descriptors import format_series, parse_series
from teravox.sections.propagation import propagate
from teravox.sections.series import numbers_from_names
from tests.sections.support import BLOCKS, coronal, series_of

NOT_DESCRIPTORS = ("Rainbow 2017.json", "counts.csv", "pynutil_counts.csv", "objects_meshview.json")
ANCHORING = "ox=1&oy=2&oz=3&ux=4&uy=0&uz=0&vx=0&vy=0&vz=-5"
XML = f"""<?xml version = '1.0' encoding = 'UTF-8'?>
<series name='R&D Ærø' lab='x'><note by='me'>kept</note>
<slice filename='C:\\me\\a_s008.png' nr='8.0' width='-999' height='-999' stain='NeuN'/>
<slice filename='a_s002.png' nr='2' width='20' height='10' anchoring='{ANCHORING}'/>
</series>"""


def descriptors(real_data):
    files = (real_data / "sections").rglob("*")
    suffixes = (".json", ".xml", ".waln", ".csv")
    return [path for path in files if path.suffix in suffixes and path.name not in NOT_DESCRIPTORS]


@pytest.mark.real_data
def test_every_real_descriptor_survives_a_round_trip_in_every_format(real_data):
    paths = descriptors(real_data)
    assert len(paths) >= 27
    for path in paths:
        series = parse_series(path.read_bytes(), path.name)
        assert all(section.anchor for section in series.sections), path
        for format in {"json", "xml", path.suffix[1:]}:
            assert parse_series(format_series(series, format), path.name) == series, (path, format)
        for format in ("waln", "csv"):
            again = parse_series(format_series(series, format), path.name)
            assert [s.anchor for s in again.sections] == [s.anchor for s in series.sections]


@pytest.mark.real_data
def test_json_comes_back_with_every_field_that_it_had(real_data):
    def plain(record):
        slices = record.pop("slices", None) or record.pop("sections")
        kept = [
            {key: value for key, value in one.items() if key != "markers" or value}
            for one in slices
        ]
        return record, sorted(kept, key=lambda one: one["filename"])

    for path in descriptors(real_data):
        if path.suffix in (".json", ".waln"):
            written = format_series(parse_series(path.read_bytes(), path.name), path.suffix[1:])
            assert plain(json.loads(written)) == plain(json.loads(path.read_text())), path


@pytest.mark.real_data
@pytest.mark.parametrize(
    "twins",
    [
        ("series_descriptors/brainspace/79556738.xml", "series_descriptors/brainspace/QNII.json"),
        ("deepslice_glta/GLTa.xml", "deepslice_glta/GLTa.json"),
        ("deepslice_glta/GLTa.csv", "deepslice_glta/GLTa.json"),
    ],
)
def test_two_formats_of_one_real_series_give_the_same_anchors(real_data, twins):
    first, second = (parse_series((real_data / "sections" / n).read_bytes(), n) for n in twins)
    for one, other in zip(first.sections, second.sections, strict=True):
        assert (one.filename, one.number) == (other.filename, other.number)
        assert one.anchor == pytest.approx(other.anchor, abs=1e-9)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_xml_as_it_is_really_written_is_read_and_written_well_formed(encoding):
    series = parse_series(XML.encode(encoding), "a.xml")
    assert series.name == "R&D Ærø"
    assert [(s.number, s.stem, s.size) for s in series.sections] == [
        (2, "a_s002", (20, 10)),
        (8, "a_s008", None),
    ]
    assert series.sections[0].anchor == (1, 2, 3, 4, 0, 0, 0, 0, -5)
    root = ElementTree.fromstring(format_series(series, "xml"))
    assert (root.get("lab"), root.find("note").text, root[-1].get("stain")) == ("x", "kept", "NeuN")


@pytest.mark.parametrize("format", ["json", "xml", "waln", "csv"])
def test_saving_keeps_the_users_anchors_and_exporting_marks_the_estimates(format):
    series = propagate(series_of({1: coronal(50), 2: None, 3: coronal(10)}), BLOCKS, "coronal")
    saved = parse_series(format_series(series, format, estimates=False), "saved")
    assert [s.status for s in saved.sections] == ["verified", "unplaced", "verified"]
    assert parse_series(format_series(series, format), "exported") == series


def test_a_table_from_a_european_spreadsheet_is_read():
    table = "Filenames;OX;OY;OZ;UX;UY;UZ;VX;VY;VZ\r\nb_s004.png;1,5;2;3;4;0;0;0;0;-5\r\n"
    (section,) = parse_series(table.encode(), "t.csv").sections
    assert (section.number, section.anchor[0]) == (4, 1.5)


@pytest.mark.parametrize(
    ("names", "numbers"),
    [
        (["x_s001.png", "_S0218_795.jpg", "s0010_7.jpg", "a_s1_b_s12.tif"], [1, 218, 10, 12]),
        (["rat7_slices0003.png", "rat7_slices0010.png"], [3, 10]),
        (["a1_2.png", "a2_1.png"], [None, None]),
    ],
)
def test_numbers_come_from_names(names, numbers):
    assert numbers_from_names(names) == numbers


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ('<!DOCTYPE s [<!ENTITY a "aaaa">]><series name="&a;"/>', "entity definitions"),
        (XML[:-12], "not whole XML"),
        (XML.replace("&vz=-5", ""), "no vz"),
        (XML.replace("ux=4", "ux=0"), "span no plane"),
        (XML.replace("ux=4", "ux=4e9"), "not in atlas voxels"),
        (XML.replace("nr='2'", "nr='2.5'"), "nr is 2.5"),
        ('{"slices": [{"filename": "a", "anchoring": [NaN,0,0,1,0,0,0,0,1]}]}', "finite"),
        ('{"slices": [{"filename": "a", "markers": [[1,2,3,4]]}]}', "width and height"),
        ('{"format_version": 2, "slices": [{"filename": "a"}]}', "newer Teravox"),
        ('{"slices": [{"filename": "a"', "not whole JSON"),
        ("Filenames,ox,oy,oz,ux,uy,uz,vx,vy,vz\nTotal,1,2,3,4,0,0,0,0,5", "names no image"),
        ("[1, 2]", "lists no sections"),
        ("", "holds no rows"),
    ],
)
def test_a_bad_descriptor_is_refused_with_its_name_and_the_cause(content, cause):
    with pytest.raises(InputError, match=f"bad.file.*{re.escape(cause)}"):
        parse_series(content.encode(), "bad.file")
