import json

import numpy as np
import pytest
import tifffile

from teravox.atlas import files as atlas_files
from teravox.atlas.files import describe_atlas, read_annotation, read_ontology, read_template
from teravox.atlas.files.images import annotation_image
from teravox.atlas.files.ontologies import read_ontology_file
from teravox.atlas.ontology import Ontology, Region
from teravox.atlas.settings import AtlasSettings
from teravox.errors import InputError
from teravox.registration import files as registration_files
from teravox.registration import settings as registration_settings
from tests.registration.jobs import plan, write_job, write_nrrd

BIG = 614_454_277
REGIONS = [
    Region(997, "root", "root", (255, 255, 255)),
    Region(8, "Région, grise", "grey", (1, 147, 153), 997),
    Region(BIG, "Deep part", "DP", (0, 16, 32), 8),
]
TABLE = f"""id,name,acronym,parent_structure_id,color_hex_triplet
997,root,root,,FFFFFF
8,"Région, grise",grey,997,19399
{BIG},Deep part,DP,8,1020
"""
STRUCTURES = [
    {
        "id": r.id,
        "name": r.name,
        "acronym": r.acronym,
        "rgb_triplet": r.rgb,
        "structure_id_path": path,
    }
    for r, path in zip(REGIONS, ([997], [997, 8], [997, 8, BIG]), strict=True)
]


def settings(**keys):
    return AtlasSettings(**{key: str(value) for key, value in keys.items()})


@pytest.mark.parametrize(
    "content",
    [
        TABLE.encode(),
        TABLE.encode("cp1252"),
        TABLE.replace("\n", "\r\n").encode("utf-16"),
        TABLE.replace(",", ";").replace("n; g", "n, g").replace("id;name", "ID;Name").encode(),
        json.dumps(STRUCTURES).encode("utf-8-sig"),
    ],
)
def test_an_ontology_reads_the_same_however_it_was_saved(tmp_path, content):
    (tmp_path / "regions").write_bytes(content)
    assert list(read_ontology_file(str(tmp_path / "regions")).regions) == REGIONS


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ('{"msg": [{"id": 1, "na', "not whole JSON"),
        ("id,name\n1,a\n1,b\n", "listed twice"),
        ("id,name,parent_id\n1,a,2\n2,b,1\n", "its own ancestor"),
        ("id,name\n1,a\n2.5,b\n", "line 3"),
        ("x,y\n1,2\n", "no column is called id"),
        ('1 0 0 0 1 1 1 "a"\n2 0 0\n', "line 2"),
    ],
)
def test_a_broken_ontology_is_refused_with_the_cause(tmp_path, content, cause):
    (tmp_path / "regions").write_text(content)
    with pytest.raises(InputError, match=cause):
        read_ontology_file(str(tmp_path / "regions"))


def test_letter_case_counts_only_where_it_tells_regions_apart():
    ontology = Ontology([*REGIONS, Region(1, "Nucleus", "CM"), Region(2, "Nerves", "cm")])
    assert [ontology.find(text).id for text in ("CM", "cm", " deep  PART", "dp", "8")] == [
        1,
        2,
        BIG,
        BIG,
        8,
    ]
    assert ontology.descendants(997) == [997, 8, BIG]
    with pytest.raises(InputError, match="several regions"):
        ontology.find("Cm")
    with pytest.raises(InputError, match="Did you mean 'Nucleus'"):
        ontology.find("nucleas")


@pytest.mark.real_data
def test_allens_json_csv_and_label_file_agree(real_data, allen):
    table = read_ontology_file(str(real_data / "atlas/allen_ccfv3/allen_structure_tree.csv"))
    labels = real_data / "atlas/allen_ccfv3_25um_quicknii/AllenMouseBrain_Atlas_CCF_2017.label"
    listed = read_ontology_file(str(labels))
    for id in np.unique(allen.annotation)[1:].tolist():
        assert table.lineage(id) == allen.ontology.lineage(id)
        assert table.by_id[id].rgb == listed.by_id[id].rgb == allen.ontology.by_id[id].rgb
    assert listed.regions[1].id == 997


@pytest.mark.real_data
def test_allens_layouts_are_known_despite_their_headers(real_data, allen):
    finer = real_data / "atlas/allen_ccfv3_25um_quicknii/annotation_25_reoriented_2017.nrrd"
    atlas = describe_atlas(settings(template=allen.files["template"], annotation=finer))
    assert (atlas.template.orientation, atlas.annotation.orientation) == ("PIR", "RAS")
    assert np.array_equal(annotation_image(atlas).data[::4, ::4, ::4], allen.annotation)


def test_the_job_overrides_the_header_for_both_images(tmp_path):
    template = write_nrrd(tmp_path / "t.nrrd", np.ones((4, 6, 8), "u2"), 1)
    annotation = write_nrrd(tmp_path / "a.nrrd", np.ones((8, 12, 16), "u4"), 1)
    atlas = describe_atlas(
        AtlasSettings(
            template=str(template), annotation=str(annotation), voxel_size_um=50, orientation="asl"
        )
    )
    assert (atlas.annotation.voxel_size_um, atlas.annotation.orientation) == ((25, 25, 25), "ASL")
    write_nrrd(annotation, np.ones((8, 6, 4), "u4"), 1)
    with pytest.raises(InputError, match="same box"):
        describe_atlas(settings(template=template, annotation=annotation))


