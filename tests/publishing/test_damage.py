"""A volume that Teravox published is read whole and right, or its bad shard is named."""

import shutil
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pytest
import tensorstore as ts

from teravox import storage
from teravox.boxes import Box
from teravox.errors import DamagedError
from teravox.publishing.files import open_precomputed, write_precomputed
from teravox.publishing.files.shards import ArraySource, write_shards
from teravox.publishing.planning import plan_publication
from teravox.publishing.settings import PublishSettings
from teravox.publishing.sharding import Pyramid
from teravox.storage.arrays.metadata import version_of
from teravox.volumes import VoxelGrid
from teravox.volumes.files import inspect_volume, read_volume
from tests.support.viewer import serving
from tests.volumes.support import draft_in, noise, run, stored

VOXELS = noise((3, 70, 1100))
VOXELS[:, :, :600] = 0
DAMAGE = {
    "deleted": lambda good: None,
    "empty": lambda good: b"",
    "cut off": lambda good: good[:-9],
    "cut in half": lambda good: good[: len(good) // 2],
    "all zeroed": lambda good: bytes(len(good)),
    "index zeroed": lambda good: bytes(16) + good[16:],
    "middle zeroed": lambda good: good[:9000] + bytes(999) + good[9999:],
    "end zeroed": lambda good: good[:-24] + bytes(24),
}
READERS = {
    "cutout": ("volume", lambda url: open_precomputed(url).read()),
    "source": ("volume", lambda url: read_volume(url)[0]),
    "OME-Zarr source": ("volume.ome.zarr", lambda url: read_volume(url)[0]),
}


@pytest.fixture(scope="module")
def public(tmp_path_factory):
    draft = draft_in(folder := tmp_path_factory.mktemp("published"))
    plan_publication(draft, stored(folder / "v", VOXELS), PublishSettings(formats=("ome-zarr",)))
    run(draft)
    return Path(draft.output, "public")


def shards_of(volume):
    """List those of the finest level, by their path in the volume."""
    is_zarr = volume.suffix == ".zarr"
    folder = "0/c" if is_zarr else storage.read_json(f"{volume}/info")["scales"][0]["key"]
    return [entry.url.removeprefix(f"{volume}/") for entry in storage.walk(f"{volume}/{folder}")]


@pytest.mark.parametrize("reader", READERS)
@pytest.mark.parametrize("place", ["disk", "http", pytest.param("s3", marks=pytest.mark.service)])
def test_a_bad_shard_is_named_and_never_read_as_zeros(
    public, tmp_path, request, monkeypatch, reader, place
):
    monkeypatch.setattr("teravox.storage.backoff.ATTEMPTS", 1)
    name, read = READERS[reader]
    root = request.getfixturevalue("s3_url") if place == "s3" else str(tmp_path)
    for entry in storage.walk(str(public / name)):
        storage.copy(entry.url, entry.url.replace(str(public), root))
    shard = max(shards_of(public / name), key=lambda path: (public / name / path).stat().st_size)
    good = (public / name / shard).read_bytes()
    with serving(tmp_path) if place == "http" else nullcontext(root) as base:
        url = f"{base.rstrip('/')}/{name}"
        assert np.array_equal(read(url), VOXELS)
        for damage in DAMAGE.values():
            storage.remove_file(f"{root}/{name}/{shard}")
            if (bad := damage(good)) is not None:
                storage.write(f"{root}/{name}/{shard}", bad)
            with pytest.raises(DamagedError) as raised:
                read(url)
            assert raised.value.url == f"{url}/{shard}"


@pytest.mark.parametrize("name", ["volume", "volume.ome.zarr"])
def test_planning_refuses_a_source_of_ours_that_lacks_a_shard(public, tmp_path, name):
    copy = shutil.copytree(public / name, tmp_path / name)
    if name != "volume":  # as the first release described it
        metadata = storage.read_json(f"{copy}/0/zarr.json")
        del metadata["attributes"], metadata["codecs"][0]["configuration"]["codecs"][-1]
        assert version_of(metadata) == 1
        storage.write_json(f"{copy}/0/zarr.json", metadata)
    (copy / (shard := shards_of(copy)[0])).unlink()
    with pytest.raises(DamagedError, match=f"{shard} is missing"):
        inspect_volume(str(copy))


def test_no_flipped_bit_of_an_index_moves_a_chunk(tmp_path):
    """Constant chunks have one length, so a shifted id or offset would still find valid gzip."""
    voxels = np.arange(1, 1 + 33 * 17, dtype="u2").reshape(1, 1, 17, 33)
    voxels = voxels.repeat(64, axis=2).repeat(64, axis=3)
    grid, box = VoxelGrid(shape=voxels.shape[1:], voxel_size_um=(1, 1, 1)), Box.of(voxels.shape[1:])
    pyramid = Pyramid(grid=grid, dtype="uint16", bits=16)
    write_shards(str(tmp_path), pyramid, pyramid.scales()[:1], box, ArraySource(voxels, box))
    storage.write_json(f"{tmp_path}/info", pyramid.info())
    assert pyramid.info()["scales"][0]["sharding"]["minishard_bits"] == 2
    assert np.array_equal(open_precomputed(str(tmp_path)).read(), voxels[0])
    (shard,) = tmp_path.rglob("*.shard")
    good = shard.read_bytes()
    tables = len(good) - 8 * np.random.default_rng(0).integers(1, 3 * 33 * 17, 100)
    for at in [*range(64), len(good) - 24 * 33 * 17, *tables]:
        shard.write_bytes(good[:at] + bytes([good[at] ^ 1]) + good[at + 1 :])
        with pytest.raises(DamagedError, match="index"):
            open_precomputed(str(tmp_path)).read(Box.of((1, 1, 1), (0, 0, 64)))


def test_shards_are_found_under_whatever_key_the_info_gives(tmp_path):
    write_precomputed(str(tmp_path), VOXELS, (1, 1, 1))
    info = storage.read_json(f"{tmp_path}/info")
    (tmp_path / info["scales"][0]["key"]).rename(tmp_path / "other-0a1b")
    info["scales"][0]["key"] = "other-0a1b"
    storage.write_json(f"{tmp_path}/info", info)
    assert np.array_equal(read_volume(str(tmp_path))[0], VOXELS)
    (tmp_path / "other-0a1b/0.shard").unlink()
    with pytest.raises(DamagedError, match=r"other-0a1b/0\.shard"):
        open_precomputed(str(tmp_path)).read()


def test_sparse_shards_of_another_tool_still_read_as_background(public, tmp_path):
    scale = storage.read_json(f"{public}/volume/info")["scales"][0]
    precomputed = {
        "driver": "neuroglancer_precomputed",
        "multiscale_metadata": {"type": "image", "data_type": "uint16", "num_channels": 1},
        "scale_metadata": {key: scale[key] for key in ("size", "resolution", "sharding")}
        | {"chunk_size": [64] * 3},
    }
    metadata = storage.read_json(f"{public}/volume.ome.zarr/0/zarr.json")
    del metadata["attributes"]
    for name, spec, voxels in (
        ("precomputed", precomputed, VOXELS.T[..., None]),
        ("zarr", {"driver": "zarr3", "metadata": metadata}, VOXELS),
    ):
        store = ts.open(spec | {"kvstore": f"file://{tmp_path}/{name}/"}, create=True).result()
        store.write(voxels).result()
        assert np.array_equal(read_volume(f"{tmp_path}/{name}")[0], VOXELS)
