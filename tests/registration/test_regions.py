"""What is published and measured, under transforms whose answers are known."""

import csv
import getpass
import io
import json
import re
import shutil

import numpy as np
import pytest

from teravox.atlas.files import find_region
from teravox.atlas.ontology import Region
from teravox.errors import InputError
from teravox.formats.text import parse_table
from teravox.publishing.files import open_precomputed
from teravox.registration.strain import RegionMeasure
from teravox.registration.summaries import region_rows
from teravox_orchestrator.commands.results.points import mapped_points
from teravox_orchestrator.runs.cleaning import clean
from tests.registration.jobs import write_affine, write_elastix, write_job, write_nrrd
from tests.support.jobs import run_job, teravox
from tests.support.viewer import go_to, open_view, value_at

SHRINK = 0.8


def shrunk_job(folder, atlas, grey, voxel_share=1.0, **keys):
    """A sample that is `grey` with smaller voxels, and the scaling that says so."""
    voxel_um = atlas.voxel_mm * 1000
    given = write_affine(folder / "t.txt", grey.shape[::-1], atlas.voxel_mm, SHRINK * np.eye(3))
    job = write_job(
        folder,
        volume={"source": write_nrrd(folder / "brain.nrrd", grey, SHRINK * voxel_um)},
        atlas=atlas.files | keys,
        transform={"elastix": given, "voxel_size_um": voxel_um * voxel_share},
    )
    return run_job(job)


def rows_of(text):
    return list(csv.DictReader(io.StringIO(text)))


@pytest.fixture(scope="module")
def shrunk(tmp_path_factory, phantom):
    folder = tmp_path_factory.mktemp("shrunk")
    result = shrunk_job(folder, phantom, phantom.annotation.astype("u2") * 100, meshes=True)
    clean(str(folder / "out"))
    return folder, result


def test_a_uniform_shrinkage_gives_its_exact_strain(shrunk, phantom):
    folder, result = shrunk
    strain = SHRINK**3 - 1
    np.testing.assert_allclose(open_precomputed(f"{folder}/out/public/strain").read(), strain, 1e-6)
    assert result["registration"]["strain"]["mean"] == pytest.approx(strain, abs=1e-6)
    rows = rows_of((folder / "out/public/regions.csv").read_text())
    assert {"CH", "HIP", "TH"} <= {row["acronym"] for row in rows}
    for row in rows:
        inside = np.isin(phantom.annotation, phantom.ontology.descendants(int(row["id"])))
        assert float(row["strain"]) == pytest.approx(strain, abs=1e-6)
        assert float(row["volume_mm3"]) == pytest.approx(inside.sum() * (0.02 * SHRINK) ** 3, 1e-5)
        assert float(row["mean_value"]) == pytest.approx(
            100 * phantom.annotation[inside].mean(), 1e-4
        )


def test_a_reconstructions_means_are_attenuation():
    header, row = region_rows([RegionMeasure(Region(1, "a"), 1, 1, 1, 65535 / 2)], (-0.01, 0.1))
    assert row[header.index("mean_attenuation_per_mm")] == 0.045


def test_points_go_both_ways_with_their_regions_after_clean(shrunk, phantom):
    folder, _ = shrunk
    voxel = np.argwhere(phantom.annotation == 22)[0, ::-1]
    x, y, z = (voxel + 0.45) * 0.02
    listed = f"Note;Z;Y;X\n=1+1;{z};{y};{x}\nfar;9;9;-9\n".replace(".", ",")
    (folder / "points.csv").write_text(listed, "utf-16")
    done = teravox("points", folder / "job.toml", folder / "points.csv", "--to", "sample")
    there = rows_of(done.stdout)
    assert [float(there[0][axis]) for axis in "xyz"] == pytest.approx(SHRINK * np.array([x, y, z]))
    assert [(row["region"], row["Note"]) for row in there] == [("Thalamus", "'=1+1"), ("", "far")]
    back = mapped_points(str(folder / "out"), parse_table(done.stdout, "-"), "atlas")
    assert back[0] == ["x", "y", "z", "region", "acronym", "region_id", "Note"]
    assert back[1] == [f"{x:.6f}", f"{y:.6f}", f"{z:.6f}", "Thalamus", "TH", 22, "=1+1"]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("a,b\n1,2\n", "Name the columns"),
        ("x,y,z\n1,2,no\n", "line 2"),
        ("x_px,y_px,z_px\n1,2,3\n", "voxels"),
    ],
)
def test_a_table_that_is_not_millimetres_is_refused(shrunk, content, cause):
    with pytest.raises(InputError, match=cause):
        mapped_points(str(shrunk[0] / "out"), parse_table(content, "f"), "atlas")