def test_interpolated_labels_are_refused(tmp_path):
    file = write_nrrd(tmp_path / "a.nrrd", np.full((4, 4, 4), 1.5, "f4"), 10)
    with pytest.raises(InputError, match="no region ids"):
        read_annotation(describe_atlas(settings(annotation=file)))


@pytest.fixture
def brainglobe_folder(tmp_path, monkeypatch):
    from brainglobe_atlasapi import bg_atlas, config

    def offline(*_, **__):
        raise ConnectionError("no network")

    file = tmp_path / "bg_config.conf"
    file.write_text(f"[default_dirs]\nbrainglobe_dir = {tmp_path}\n")
    monkeypatch.setenv("BRAINGLOBE_CONFIG_DIR", str(tmp_path))
    monkeypatch.setattr(config, "CONFIG_PATH", file)
    monkeypatch.setattr(bg_atlas, "check_s3_status", offline)
    return tmp_path


def write_older_copy(root, template, annotation, metadata):
    folder = root / "toy_mouse_25um_v1.2"
    folder.mkdir()
    for name, array in (("reference", template), ("annotation", annotation)):
        tifffile.imwrite(folder / f"{name}.tiff", array, photometric="minisblack")
    (folder / "structures.json").write_text(json.dumps(STRUCTURES))
    (folder / "metadata.json").write_text(json.dumps(metadata))


def write_current_copy(root, template, annotation, metadata):
    import ngff_zarr

    root /= "brainglobe-atlasapi"
    scale = {axis: um / 1000 for axis, um in zip("zyx", metadata["resolution"], strict=True)}
    for name, array in (("t/template", template), ("a/annotations_compressed", annotation)):
        image = ngff_zarr.to_ngff_image(array, dims=tuple("zyx"), scale=scale)
        levels = ngff_zarr.to_multiscales(image, scale_factors=[], cache=False)
        ngff_zarr.to_ngff_zarr(root / f"{name}.ome.zarr", levels, version="0.5")
    rows = ["identifier,parent_identifier,name,abbreviation,color_hex_triplet,root_identifier_path"]
    for region, row in zip(REGIONS, STRUCTURES, strict=True):
        cells = (
            region.id,
            region.parent or "",
            region.name,
            region.acronym,
            region.colour,
            row["structure_id_path"],
        )
        rows.append(",".join(f'"{cell}"' for cell in cells))
    (root / "a/terminology.csv").write_text("\n".join(rows))
    places = {"terminology": {"location": "/a"}}
    places["annotation_set"] = {"location": "/a", "template": {"location": "/t"}}
    (folder := root / "atlases/toy_mouse_25um/1_2").mkdir(parents=True)
    (folder / "manifest.json").write_text(json.dumps(metadata | places))


@pytest.mark.parametrize("write_copy", [write_older_copy, write_current_copy])
def test_a_brainglobe_atlas_is_read_by_name_with_no_network(brainglobe_folder, write_copy):
    template = np.arange(5 * 6 * 7, dtype="u2").reshape(5, 6, 7)
    annotation = np.where(template % 3, BIG, 0).astype("u4")
    metadata = {"shape": template.shape, "resolution": [50, 25, 20], "version": "1.2"}
    write_copy(brainglobe_folder, template, annotation, metadata)
    atlas = describe_atlas(AtlasSettings(name="toy_mouse_25um"))
    assert (atlas.grid.voxel_size_um, atlas.grid.orientation) == ((20, 25, 50), "LIP")
    assert np.array_equal(read_template(atlas), template)
    assert np.array_equal(read_annotation(atlas), annotation)
    assert list(read_ontology(atlas, annotation).regions) == REGIONS


def test_allens_atlas_is_planned_with_no_copy_and_no_network(brainglobe_folder):
    source = write_nrrd(brainglobe_folder / "brain.nrrd", np.ones((8, 8, 8), "u2"), 1500)
    tables = {"volume": {"source": source}, "transform": {"voxel_size_um": 100}}
    job = write_job(brainglobe_folder, atlas={"name": "allen_mouse_25um"}, **tables)
    assert plan(job, 16 * 10**9).stages
    assert describe_atlas(AtlasSettings(name="allen_mouse_25um")).grid.shape == (528, 320, 456)
    with pytest.raises(InputError, match="brainglobe install -a other_25um"):
        describe_atlas(AtlasSettings(name="other_25um"))


@pytest.mark.parametrize("name", atlas_files.__all__)
def test_the_readers_are_importable_from_registration_too(name):
    assert getattr(registration_files, name) is getattr(atlas_files, name)


def test_so_are_the_settings_that_they_take():
    assert registration_settings.AtlasSettings is AtlasSettings
