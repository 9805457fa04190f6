import numpy as np
import pytest
import tensorstore as ts
from cloudvolume import CloudVolume

from teravox import storage
from teravox.publishing.files import open_precomputed, write_precomputed
from teravox.publishing.planning import (
    plan_precomputed,
    plan_publication,
    plan_shards,
    sized_pyramid,
)
from teravox.publishing.settings import PublishSettings
from teravox.publishing.sharding import Pyramid
from teravox.publishing.stages.pyramids import PublishVolume
from teravox.publishing.target import PublishTarget
from teravox.volumes import VoxelGrid
from teravox.volumes.files import read_volume
from tests.volumes.support import block_means, draft_in, noise, run, stored


def by_peers(url):
    """Every level (channel, z, y, x), on which tensorstore and CloudVolume must agree."""
    for level in range(len(storage.read_json(f"{url}/info")["scales"])):
        spec = {"driver": "neuroglancer_precomputed", "kvstore": f"file://{url}/"}
        spec |= {"scale_index": level, "fill_missing_data_reads": False}
        voxels = ts.open(spec).result().read().result()
        other = CloudVolume(f"file://{url}", mip=level, progress=False)[:, :, :]
        assert np.array_equal(voxels, other)
        yield voxels.T


def assert_mean_pyramid(url, voxels):
    for level in by_peers(url):
        assert np.array_equal(level[0], voxels)
        finest = level
        voxels = np.rint(block_means(voxels)).astype(voxels.dtype)
    assert max(finest.shape) <= 64


@pytest.mark.parametrize(
    "shape", [(1, 1, 1), (64, 64, 64), (65, 30, 129), (70, 270, 531), (1100, 9, 70)]
)
def test_peers_read_every_level_exactly(tmp_path, shape):
    voxels, draft = noise(shape), draft_in(tmp_path)
    voxels[: shape[0] // 2] = 7
    plan_publication(draft, stored(tmp_path / "v", voxels, (0.65, 0.65, 1.3)), PublishSettings())
    summary = run(draft)[-1]
    assert_mean_pyramid(f"{draft.output}/public/volume", voxels)
    scale = storage.read_json(f"{draft.output}/public/volume/info")["scales"][0]
    assert (scale["resolution"], scale["chunk_sizes"]) == ([650, 650, 1300], [[64, 64, 64]])
    assert scale["sharding"]["data_encoding"] == "gzip"
    assert summary.views[0].size == shape[::-1]
    assert summary.layers[0].path == "volume"


@pytest.mark.parametrize("bits", [7, 8, 11, 13])
def test_shards_of_any_size_and_several_minishards_read_exactly(tmp_path, bits):
    voxels, draft = noise((3, 2100, 2200))[:, :, : 2200 if bits > 8 else 600], draft_in(tmp_path)
    voxels = voxels[:1] if bits > 8 else voxels[:, :700]
    volume = stored(tmp_path / "v", np.ascontiguousarray(voxels))
    expected = sized_pyramid(draft, volume, "uint16").model_copy(update={"bits": bits})
    stage = PublishVolume(output=draft.output, path="v", expected=expected, channels=(volume,))
    plan_shards(draft, stage, PublishTarget(path="v"))
    run(draft)
    assert_mean_pyramid(f"{draft.output}/public/v", voxels)


def test_the_true_shape_wins_over_the_expected_one(tmp_path):
    voxels, draft = noise((10, 20, 600)), draft_in(tmp_path)
    volume = stored(tmp_path / "v", voxels).model_copy(update={"shape": (10, 20, 30)})
    plan_publication(draft, volume, PublishSettings())
    run(draft)
    assert_mean_pyramid(f"{draft.output}/public/volume", voxels)


def test_info_appears_only_when_every_shard_is_there(tmp_path):
    draft = draft_in(tmp_path)
    plan_publication(draft, stored(tmp_path / "v", noise((10, 20, 600))), PublishSettings())
    for stage in draft.stages:
        for index in range(stage.begin()):
            stage.run(index)
            assert not storage.exists(f"{draft.output}/public/volume/info")
        stage.finish()
    assert storage.exists(f"{draft.output}/public/volume/info")


def test_channels_are_published_together_from_work_volumes_or_from_memory(tmp_path):
    voxels, draft = noise((3, 20, 70, 300), "uint8"), draft_in(tmp_path)
    channels = [stored(tmp_path / f"c{n}", channel) for n, channel in enumerate(voxels)]
    plan_precomputed(draft, channels, PublishTarget(path="a/colours"))
    run(draft)
    write_precomputed(f"{tmp_path}/direct", voxels, (10, 10, 10))
    levels = list(by_peers(f"{draft.output}/public/a/colours"))
    assert np.array_equal(levels[0], voxels)
    for level, other in zip(levels, by_peers(f"{tmp_path}/direct"), strict=True):
        assert np.array_equal(level, other)


def test_floats_are_published_unchanged(tmp_path):
    voxels = noise((70, 20, 30), "float32")
    write_precomputed(str(tmp_path), voxels, (1, 1, 1))
    fine, coarse = by_peers(str(tmp_path))
    assert np.array_equal(fine[0], voxels)
    np.testing.assert_allclose(coarse[0], block_means(voxels), rtol=1e-6)


@pytest.mark.real_data
def test_all_670_region_ids_survive_and_no_level_invents_one(tmp_path, real_data):
    labels, _ = read_volume(str(real_data / "atlas/allen_ccfv3/annotation_100.nrrd"))
    write_precomputed(str(tmp_path), labels, (100, 100, 100), labels=True)
    fine, *coarser = by_peers(str(tmp_path))
    assert np.array_equal(fine[0], labels)
    assert len(np.unique(fine)) == 670
    assert all(np.isin(level, labels).all() for level in coarser)
    assert open_precomputed(str(tmp_path)).labels


def test_the_papers_warped_volume_is_under_5000_files_in_enough_tasks_for_500_workers(tmp_path):
    grid = VoxelGrid(shape=(456, 320, 528), voxel_size_um=(25, 25, 25)).resampled((0.65,) * 3)
    pyramid: Pyramid = sized_pyramid(draft_in(tmp_path, 16 * 10**9), grid, "uint16")
    assert sum(len(scale.shards) for scale in pyramid.scales()) < 5000
    assert len(pyramid.scales()[0].shards) > 4 * 500