def test_a_region_is_found_from_the_published_files_alone(shrunk, phantom, tmp_path):
    shutil.copytree(shrunk[0] / "out/public/annotation", tmp_path / "annotation")
    found = find_region(str(tmp_path), "olfactory AREAS")
    assert found.ids == (9, 10, 11, 12, 13, 14)
    voxels = np.argwhere(np.isin(phantom.annotation, found.ids))[:, ::-1]
    assert np.array_equal(found.box_um, [voxels.min(axis=0) * 20, (voxels.max(axis=0) + 1) * 20])
    x, y, z = (int(length // 20) for length in found.point_um)
    assert phantom.annotation[z, y, x] in found.ids
    with pytest.raises(InputError, match="knows no regions"):
        find_region(str(tmp_path / "elsewhere"), "TH")


def test_a_mesh_encloses_its_region_and_names_nobody(shrunk, phantom):
    public = shrunk[0] / "out/public"
    parts = json.loads((public / "annotation/mesh/22:0").read_text())["fragments"]
    assert parts == ["22.mesh", "23.mesh"]
    data = (public / "annotation/mesh/22.mesh").read_bytes()
    count = int.from_bytes(data[:4], "little")
    vertices_um = np.frombuffer(data, "<f4", 3 * count, 4).reshape(-1, 3) / 1000
    corners = vertices_um[np.frombuffer(data, "<u4", offset=4 + 12 * count).reshape(-1, 3)]
    volumes = np.linalg.det(corners.astype(float)) / 6
    voxels = np.argwhere(phantom.annotation == 22)[:, ::-1]
    assert abs(volumes.sum()) == pytest.approx(len(voxels) * 20**3, rel=0.08)
    centre_um = volumes @ corners.sum(axis=1) / 4 / volumes.sum()
    np.testing.assert_allclose(centre_um, (voxels.mean(axis=0) + 0.5) * 20, atol=3)
    assert not list(public.rglob("provenance"))
    for file in (public / "annotation").rglob("info"):
        assert not re.search(rf"\w@\w|/tmp|{getpass.getuser()}@", file.read_text())


def test_a_fold_is_detected_and_placed(tmp_path, phantom):
    coefficients = np.zeros((3, 9, 9, 11))
    coefficients[0, 4, 3, 4] = 1.5
    given = write_elastix(
        tmp_path / "t.txt", (70, 40, 56), 0.02, Transform="BSplineTransform", GridSize=(11, 9, 9),
        GridSpacing=[0.2] * 3, GridOrigin=[-0.25] * 3, TransformParameters=coefficients,
    )  # fmt: skip
    volume = {"source": phantom.files["template"]}
    result = run_job(write_job(tmp_path, volume=volume, transform={"elastix": given}))
    # The cubic B-spline is 2/3 at its knot, and falls most steeply, by 2/3, at 2/3 of a knot.
    least = 1 - 1.5 / 0.2 * (2 / 3) ** 3
    assert result["registration"]["least_volume_ratio"] == pytest.approx(least, rel=0.1)
    (check,) = (one for one in result["checks"] if one["name"] == "folds")
    assert (check["status"], (tmp_path / "out" / check["picture"]).is_file()) == ("failed", True)
    place = re.search(r"folds over itself.* at \((.*)\) mm", result["warnings"][0])[1]
    assert json.loads(f"[{place}]") == pytest.approx([0.55 + 0.2 * 2 / 3, 0.35, 0.55], abs=0.04)


@pytest.fixture(scope="module", params=[1.0, 0.6])
def caudoputamen(request, tmp_path_factory, allen):
    """A sample that is bright in one region only, warped to one of two voxel sizes."""
    folder = tmp_path_factory.mktemp("caudoputamen")
    grey = (allen.annotation == 672).astype("u2") * 1000
    return folder, request.param, shrunk_job(folder, allen, grey, request.param)


@pytest.mark.real_data
def test_all_670_ids_survive_every_path(caudoputamen, allen):
    folder, _, result = caudoputamen
    public = folder / "out/public"
    ids, firsts = np.unique(allen.annotation, return_index=True)
    assert len(ids) == 670
    for name in ("annotation", "sample_annotation"):
        labels = open_precomputed(str(public / name))
        assert np.array_equal(labels.read(), allen.annotation)
        assert np.isin(labels.read(level=1), ids).all()
    listed = json.loads((public / "annotation/properties/info").read_text())["inline"]["ids"]
    tabled = [row["id"] for row in rows_of((public / "regions.csv").read_text())]
    assert set(map(str, ids[1:])) <= set(listed) == set(tabled)
    points = np.column_stack(np.unravel_index(firsts, allen.annotation.shape)[::-1]) * 0.1 * SHRINK
    table = parse_table("\n".join(",".join(map(str, point)) for point in points), "points")
    rows = mapped_points(str(folder / "out"), table, "atlas")
    assert [row[5] for row in rows[1:]] == ids.tolist()
    assert (public / "registered/transform.json").exists()
    assert "siibra" in result["links"]


@pytest.mark.real_data
@pytest.mark.browser
def test_neuroglancer_finds_the_caudoputamen_on_the_warped_volume(caudoputamen, allen, page):
    folder, share, _ = caudoputamen
    open_view(page, folder / "out", "registered")
    page.evaluate("""() => viewer.selectedLayer.restoreState({layer: "regions", visible: true})""")
    page.locator(".neuroglancer-tab-label", has_text="Seg.").click()
    query = page.locator("input.neuroglancer-segment-list-query")
    for typed, shown in (("Hippocampal f", "(HPF)"), ("#HPF", "(CA1)"), ("Caudoputamen", "(CP)")):
        query.fill(typed)
        entry = page.locator(".neuroglancer-segment-list-entry", has_text=shown).first
        entry.wait_for()
    assert "672" in entry.inner_text()
    assert "rgb(152, 214, 249)" in entry.inner_html()
    # Through the region, each of its borders must fall on the same spot in both layers.
    point = np.array(find_region(str(folder / "out/public"), "CP").point_um) / (100 * share)
    page.evaluate("() => { viewer.crossSectionScale.value = 0.4; }")
    go_to(page, point)
    for axis in range(3):
        line = [
            (point + np.eye(3)[axis] * step / share).tolist() for step in np.arange(-30, 30.1, 0.1)
        ]
        seen = page.evaluate(_ALONG, line)
        labelled, bright = (
            np.array([s[0] == 672 for s in seen]),
            np.array([s[1] > 500 for s in seen]),
        )
        assert labelled.sum() > 100
        assert abs(np.flatnonzero(labelled).mean() - np.flatnonzero(bright).mean()) < 4
    assert value_at(page, "regions") == 672


_ALONG = """(line) => line.map((point) => ["regions", "registered"].map((name) => {
  const drawn = viewer.layerManager.getLayerByName(name).layer.renderLayers;
  return Number(drawn.map((one) => one.getValueAt(Float32Array.from(point))).find((v) => v) ?? 0);
}))"""
