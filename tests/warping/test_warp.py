import numpy as np
import pytest

from teravox import storage
from teravox.errors import InputError
from teravox.publishing.settings import PublishSettings
from teravox.volumes import VoxelGrid
from teravox.volumes.files import read_volume
from teravox.warping import planning
from teravox.warping.files import save_keep_mask
from teravox.warping.transforms import Affine, BSpline, Transform
from tests.volumes.support import block_means, noise, stored, texture
from tests.warping.support import plainly_warped, tumbled, warped


def assert_matches_twin(ours, voxels, volume, fixed, transform, order=1):
    expected, depth = plainly_warped(voxels, volume, fixed, transform, order)
    assert (depth > 0).mean() > 0.2
    errors = np.abs(ours - expected)[np.abs(depth) > 0.01]
    # Neighbouring voxels differ by 1,000 grey levels on average.
    assert errors.max() < 10
    assert errors.mean() < 0.6


@pytest.mark.parametrize(("interpolation", "order"), [("linear", 1), ("cubic", 3)])
def test_the_warp_is_the_plain_one_across_tiles_and_shards(tmp_path, interpolation, order):
    voxels = texture((110, 130, 250))
    volume = stored(tmp_path / "v", voxels, (10, 10, 12))
    fixed = VoxelGrid(shape=(40, 70, 290), voxel_size_um=(10, 10, 10))
    transform = tumbled(fixed, volume)
    ours = warped(tmp_path, volume, fixed, transform, interpolation=interpolation)
    assert_matches_twin(ours, voxels, volume, fixed, transform, order)


@pytest.mark.parametrize("outside", ["edge", "zero"])
def test_a_bend_finer_than_the_lattice_or_a_tear_is_followed(tmp_path, outside):
    voxels = texture((60, 60, 90))
    volume = stored(tmp_path / "v", voxels)
    fixed = VoxelGrid(shape=(50, 50, 80), voxel_size_um=(10, 10, 10))
    knots = Affine(np.eye(3) * 0.05, np.full(3, 0.053))
    bend = BSpline(np.random.default_rng(0).normal(0, 0.02, (8, 8, 8, 3)), knots, outside=outside)
    transform = Transform((bend,))
    assert_matches_twin(
        warped(tmp_path, volume, fixed, transform), voxels, volume, fixed, transform
    )


@pytest.mark.parametrize("dtype", ["uint16", "int32", "float32"])
def test_a_turn_by_whole_voxels_changes_no_value(tmp_path, dtype):
    voxels = noise((30, 70, 100), dtype)
    volume = stored(tmp_path / "v", voxels, (0.65,) * 3)
    fixed = VoxelGrid(shape=(100, 70, 30), voxel_size_um=(0.65,) * 3)
    turn = Affine(np.array([[0.0, 0, -1], [0, 1, 0], [1, 0, 0]]), np.array([99 * 0.65e-3, 0, 0]))
    ours = warped(tmp_path, volume, fixed, Transform((turn,)))
    np.testing.assert_allclose(ours, voxels.T[::-1], rtol=0, atol=1e-4)


@pytest.mark.parametrize("voxel_size_um", [4, 10, 25, 50])
def test_any_voxel_size_shares_the_outer_corner_of_the_fixed_grid(tmp_path, voxel_size_um):
    z, y, x = np.indices((16, 24, 32)) + 0.5
    volume = stored(tmp_path / "v", (10 * (x + 3 * y + 7 * z)).astype(np.float32))
    fixed = VoxelGrid(shape=(4, 6, 8), voxel_size_um=(40, 40, 40))
    centres = Affine(offset=np.full(3, 0.015))
    ours = warped(tmp_path, volume, fixed, Transform((centres,)), voxel_size_um=voxel_size_um)
    assert ours.shape == tuple(-(-40 * count // voxel_size_um) for count in fixed.shape)
    z, y, x = np.indices(ours.shape) + 0.5
    inner = (slice(1, -1),) * 3
    np.testing.assert_allclose(ours[inner], (voxel_size_um * (x + 3 * y + 7 * z))[inner], atol=0.01)


def test_a_much_coarser_output_is_the_mean_and_not_a_sample(tmp_path):
    voxels = noise((64, 64, 64))
    volume = stored(tmp_path / "v", voxels)
    ours = warped(tmp_path, volume, volume, Transform(), voxel_size_um=80)
    np.testing.assert_allclose(ours, block_means(voxels, (8, 8, 8)), atol=1.5)


def test_bytes_depend_on_neither_threads_nor_the_size_of_windows(tmp_path, monkeypatch):
    volume = stored(tmp_path / "v", texture((150, 150, 200)))
    transform, shards = tumbled(volume, volume, bend_mm=0.001), []
    for name in ("alone", "threads", "tiles"):
        if name == "threads":
            monkeypatch.setenv("TERAVOX_THREADS", "3")
        if name == "tiles":
            monkeypatch.setattr(planning, "_MAX_WINDOW_BYTES", 2 * 125**3)
        warped(tmp_path / name, volume, volume, transform)
        files = storage.walk(f"{tmp_path}/{name}/out/public")
        shards.append([storage.read(file.url) for file in files if file.url.endswith("shard")])
    assert shards[0] == shards[1] == shards[2]


def test_skipping_drops_nothing_within_the_margin_of_the_mask(tmp_path):
    voxels = noise((64, 64, 330)) | 1
    volume = stored(tmp_path / "v", voxels)
    mask = np.zeros((4, 4, 33), bool)
    mask[1, 2, 13] = True  # voxels 130 to 140, and 120 to 150 with the margin
    save_keep_mask(f"{tmp_path}/keep.npz", mask)
    publish = PublishSettings(outside_brain="skip", margin_um=100)
    ours = warped(tmp_path, volume, volume, Transform(), publish, keep_url=f"{tmp_path}/keep.npz")
    assert np.array_equal(ours[..., 64:192], voxels[..., 64:192])
    assert not ours[..., :64].any()
    assert not ours[..., 192:].any()
    kept = warped(tmp_path / "b", volume, volume, Transform(), keep_url=f"{tmp_path}/keep.npz")
    assert np.array_equal(kept, voxels)


def test_a_transform_in_the_wrong_unit_is_refused(tmp_path):
    volume = stored(tmp_path / "v", noise((8, 8, 8)))
    with pytest.raises(InputError, match="wholly outside"):
        warped(tmp_path, volume, volume, Transform((Affine(offset=np.full(3, 50.0)),)))
    with pytest.raises(InputError, match="unit_um"):
        warped(
            tmp_path, volume, VoxelGrid(shape=(99, 99, 99), voxel_size_um=(25e3,) * 3), Transform()
        )


@pytest.mark.real_data
def test_all_670_region_ids_survive_the_warp(tmp_path, real_data):
    labels, _ = read_volume(str(real_data / "atlas/allen_ccfv3/annotation_100.nrrd"))
    volume = stored(tmp_path / "v", labels, (100,) * 3, labels=True)
    nudged = Transform((Affine(offset=np.array([0.04, -0.03, 0.02])),))
    assert np.array_equal(warped(tmp_path, volume, volume, nudged, labels=True), labels)
