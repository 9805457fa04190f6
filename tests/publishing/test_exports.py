import numpy as np
import pytest
import tensorstore as ts
import tifffile
import zarr

from teravox import storage
from teravox.publishing.files import open_precomputed
from teravox.publishing.planning import plan_precomputed, plan_publication
from teravox.publishing.settings import PublishSettings
from teravox.publishing.target import PublishTarget
from teravox.reporting.viewer import CLIENT, client_files, client_page, view_link
from teravox.volumes.files import read_volume
from tests.support.viewer import serving, value_at, wait_until_drawn
from tests.volumes.support import draft_in, noise, run, stored

FORMATS = ("ome-zarr", "tiff")


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    folder, voxels = tmp_path_factory.mktemp("exports"), noise((70, 30, 300))
    draft = draft_in(folder)
    plan_publication(
        draft, stored(folder / "v", voxels, (2, 3, 5)), PublishSettings(formats=FORMATS)
    )
    run(draft)
    return f"{draft.output}/public", voxels


def test_ome_zarr_has_every_level_and_shares_the_outer_corner(exported):
    public, _ = exported
    source = open_precomputed(f"{public}/volume")
    ome = storage.read_json(f"{public}/volume.ome.zarr/zarr.json")["attributes"]["ome"]
    datasets = ome["multiscales"][0]["datasets"]
    assert (ome["version"], len(datasets)) == ("0.5", 4)
    for level, dataset in enumerate(datasets):
        spec = {"driver": "zarr3", "kvstore": f"file://{public}/volume.ome.zarr/{dataset['path']}/"}
        array = ts.open(spec).result()
        assert array.domain.labels == ("z", "y", "x")
        assert np.array_equal(array.read().result(), source.read(level=level))
        scale, shift = dataset["coordinateTransformations"]
        assert scale["scale"] == [5 * 2**level, 3 * 2**level, 2 * 2**level]
        assert shift["translation"] == [size / 2 for size in scale["scale"]]


def test_zarr_python_reads_the_checksummed_chunks(exported):
    public, voxels = exported
    array = zarr.open_array(f"{public}/volume.ome.zarr/0", mode="r")
    assert array.metadata.codecs[0].codecs[-1].to_dict() == {"name": "crc32c"}
    assert np.array_equal(array[:], voxels)


@pytest.mark.browser
def test_neuroglancer_shows_the_checksummed_chunks(exported, page):
    public, voxels = exported
    for name, file in client_files().items():
        storage.copy(str(file), f"{public}/{CLIENT}/{name}")
    storage.write(f"{public}/{CLIENT}/index.html", client_page().encode())
    with serving(public) as address:
        state = {
            "dimensions": {"x": [2e-6, "m"], "y": [3e-6, "m"], "z": [5e-6, "m"]},
            "position": [200.5, 20.5, 66.5],
            "crossSectionScale": 0.1,
            "layers": [
                {"name": "a", "type": "image", "source": f"zarr3://{address}/volume.ome.zarr"}
            ],
        }
        page.goto(view_link(state, f"{address}/{CLIENT}"))
        wait_until_drawn(page)
        assert value_at(page, "a") == voxels[66, 20, 200]


def test_the_tiff_stack_holds_every_slice_in_order(exported):
    public, voxels = exported
    files = sorted(entry.url for entry in storage.walk(f"{public}/volume_tiff"))
    assert np.array_equal([tifffile.imread(file) for file in files], voxels)


@pytest.mark.parametrize("name", ["volume", "volume.ome.zarr", "volume_tiff"])
def test_each_format_can_start_another_job(exported, name):
    public, voxels = exported
    again, file = read_volume(f"{public}/{name}")
    assert np.array_equal(again, voxels)
    assert file.voxel_size_um == (2, 3, 5)


@pytest.mark.real_data
def test_all_670_region_ids_survive_both_formats(tmp_path, real_data):
    labels, _ = read_volume(str(real_data / "atlas/allen_ccfv3/annotation_100.nrrd"))
    draft, volume = draft_in(tmp_path), stored(tmp_path / "v", labels, labels=True)
    plan_precomputed(draft, volume, PublishTarget(path="ids", labels=True), FORMATS)
    run(draft)
    for name in ("ids.ome.zarr", "ids_tiff"):
        assert np.array_equal(read_volume(f"{draft.output}/public/{name}")[0], labels)
