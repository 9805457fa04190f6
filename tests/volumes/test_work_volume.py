import numpy as np
import pytest
import tensorstore as ts

from teravox import storage
from teravox.boxes import Box
from teravox.errors import DamagedError, InputError
from teravox.volumes import VoxelGrid
from teravox.volumes.files import create_volume, open_volume
from teravox.volumes.layout import WorkLayout, factors_within
from teravox.volumes.pyramid import binned_shape, halve
from tests.volumes.support import block_means, noise, stored


@pytest.mark.parametrize("dtype", ["uint16", "int16", "uint32", "float32"])
@pytest.mark.parametrize("axes", [(2, 2, 2), (1, 2, 2), (2, 1, 1)])
def test_halving_gives_the_nearest_value_to_the_mean_at_odd_sizes(dtype, axes):
    voxels = noise((7, 10, 37), dtype)
    means = block_means(voxels, axes)
    expected = means.astype(dtype) if dtype == "float32" else np.rint(means)
    np.testing.assert_array_equal(halve(voxels, axes), expected)


def test_halved_labels_are_the_most_frequent_of_their_block():
    ids = np.array([0, 614454277, 614454276, 2**32 - 1], np.uint32)
    labels = np.random.default_rng(0).choice(ids, (9, 8, 7))
    for index, label in np.ndenumerate(halve(labels, labels=True)):
        block = labels[tuple(slice(2 * i, 2 * i + 2) for i in index)]
        assert (block == label).sum() == max((block == other).sum() for other in ids)


@pytest.mark.parametrize("piece", [(2, 150, 203), (8, 150, 203), (32, 64, 128)])
def test_any_box_at_any_binning_reads_the_same_however_it_was_written(tmp_path, piece):
    voxels = noise((96, 150, 203))
    volume = open_volume(stored(tmp_path, voxels, piece=piece).url)
    box = Box((3, 17, 100), (70, 150, 201))
    np.testing.assert_array_equal(volume.read(box), voxels[box.slices])
    peer = ts.open({"driver": "zarr3", "kvstore": f"file://{tmp_path}/binned_1_1_1/"}).result()
    np.testing.assert_array_equal(peer.read().result(), voxels)
    for factors in [(2, 2, 2), (1, 4, 2), (16, 8, 8)]:
        whole = Box.of(np.floor_divide(voxels.shape, factors))
        means = block_means(voxels, factors)[whole.slices]
        np.testing.assert_allclose(volume.read(whole, factors), means, atol=1.5)


def test_binning_gives_cubic_voxels_and_keeps_to_a_number_of_them():
    grid = VoxelGrid(shape=(32, 64, 96), voxel_size_um=(5, 5, 20))
    assert factors_within(grid, 45, 10**6) == (2, 8, 8)
    assert 0 < np.prod(binned_shape(grid.shape, factors_within(grid, 5, 5000))) <= 5000


def test_at_the_papers_size_a_25_um_copy_reads_a_few_thousandths_of_the_volume():
    grid = VoxelGrid(shape=(14800, 14982, 14982), voxel_size_um=(0.65,) * 3)
    levels = WorkLayout(grid=grid, dtype="uint16", piece=(8, 14982, 14982)).levels()
    assert (8, 32, 32) in levels
    assert np.prod(binned_shape(grid.shape, levels[-1])) <= 2**21


def test_a_piece_that_was_never_written_is_an_error_and_not_zeros(tmp_path):
    grid = VoxelGrid(shape=(16, 8, 8), voxel_size_um=(1, 1, 1))
    volume = create_volume(str(tmp_path), grid, "uint16", (8, 8, 8))
    volume.write(Box.of((8, 8, 8)), np.zeros((8, 8, 8), np.uint16))
    assert not volume.read(Box.of((8, 8, 8))).any()
    with pytest.raises(DamagedError, match=str(tmp_path)):
        volume.read()


def test_the_window_spans_the_tissue_and_not_the_padding_or_a_hot_voxel(tmp_path):
    voxels = np.zeros((40, 80, 80), np.uint16)
    voxels[:, 20:60, 20:60] = np.random.default_rng(0).normal(20000, 500, (40, 40, 40))
    voxels[20, 40, 40] = 65535
    low, high = open_volume(stored(tmp_path, voxels).url).description().window
    assert 18000 < low < 19200
    assert 20800 < high < 22000


def test_a_volume_of_a_later_format_is_not_read(tmp_path):
    url = stored(tmp_path, noise((4, 4, 4))).url
    layout = storage.read_json(f"{url}/layout.json")
    storage.write_json(f"{url}/layout.json", layout | {"format_version": 3})
    with pytest.raises(InputError, match=r"format_version is 3.*Upgrade"):
        open_volume(url)
