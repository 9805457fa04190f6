"""Landmarks, manual alignments and masks are used or refused."""

import json

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from teravox.atlas.planned import AtlasImage
from teravox.errors import InputError
from teravox.registration.files.point_files import read_points
from teravox.registration.files.user_inputs import read_landmarks, read_start
from teravox.registration.settings import LandmarkSettings
from teravox.volumes import PhysicalPlacement, PlannedVolume
from teravox.warping.files import read_elastix
from tests.registration.jobs import plan, write_affine, write_job, write_nrrd, write_pairs

ATLAS = AtlasImage(shape=(114, 80, 132), voxel_size_um=(100, 100, 100))
ORIGIN = np.array([3.0, -2.0, 1.0])
AXES = np.array([[0.0, 1, 0], [-1, 0, 0], [0, 0, 1]])
SAMPLE = PlannedVolume(
    url="", dtype="uint16", shape=(200, 200, 200), voxel_size_um=(50, 50, 40),
    placement=PhysicalPlacement(origin_mm=ORIGIN.tolist(), axes=AXES.tolist()),
)  # fmt: skip
OWN = np.array([[1, 2, 3], [8, 1, 2], [4, 7, 1], [2, 3, 6.5]])
VOXELS = OWN / [0.05, 0.05, 0.04]
LPS = OWN @ AXES + ORIGIN
RAS = LPS * [-1, -1, 1]


def lines(head, row, points):
    return head + "".join(row.format(*point, n=n) + "\n" for n, point in enumerate(points.tolist()))


def markups(system, points):
    listed = [{"label": f"F-{n}", "position": point} for n, point in enumerate(points.tolist())]
    return json.dumps({"markups": [{"coordinateSystem": system, "controlPoints": listed}]})


def viewer_state(points):
    # Made while the view had the sample's voxels, and saved when it had others.
    sizes = {"x": [5e-5, "m"], "y": [5e-5, "m"], "z": [4e-5, "m"]}
    layer = {
        "source": {"url": "local://annotations", "transform": {"outputDimensions": sizes}},
        "annotations": [{"type": "point", "point": point} for point in points.tolist()],
    }
    return json.dumps({"dimensions": {axis: [1e-6, "m"] for axis in "xyz"}, "layers": [layer]})


FCSV = "# Markups fiducial file version = 4.11\n# CoordinateSystem = {}\n"
FORMATS = {
    "csv": lines("x,y,z\n", "{},{},{}", OWN),
    "csv of another country": lines("Z;Y;X\n", "{2};{1};{0}", OWN).replace(".", ","),
    "csv in µm": lines("x (µm),y (µm),z (µm)\n", "{},{},{}", OWN * 1000),
    "csv in voxels": lines("x_px,y_px,z_px\n", "{},{},{}", VOXELS),
    "elastix points": lines("point\n4\n", "{} {} {} ", LPS),
    "elastix points in µm": lines("point\n4\n", "{} {} {}", LPS * 1000),
    "elastix indices": lines("index\n4\n", "{} {} {}", VOXELS),
    "fcsv in RAS": lines(FCSV.format(0), "id,{},{},{},0,0,0,1,1,1,0,F-{n},,", RAS),
    "fcsv in LPS": lines(FCSV.format("LPS"), "id,{},{},{},0,0,0,1,1,1,0,F-{n},,", LPS),
    "markups in RAS": markups("RAS", RAS),
    "markups in LPS": markups("LPS", LPS),
    "neuroglancer state": viewer_state(VOXELS + 0.5),
    "neuroglancer csv": lines(
        "Coordinate 1,Coordinate 2,Description,Type\n",
        '"({}, {}, {})",,,Point',
        OWN / 0.04 + [0.625, 0.625, 0.5],
    ),
}


def landmarks_from(folder, sample, atlas=FORMATS["csv"]):
    (folder / "atlas").write_text(atlas, "utf-8")
    (folder / "sample").write_text(sample, "utf-16")
    settings = LandmarkSettings(atlas=str(folder / "atlas"), sample=str(folder / "sample"))
    return read_landmarks(settings, ATLAS, SAMPLE)


@pytest.mark.parametrize("name", FORMATS)
def test_every_format_gives_the_same_points(tmp_path, name):
    np.testing.assert_allclose(landmarks_from(tmp_path, FORMATS[name]).sample_mm, OWN, atol=1e-9)


def test_points_are_paired_by_name_where_the_names_agree(tmp_path):
    atlas = lines("x,y,z,name\n", "{},{},{},p{n}", OWN)
    header, *rows = atlas.upper().splitlines()
    found = landmarks_from(tmp_path, "\n".join([header, *rows[::-1]]), atlas)
    assert found.sample_mm == found.atlas_mm


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (lines("x,y,z\n", "{},{},{}", OWN[:3]), "has 4 landmarks and .* has 3"),
        (lines("x,y,z\n", "{},{},{}", VOXELS), "lies outside the sample"),
        (lines("x,y,z\n", "{},{},{}", OWN / 1000), "in one spot"),
        (lines("point\n5\n", "{} {} {}", LPS), "announces 5"),
        (lines("a,b,c\n", "{},{},{}", OWN), "Name the columns x, y, z"),
        (viewer_state(VOXELS).replace('"type": "point"', '"type": "line"', 1), "holds a line"),
        ('{"layers": []}', "holds no points"),
        ('{"markups": [{"contr', "not whole JSON"),
    ],
)
def test_unusable_landmarks_are_refused_with_the_cause(tmp_path, content, cause):
    with pytest.raises(InputError, match=cause):
        landmarks_from(tmp_path, content)


