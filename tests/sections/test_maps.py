import json
import math
import struct

import nrrd
import numpy as np
import pytest
from PIL import Image
from scipy.spatial.transform import Rotation

from teravox.sections.descriptors import parse_series
from teravox.sections.files.atlases import load_atlas
from teravox.sections.files.images import read_mask
from teravox.sections.maps import encode_flat, native_size, oblique_slice, warp_to_image
from teravox.sections.nonlinear import image_to_plane, plane_to_image
from teravox.sections.objects import measure
from teravox.sections.records import along_axes_um
from teravox.sections.targets import known_target
from tests.sections.support import BLOCKS, MOUSE_25, coronal, decode_flat, series_of, write_job
from tests.support.jobs import run_job


def plain_map(volume_xyz, anchoring):
    """The published rule, a pixel at a time."""
    o, u, v = anchoring[:3], anchoring[3:6], anchoring[6:]
    width, height = int(math.hypot(*u)) + 1, int(math.hypot(*v)) + 1
    image = np.zeros((height, width), volume_xyz.dtype)
    for y, x in np.ndindex(height, width):
        at = tuple(int(o[k] + u[k] * x / width + v[k] * y / height) for k in range(3))
        if all(0 <= at[k] < volume_xyz.shape[k] for k in range(3)):
            image[y, x] = volume_xyz[at]
    return image


@pytest.fixture(scope="module")
def visualign(real_data, tmp_path_factory):
    """The published folder of a job with the 25 µm annotation, and no template or images."""
    folder = tmp_path_factory.mktemp("visualign")
    atlas = {
        "annotation": real_data / MOUSE_25 / "annotation_25_reoriented_2017.nrrd",
        "ontology": real_data / MOUSE_25 / "AllenMouseBrain_Atlas_CCF_2017.label",
        "orientation": "RAS",
    }
    data = real_data / "sections/visualign_coronal"
    sections = {"series": data / "alignment.json"}
    run_job(write_job(folder, atlas=atlas, sections=sections))
    return folder / "out/public/sections"


@pytest.mark.real_data
def test_visualigns_maps_are_reproduced_byte_for_byte(real_data, visualign):
    for n in range(2, 6):
        theirs = real_data / f"sections/visualign_coronal/flat_files/test_s00{n}_nl.flat"
        assert (visualign / f"test_s00{n}.flat").read_bytes() == theirs.read_bytes()


@pytest.mark.real_data
def test_quickniis_maps_are_reproduced_byte_for_byte(real_data, visualign):
    atlas, folder = load_atlas(str(visualign / "atlas")), real_data / "sections/quicknii_export"
    series = parse_series((folder / "alignment_linear.json").read_bytes(), "linear")
    assert len(series.sections) == 5
    for section in series.sections:
        ours = encode_flat(
            oblique_slice(atlas.labels, atlas.target, section.anchor), len(atlas.palette)
        )
        assert ours == (folder / f"{section.stem}-Rainbow_2017.flat").read_bytes()


@pytest.mark.real_data
def test_the_palette_names_quickniis_rows_and_colours_the_png(real_data, visualign):
    ours = json.loads((visualign / "palette.json").read_text())
    theirs = json.loads((real_data / "sections/quicknii_export/Rainbow 2017.json").read_text())
    assert [row["name"] for row in ours[1:]] == [row["name"] for row in theirs[1:]]
    rgb = np.array([[row["red"], row["green"], row["blue"]] for row in ours])
    rows = decode_flat((visualign / "test_s003.flat").read_bytes())
    assert np.array_equal(Image.open(visualign / "test_s003.png"), rgb[rows])


@pytest.mark.real_data
def test_a_real_oblique_plane_follows_the_rule(real_data, visualign):
    atlas = load_atlas(str(visualign / "atlas"))
    path = real_data / "sections/series_descriptors/mouse6_nonlinear_lz.json"
    (section,) = parse_series(path.read_bytes(), "mouse6").sections
    ids = np.array([region.id for region in atlas.palette])
    source, _ = nrrd.read(str(real_data / MOUSE_25 / "annotation_25_reoriented_2017.nrrd"))
    ours = ids[oblique_slice(atlas.labels, atlas.target, section.anchor)]
    assert np.array_equal(ours, plain_map(source, section.anchor))


