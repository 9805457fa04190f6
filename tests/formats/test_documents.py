"""A document beyond the limits is refused by its name, whichever reader it is given to."""

import json

import pytest

from teravox.atlas.files.ontologies import read_ontology_file
from teravox.errors import InputError
from teravox.formats.documents import parse_json, parse_toml
from teravox.registration.files.point_files import read_points
from teravox.sections.descriptors import format_series, parse_series
from teravox.sections.files.series import read_series
from teravox.sections.privacy import without_local_paths
from teravox.volumes.files import inspect_volume
from teravox_orchestrator.jobs.cost import load_prices
from teravox_orchestrator.jobs.job import load_job, output_of

BEYOND = {
    "deep": "[" * 900 + "]" * 900,
    "very deep": "[" * 200_000 + "]" * 200_000,
    "large": "9" * 400,
    "very large": "9" * 5000,
    "infinite": "1e999",
    "surrogate": r'"\ud800"',
    "nul": r'"a\u0000b"',
}
READERS = {
    "job.toml": (load_job, 'output = "o"\n[volume]\nsource = "a.tif"\nvoxel_size_um = @'),
    "prices.toml": (load_prices, "worker_cores = @"),
    "ontology.json": (read_ontology_file, '[{"id": 1, "name": @}]'),
    "series.json": (read_series, '{"slices": [{"filename": "a.png", "note": @}]}'),
    "series.xml": (read_series, "<s json-fields='{\"a\": @}'><slice filename='a.png'/></s>"),
    "points.json": (read_points, '{"markups": [{"controlPoints": [{"position": [1, 2, @]}]}]}'),
    "a.zarr/.zattrs": (
        lambda url: inspect_volume(url.removesuffix("/.zattrs")),
        '{"multiscales": @}',
    ),
}


@pytest.mark.parametrize("name", READERS)
@pytest.mark.parametrize("value", BEYOND)
def test_a_value_beyond_the_limits_is_refused_with_its_file(tmp_path, name, value):
    read, template = READERS[name]
    (path := tmp_path / name).parent.mkdir(exist_ok=True)
    path.write_text(template.replace("@", BEYOND[value]))
    with pytest.raises(InputError, match=name.partition("/")[0]) as refusal:
        read(str(path))
    assert len(str(refusal.value).encode()) < 1000


@pytest.mark.parametrize("number", [2**63, 1e300, 1e-300])
def test_a_setting_that_planning_could_not_compute_with_is_refused_by_its_key(number):
    with pytest.raises(InputError, match=r"job\.toml holds a number .* 'pixel_size_um'"):
        parse_toml(f"[scan]\npixel_size_um = {number}", "job.toml")


def test_deep_keys_and_elements_are_refused_at_once(tmp_path):
    (tmp_path / "job.toml").write_text("a." * 10**6 + "a = 1")
    with pytest.raises(InputError, match=r"job\.toml is nested too deeply"):
        output_of(tmp_path)
    xml = f"<s><slice filename='a.png'/>{'<a>' * 5000}{'</a>' * 5000}</s>"
    with pytest.raises(InputError, match=r"s\.xml is nested too deeply"):
        parse_series(xml.encode(), "s.xml")


def test_what_programs_really_write_is_within_the_limits():
    assert parse_json(b'\xef\xbb\xbf[NaN, 18446744073709551615, "\\ud83e\\udde0"]', "a") == [
        "NaN", 2**64 - 1, "🧠",
    ]  # fmt: skip
    assert len(parse_toml(f"a = [\n{'1.5, ' * 200}]\n# {'.' * 99} =", "a")["a"]) == 200


@pytest.mark.parametrize(
    "path",
    [
        "/home/ann", "saved in /Users/ann b/s.png by hand", r"C:\Users\ann", "C:/Users/ann",
        r"\\server\ann", "//server/ann", "file:///home/ann", "~/ann", "~ann/scans", "../ann",
        "host:/home/ann", "%2Fhome%2Fann", "$HOME/ann", "ann/brain/s1.png", "smb://server/ann",
        "https://viewer.example/?source=file:///home/ann", '<a b="/home/ann" />',
        "Users/ann.smith/brain1/", "data/ann/brain1", "ann/s1.png", "-i/home/ann", "ann/2020",
        "data/ann/mm", "(x)/ann", "ann/", "1/2/ann", "<a>ann/b</a>", "n/a/ann",
    ],
)  # fmt: skip
def test_no_unknown_field_carries_a_local_path_into_public(path):
    harmless = {"site": "https://example.org/a/b/c.png", "stain": "2 mg/ml, ~5 µm, 1/2/2020, a / b"}
    harmless |= {"xml-elements": ["<note><by>B</by><done /></note>"]}
    harmless |= {"plain": ["1/2", "cells/mm2", "N/A.", "24/Dec/2020", "0.5µm/px", "C57BL/6J"]}
    harmless |= {"link": "see https://example.org/a%20b/c.png?page=2 (5 mg/kg/day)"}
    extra = harmless | {"a": path, path: 1, "b": [{"c": [path, 2]}]}
    descriptor = extra | {"slices": [extra | {"filename": "s1.png"}]}
    series = without_local_paths(parse_series(json.dumps(descriptor).encode(), "s.json"))
    assert series.extra == series.sections[0].extra == harmless | {"b": [{"c": [2]}]}
    assert b"ann" not in format_series(series, "xml")
