import threading

import nibabel
import nrrd
import numpy as np
import pytest
import tifffile

from teravox.errors import InputError
from teravox.publishing.files import open_precomputed, write_precomputed
from teravox.volumes.files import read_volume
from teravox_orchestrator.commands.results.cutout import command as cutout
from teravox_orchestrator.commands.results.file_server import (
    LOOPBACK,
    folder_app,
    listen,
    server_of,
)
from tests.support.jobs import run_job, teravox
from tests.volumes.support import noise
from tests.warping.elastix_files import write_parameters

SIZE_UM = (20, 30, 50)
VOXELS = noise((70, 80, 150))
READERS = {
    "a.tif": tifffile.imread,
    "a.nii": lambda path: np.asarray(nibabel.load(path).dataobj).T,
    "a.NII.GZ": lambda path: np.asarray(nibabel.load(path).dataobj).T,
    "a.nrrd": lambda path: nrrd.read(path)[0].T,
}


@pytest.fixture(scope="module")
def public(tmp_path_factory):
    url = f"{tmp_path_factory.mktemp('cutout')}/public"
    write_precomputed(f"{url}/volume", VOXELS, SIZE_UM)
    z, y, x = np.indices(VOXELS.shape, np.float32)
    write_precomputed(f"{url}/ramp", 20 * x + 2 * 30 * y + 3 * 50 * z, SIZE_UM)
    return url


@pytest.mark.parametrize("name", READERS)
def test_a_box_has_its_voxels_and_their_size_in_every_format(public, tmp_path, name):
    cutout(public, f"{tmp_path}/{name}", box="5,60,3,140,99,68")
    assert np.array_equal(READERS[name](f"{tmp_path}/{name}"), VOXELS[3:68, 60:, 5:140])
    assert read_volume(f"{tmp_path}/{name}")[1].voxel_size_um == SIZE_UM


@pytest.mark.parametrize("name", ["a.nii", "a.nrrd"])
def test_a_stated_orientation_goes_into_the_header(public, tmp_path, name):
    cutout(public, f"{tmp_path}/{name}", box="0,0,0,4,5,6", orientation="pir")
    assert read_volume(f"{tmp_path}/{name}")[1].orientation == "PIR"


def test_a_box_at_a_coarser_level_says_where_it_lies(public, tmp_path):
    cutout(public, f"{tmp_path}/a.nrrd", level=1, box="0.08 0.18 0.4 0.38 0.57 1.45", mm=True)
    voxels, header = nrrd.read(f"{tmp_path}/a.nrrd")
    level = open_precomputed(f"{public}/volume").read(level=1)
    assert np.array_equal(voxels.T, level[4:15, 3:10, 2:10])
    np.testing.assert_allclose(header["space origin"], np.multiply((4.5, 6.5, 8.5), SIZE_UM) / 1000)


@pytest.mark.parametrize("level", [0, 1])
def test_an_oblique_plane_shows_the_values_at_the_places_that_its_header_gives(
    public, tmp_path, level
):
    cutout(public, f"{tmp_path}/a.nii", "ramp", level, normal="1,-2,3", point="70,40,30")
    image = nibabel.load(tmp_path / "a.nii")
    places_um = 1000 * nibabel.affines.apply_affine(
        image.affine, np.moveaxis(np.indices(image.shape), 0, -1)
    )
    np.testing.assert_allclose(
        (places_um - np.multiply((70, 40, 30), SIZE_UM)) @ (1, -2, 3), 0, atol=0.1
    )
    voxels = places_um / SIZE_UM
    inside = ((voxels > 1) & (voxels < np.subtract(VOXELS.shape[::-1], 2))).all(axis=-1)
    assert inside.mean() > 0.5
    np.testing.assert_allclose(image.get_fdata()[inside], places_um[inside] @ (1, 2, 3), atol=0.05)


def test_a_plane_along_the_axes_is_a_slice(tmp_path):
    write_precomputed(f"{tmp_path}/cubic", VOXELS, (10, 10, 10))
    cutout(f"{tmp_path}/cubic", f"{tmp_path}/a.tif", normal="0,0,1", point="9,9,66")
    assert np.array_equal(tifffile.imread(tmp_path / "a.tif").squeeze(), VOXELS[66])


def test_the_command_cuts_from_a_public_url(public, tmp_path):
    with listen(LOOPBACK, 0, or_any=True) as listener:
        server = server_of(folder_app(public, LOOPBACK, ()))
        serving = threading.Thread(target=server.run, args=([listener],))
        serving.start()
        try:
            url = f"http://{LOOPBACK}:{listener.getsockname()[1]}"
            done = teravox("cutout", url, tmp_path / "a.tif", "--box", "60,0,0,70,10,5")
        finally:
            server.should_exit = True
            serving.join()
    assert done.returncode == 0, done.stderr
    assert np.array_equal(tifffile.imread(tmp_path / "a.tif"), VOXELS[:5, :10, 60:70])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"box": "1,2,3"}, "give 6 numbers"),
        ({"box": "200,0,0,300,9,9"}, "holds no voxel"),
        ({"box": "9,9,9,0,0,0"}, "low corner first"),
        ({"level": 7}, "no level 7"),
        ({"volume": "registered"}, "no finished registered"),
        ({"region": "CP"}, "not in atlas space"),
        ({"normal": "0,0,0"}, "no length"),
        ({"normal": "0,0,1", "point": "0,0,999"}, "misses the volume"),
        ({"orientation": "RLS"}, "no orientation"),
        ({"file": "a.png"}, "end the name in"),
    ],
)
def test_what_cannot_be_cut_is_refused_and_leaves_no_file(
    public, tmp_path, monkeypatch, options, message
):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=message):
        cutout(public, **{"file": "a.tif"} | options)
    assert not list(tmp_path.iterdir())


@pytest.mark.real_data
def test_regions_are_cut_from_a_job_and_all_670_ids_survive(tmp_path, real_data):
    allen = real_data / "atlas/allen_ccfv3"
    labels, _ = read_volume(str(allen / "annotation_100.nrrd"))
    template, _ = read_volume(str(allen / "average_template_100.nrrd"))
    write_parameters(
        tmp_path / "T.txt",
        "TranslationTransform",
        [0, 0, 0],
        Size=(132, 80, 114),
        Spacing=[0.1] * 3,
    )
    (tmp_path / "job.toml").write_text(
        f'output = "out"\n[volume]\nsource = "{allen}/average_template_100.nrrd"\n'
        f'[atlas]\nannotation = "{allen}/annotation_100.nrrd"\n'
        f'ontology = "{allen}/structure_graph_1.json"\n[transform]\nelastix = "T.txt"\n'
    )
    job = str(tmp_path / "job.toml")
    run_job(job)
    for name, read in READERS.items():
        cutout(job, f"{tmp_path}/{name}", "annotation")
        assert np.array_equal(read(f"{tmp_path}/{name}"), labels)
    cutout(job, f"{tmp_path}/cut.nrrd", "annotation", normal="1,1,1")
    assert np.isin(nrrd.read(f"{tmp_path}/cut.nrrd")[0], labels).all()

    cutout(f"{tmp_path}/out", f"{tmp_path}/cp.nii", region="Caudoputamen", mask=True)
    inside = labels == 672
    box = tuple(slice(along.min(), along.max() + 1) for along in np.nonzero(inside))
    assert np.array_equal(READERS["a.nii"](tmp_path / "cp.nii"), (template * inside)[box])