@pytest.mark.real_data
def test_objects_land_where_pynutil_puts_them(real_data, visualign):
    folder, atlas = real_data / "sections/visualign_coronal", load_atlas(str(visualign / "atlas"))
    clouds = json.loads((folder / "pynutil_expected/objects_meshview.json").read_text())
    theirs = np.vstack([np.reshape(cloud["triplets"], (-1, 3)) for cloud in clouds])
    found = [
        measure(
            one, atlas, np.zeros((0, 2)), read_mask(f"{folder}/segmentations/{one.filename}", None)
        )
        for one in parse_series((folder / "alignment.json").read_bytes(), "series").sections
    ]
    ours = np.vstack([one["objects"][:, 2:5] for one in found])
    assert len(ours) == len(theirs)
    assert np.linalg.norm(ours[:, None] - theirs, axis=-1).min(axis=0).max() < 0.01


@pytest.mark.real_data
def test_other_exports_have_the_size_that_their_anchors_give(real_data):
    folder = real_data / "sections/quicknii_flat/Q3"
    series = parse_series((folder / "Input/visuv09_test.json").read_bytes(), "rat")
    data = next((folder / "Atlasmaps").glob("*.flat")).read_bytes()
    sixth = next(section for section in series.sections if section.number == 6)
    assert decode_flat(data).shape[::-1] == native_size(sixth.anchor)
    assert encode_flat(decode_flat(data), palette_rows=223) == data


@pytest.mark.parametrize("seed", range(5))
def test_oblique_planes_follow_the_rule(seed):
    random = np.random.default_rng(seed)
    volume = random.integers(1, 60000, BLOCKS.size).astype(np.uint16)
    u, v = Rotation.random(random_state=seed).as_matrix()[:2] * random.uniform(30, 70, (2, 1))
    anchoring = (*(np.divide(BLOCKS.size, 2) - (u + v) / 2), *u, *v)
    assert np.array_equal(oblique_slice(volume.T, BLOCKS, anchoring), plain_map(volume, anchoring))


def test_a_map_at_the_images_size_takes_the_papers_pixel():
    linear = np.arange(31 * 41).reshape(31, 41)
    (section,) = series_of({1: coronal(9)}).sections
    large = warp_to_image(linear, section, (400, 300))
    assert large[123, 377] == linear[123 * 31 // 300, 377 * 41 // 400]
    unmoved = section.replace(markers=[(90, 70, 90, 70)])
    assert np.array_equal(warp_to_image(linear, unmoved, (400, 300)), large)


def test_a_marker_takes_its_image_point_to_its_atlas_point_and_back():
    (section,) = series_of({1: coronal(9)}).sections
    section = section.replace(markers=[(100, 150, 120, 135), (300, 60, 290, 90)])
    assert image_to_plane(section, (0.3, 0.45)) == pytest.approx((0.25, 0.5))
    for place in np.random.default_rng(0).random((10, 2)):
        assert plane_to_image(section, image_to_plane(section, place)) == pytest.approx(place)


def test_a_flat_file_is_big_endian():
    data = encode_flat(np.array([[1, 258]]), palette_rows=300)
    assert data == b"\2" + struct.pack(">ii", 2, 1) + b"\0\1\1\2"


def test_physical_coordinates_follow_the_papers_matrices():
    voxel = np.array([100.5, 200, 50, 1])
    ccf = np.array([[0, 0, 25], [-25, 0, 0], [0, -25, 0], [13175, 7975, 0]])
    waxholm = np.vstack([np.eye(3) * 0.0390625, [-9.53125, -24.3359375, -9.6875]])
    mouse, rat = known_target("ABA_Mouse_CCFv3_2015_25um"), known_target("whs_rat_v4_39um.cutlas")
    assert mouse.physical(voxel[:3]) == pytest.approx(voxel @ ccf)
    assert rat.physical(voxel[:3]) == pytest.approx(voxel @ waxholm)
    assert along_axes_um(voxel[:3], mouse, "PIR") == pytest.approx([8200, 6750, 2512.5])