@pytest.mark.real_data
def test_slicers_own_files_are_read(real_data):
    folder = real_data / "atlas/landmarks/slicer"
    found = {file.name: read_points(str(file)) for file in folder.iterdir()}
    assert {len(points.values) for points in found.values()} == {32}
    np.testing.assert_allclose(found["valid.fcsv"].values[0], [0.0759772, -3.274982, -4.279742])
    assert found["valid.json"].names[:2] == found["valid.fcsv"].names[:2] == ("1", "2")


@pytest.mark.real_data
def test_the_papers_manual_alignment_equals_its_elastix_twin(real_data):
    folder = real_data / "atlas/paper_elastix/ManualPrealign"
    atlas = AtlasImage(shape=(528, 320, 456), voxel_size_um=(25, 25, 25))
    sample = PlannedVolume(url="", dtype="uint16", shape=(462, 468, 468), voxel_size_um=(20.8,) * 3)
    start = read_start(str(folder / "manual_regi_params.txt"), None, atlas, sample)
    twin = read_elastix(str(folder / "ManualPrealignTParams.txt"), 100).transform
    np.testing.assert_allclose(start(OWN), twin(OWN), atol=1e-9)


def test_both_of_itk_snaps_formats_are_read_through_the_headers(tmp_path):
    matrix, centre = (
        0.8 * Rotation.from_euler("z", 80, degrees=True).as_matrix(),
        np.array([6, 4, 5]),
    )
    shift = np.array([-8, -1, 0])
    words = " ".join(map(str, [*matrix.ravel(), *shift]))
    (tmp_path / "itk").write_text(f"Transform: Affine\nParameters: {words}\nFixedParameters: 6 4 5")
    whole, flip = np.eye(4), np.diag([-1, -1, 1, 1])
    whole[:3] = np.column_stack([matrix, centre + shift - matrix @ centre])
    np.savetxt(tmp_path / "c3d", flip @ whole @ flip)
    expected = ((OWN - centre) @ matrix.T + centre + shift - ORIGIN) @ AXES.T
    for name in ("itk", "c3d"):
        start = read_start(str(tmp_path / name), None, ATLAS, SAMPLE)
        np.testing.assert_allclose(start(OWN), expected, atol=1e-9)


@pytest.fixture
def refusal(tmp_path, phantom):
    """The message with which a job on the phantom is refused while planning."""

    def refused(volume=(), atlas=(), **tables):
        volume = {"source": phantom.files["template"], **dict(volume)}
        with pytest.raises(InputError) as caught:
            plan(write_job(tmp_path, volume=volume, atlas=phantom.files | dict(atlas), **tables))
        return str(caught.value)

    return refused


def test_volumes_a_thousand_times_apart_in_scale_are_refused(refusal):
    assert "1,000 times smaller" in refusal(volume={"voxel_size_um": 0.02})
    assert "1,000 times larger" in refusal(atlas={"voxel_size_um": 0.02})


def test_an_empty_mask_or_one_of_another_volume_is_refused(refusal, tmp_path, phantom):
    mask = write_nrrd(tmp_path / "mask.nrrd", np.zeros(phantom.brain.shape, "u1"), 20)
    assert "mask.nrrd: the mask is empty" in refusal(registration={"mask": mask})
    write_nrrd(mask, phantom.brain.T.astype("u1"), 20)
    assert "mask of the whole sample" in refusal(registration={"mask": mask})


def test_mirrored_or_shuffled_landmarks_are_refused(refusal, tmp_path, phantom):
    points = phantom.images()[1].points_mm(max_points=12)
    pairs = write_pairs(tmp_path / "pairs.csv", points, points * [1, 1, -1] + [0, 0, 1.1])
    assert "landmarks are mirrored" in refusal(registration={"landmarks": {"pairs": pairs}})
    write_pairs(pairs, points, np.roll(points, 1, axis=0))
    assert "do not correspond" in refusal(registration={"landmarks": {"pairs": pairs}})


def test_an_ontology_that_lacks_ids_is_refused(refusal, tmp_path):
    (tmp_path / "few.csv").write_text("id,name\n4,Cortex\n")
    assert "few.csv: the ontology lacks" in refusal(atlas={"ontology": tmp_path / "few.csv"})


def test_nothing_that_a_given_transform_would_ignore_is_accepted(refusal, tmp_path):
    given = {"elastix": write_affine(tmp_path / "t.txt", (70, 40, 56), 0.02, np.eye(3))}
    landmarks = {"landmarks": {"pairs": "pairs.csv"}}
    assert "registration.landmarks would have no" in refusal(
        transform=given, registration=landmarks
    )
    assert "would not overlay" in refusal(transform=given | {"unit_um": 100})


def test_a_place_to_refine_must_exist(refusal):
    assert "Did you mean 'Thalamus'" in refusal(registration={"refine": [{"region": "Talamus"}]})
    assert "outside the atlas" in refusal(registration={"refine": [{"box_mm": [[5] * 3, [6] * 3]}]})
