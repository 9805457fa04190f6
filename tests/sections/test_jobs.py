import csv
import json
import struct

import nrrd
import numpy as np
import pytest
import tensorstore
import tifffile
from PIL import Image

from teravox import storage
from teravox.errors import InputError
from teravox.sections.descriptors import format_series
from teravox.sections.files.images import read_mask, read_preview
from teravox.sections.files.points import write_point_layer
from teravox_orchestrator import api
from tests.sections.support import (
    MOUSE_25,
    coronal,
    decode_flat,
    series_of,
    write_blocks,
    write_job,
)
from tests.support.jobs import digests, run_job, teravox

SERIES = series_of({1: coronal(50), 2: None, 3: coronal(10)})


@pytest.fixture
def job(tmp_path):
    """Writes a job on the atlas of blocks, with further keys of `[sections]`."""
    atlas = write_blocks(tmp_path)
    (tmp_path / "series.json").write_bytes(format_series(SERIES))

    def write(**keys):
        sections = {
            key: value
            for key, value in ({"series": "series.json"} | keys).items()
            if value is not None
        }
        return write_job(tmp_path, atlas=atlas, sections=sections)

    return write


def table(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def refusal(job_file):
    with pytest.raises(InputError) as refused:
        api.plan(job_file, "2GB")
    return str(refused.value)


def draw(folder, *names, size=(80, 60)):
    for name in names:
        Image.new("RGB", size, "white").save(folder / name)


def test_a_job_publishes_every_anchoring_and_a_map_for_each_section(job, tmp_path):
    nrrd.write(str(tmp_path / "nissl.nrrd"), np.full((30, 15, 20), 99, np.uint8))
    result = run_job(job(modalities={"Nissl": "nissl.nrrd"}))
    folder = tmp_path / "out/public/sections"
    slices = json.loads((folder / "series.json").read_text())["slices"]
    assert [(one["anchoring"][1], one.get("estimated")) for one in slices] == [
        (50, None),
        (30, "propagated"),
        (10, None),
    ]
    assert result["sections"]["spacing_um"] == 1000
    names = [row["name"] for row in json.loads((folder / "palette.json").read_text())]
    back = decode_flat((folder / "b_s003.flat").read_bytes())
    assert [names[back[15, x]] for x in (1, 10, 30)] == ["Clear Label", "Left", "Right"]
    assert Image.open(folder / "b_s001.png").getpixel((20, 15)) == (0, 0, 255)
    assert Image.open(folder / "templates/b_s001-Nissl.png").getpixel((20, 15)) == 99


def test_maps_take_the_size_of_the_image_or_else_of_the_descriptor(job, tmp_path):
    draw(tmp_path, "b_s001.png")
    run_job(job(map_size="image"))
    sizes = [Image.open(tmp_path / f"out/public/sections/b_s00{n}.png").size for n in (1, 2)]
    assert sizes == [(80, 60), (400, 300)]


def test_nothing_published_names_a_folder_of_the_users(job, tmp_path):
    sections = [one.replace(filename=f"C:\\Users\\ann\\{one.filename}") for one in SERIES.sections]
    named = SERIES.with_sections(sections).model_copy(update={"name": "file:///Z:/ann/brain"})
    (tmp_path / "series.json").write_bytes(format_series(named))
    run_job(job())
    for path in (tmp_path / "out/public").rglob("*.*"):
        assert not any(word in path.read_bytes() for word in (b"/ann/", b"Users", bytes(tmp_path)))


def test_points_and_objects_are_counted_in_their_regions(job, tmp_path):
    (tmp_path / "cells.csv").write_text("Section;X;Y\n3;100,5;150\n3;300;150\n1;200;150\n1;2;2\n")
    (tmp_path / "b_s003_more.csv").write_text("x,y,image_width,image_height\n10,15,40,30\n")
    mask = np.full((600, 800), 255, np.uint8)
    mask[200:260, 200:260] = mask[300:330, 500:520] = mask[330:340, 520:530] = 0
    Image.fromarray(mask).save(tmp_path / "b_s003_mask.png")
    result = run_job(job(points=["*cells.csv", "*more.csv"], masks=["*_mask.png"]))
    assert (result["sections"]["points"], result["sections"]["objects"]) == (5, 2)
    assert all(name in result["links"]["sections"] for name in ("counts/points", "/annotation"))
    folder = tmp_path / "out/public/sections/counts"
    regions = {row["name"]: row for row in table(folder / "regions.csv")}
    counts = {name: (int(row["points"]), int(row["objects"])) for name, row in regions.items()}
    assert counts == {"Clear Label": (1, 0), "'=Front": (1, 0), "Left": (2, 1), "Right": (1, 1)}
    # A pixel of the mask is 2.5 µm, and the left block has 15 × 20 of the map's 41 × 31.
    assert float(regions["Left"]["object_area_mm2"]) == pytest.approx(0.15**2)
    assert float(regions["Left"]["load"]) == pytest.approx(0.15**2 / (3 * 300 / 1271), rel=0.01)
    assert regions["'=Front"]["load"] == ""
    assert {r["name"]: r["points"] for r in table(folder / "hierarchy.csv")}["Back"] == "3"
    first = table(folder / "objects.csv")[0]
    assert [float(first[f"voxel_{axis}"]) for axis in "xyz"] == pytest.approx([11.475, 10, 18.525])
    assert float(first["area_um2"]) == 150**2
    clouds = json.loads((folder / "points_meshview.json").read_text())
    assert {cloud["name"]: cloud["triplets"] for cloud in clouds}["Right"] == [30, 10, 15]


def test_tensorstore_finds_each_point_of_the_layer_by_its_id(tmp_path):
    points = np.random.default_rng(0).random((2500, 3)).astype(np.float32) * 100
    write_point_layer(str(tmp_path), points, np.full((2500, 3), 7, np.uint8), np.full(3, 100))
    sharding = json.loads((tmp_path / "info").read_text())["by_id"]["sharding"]
    spec = {"driver": "neuroglancer_uint64_sharded", "metadata": sharding}
    store = tensorstore.KvStore.open(spec | {"base": f"file://{tmp_path}/by_id/"}).result()
    for n in (0, 1023, 1024, 2499):
        assert store[struct.pack(">Q", n)] == points[n].tobytes() + b"\7\7\7\0"


def test_masks_may_be_labels_or_one_colour_of_several(tmp_path):
    labels = np.zeros((9, 9), np.uint16)
    labels[1, 1], labels[5, 5] = 1, 4096
    tifffile.imwrite(tmp_path / "labels.tif", labels)
    assert np.array_equal(read_mask(str(tmp_path / "labels.tif"), None), labels > 0)
    colours = np.dstack([labels == 1, labels == 4096, labels == 0]).astype(np.uint8) * 255
    Image.fromarray(colours).quantize(3).save(tmp_path / "classes.png")
    assert np.array_equal(read_mask(str(tmp_path / "classes.png"), (255, 0, 0)), labels == 1)


def test_a_preview_keeps_every_place_at_its_fraction(tmp_path):
    image = np.zeros((1001, 4999), np.uint8)
    image[700:760, 4500:4560] = 255
    Image.fromarray(image).save(tmp_path / "wide.png")
    preview = np.asarray(read_preview(str(tmp_path / "wide.png")))[..., 0].astype(float)
    centre = [np.average(axis + 0.5, weights=preview) for axis in np.indices(preview.shape)]
    assert np.divide(centre, preview.shape) == pytest.approx([730 / 1001, 4530 / 4999], abs=3e-4)


@pytest.mark.service
def test_inputs_and_output_in_a_bucket_give_the_same_bytes(job, tmp_path, s3_url):
    draw(tmp_path, "b_s001.png")
    run_job(job(images=["b_s*.png"], automatic=False))
    for name in ("series.json", "b_s001.png"):
        storage.copy(str(tmp_path / name), f"{s3_url}/in/{name}")
    remote = job(series=f"{s3_url}/in/series.json", images=[f"{s3_url}/in/*.png"], automatic=False)
    remote.write_text(remote.read_text().replace('"out"', f'"{s3_url}/out"'))
    run_job(remote)
    assert digests(f"{s3_url}/out/public/sections") == digests(tmp_path / "out/public/sections")


def test_duplicate_numbers_are_refused_and_renumbering_mends_them(job, tmp_path):
    draw(tmp_path, "a_s001.png", "c_s01.png")
    keys = {"series": None, "images": ["*.png"], "automatic": False}
    assert "duplicate section number 1, for both a_s001.png and c_s01.png" in refusal(job(**keys))
    for numbers, expected in (("order", [1, 2]), ({"C_s01.png": 7}, [1, 7])):
        run_job(job(**keys, numbers=numbers))
        written = json.loads((tmp_path / "out/public/sections/series.json").read_text())
        assert [one["nr"] for one in written["slices"]] == expected


def test_a_missing_image_is_refused_only_where_it_is_needed(job, tmp_path):
    draw(tmp_path, "b_s001.png")
    assert "image b_s002.png of section 2 is missing" in refusal(job(images=["b_s*.png"]))
    assert run_job(job(images=["b_s*.png"], automatic=False))["sections"]["propagated"] == 1


def test_other_faults_of_a_job_are_named_while_planning(job, tmp_path):
    draw(tmp_path, "first.png", "second.png")
    (tmp_path / "cut_s002.png").write_bytes(b"\x89PNG")
    (tmp_path / "far.csv").write_text("section,x,y\n1,5000,1\n")
    (tmp_path / "lost.csv").write_text("section,x,y\n1,1,1\n9,1,1\n")
    assert "no section number" in refusal(job(series=None, images=["first.png", "second.png"]))
    assert "cut_s002.png is cut off" in refusal(job(series=None, images=["cut_s002.png"]))
    assert "no such file or folder. Correct sections.images" in refusal(job(images=["none*.png"]))
    assert "line 2: the point [5000.0, 1.0] lies outside" in refusal(job(points=["far.csv"]))
    assert "line 3: the series has no section 9" in refusal(job(points=["lost.csv"]))
    assert "mask of no section" in refusal(job(masks=["first.png"]))
    assert "20 × 40 × 20 mm" in refusal(job(target="WHS_Rat_v4_39um"))


@pytest.mark.real_data
def test_the_palette_of_another_atlas_version_is_refused(real_data, tmp_path):
    atlas = {
        "annotation": real_data / MOUSE_25 / "annotation_25_reoriented_2017.nrrd",
        "ontology": real_data / MOUSE_25 / "labels_2015.txt",
    }
    sections = {"series": real_data / "sections/quicknii_export/alignment_linear.json"}
    message = refusal(write_job(tmp_path, atlas=atlas, sections=sections))
    assert all(word in message for word in ("labels_2015.txt", "wrong atlas version", "2017"))


def test_the_commands_export_a_dated_folder_and_convert_a_descriptor(job, tmp_path):
    run_job(job())
    assert teravox("sections", "export", tmp_path / "job.toml").returncode == 0
    (folder,) = tmp_path.glob("Slices-" + "[0-9]" * 14)
    published = tmp_path / "out/public/sections"
    assert (folder / "b_s002-Segmentation.flat").read_bytes() == (
        published / "b_s002.flat"
    ).read_bytes()
    assert (folder / "b_s002-template.png").exists()
    teravox("sections", "convert", published / "series.json", tmp_path / "own.XML", "--verified")
    assert (tmp_path / "own.XML").read_text().count("anchoring=") == 2


@pytest.mark.parametrize(
    ("depths", "expected"),
    [
        ((50, None, 10), {}),
        ((50, None, None), {"anchored sections": 1}),
        ((50, 20, 30, 10), {"section order": 10 * 0.05}),
    ],
)
def test_a_series_with_one_anchor_or_out_of_order_is_doubted(job, tmp_path, depths, expected):
    series = series_of({n: depth and coronal(depth) for n, depth in enumerate(depths, 1)})
    (tmp_path / "series.json").write_bytes(format_series(series))
    failed = [one for one in run_job(job())["checks"] if one["status"] == "failed"]
    assert {one["name"]: one["value"] for one in failed} == expected
    assert all((tmp_path / "out" / one["picture"]).is_file() for one in failed)
