"""Expected values are those of each folder's SOURCE.txt."""

import numpy as np
import pytest
import tifffile

from teravox.errors import InputError
from teravox.scans.files import TileReader
from teravox.tomography.preprocessing import eigenflats
from tests.scans.writers import angles_deg, describe

pytestmark = pytest.mark.real_data


def test_diad_is_read_through_its_links_with_both_sets_of_flats(real_data):
    scan = describe(real_data / "tomography/diad_nexus/k11-18014.nxs")
    (tile,) = scan.tiles
    assert (tile.frame_count, tile.rows, tile.columns) == (3001, 22, 26)
    assert [(each.at_frame, each.frames.count) for each in tile.flats] == [(0, 50), (3001, 50)]
    np.testing.assert_allclose(angles_deg(scan), np.linspace(90, 270, 3001), atol=0.05)
    assert scan.energy_kev is None  # 3 GeV is the storage ring's
    with TileReader(tile) as reader:
        before, after = (reader.read(each.frames) for each in tile.flats)
        assert reader.read(tile.darks).mean() == pytest.approx(99, abs=0.5)
    assert (before.mean(), after.mean()) == pytest.approx((44_980, 45_670), abs=15)
    flats = np.vstack([before, after])
    _, components = eigenflats.fit(flats)
    share = (components[0] ** 2).sum() / flats.var(axis=0, ddof=1).sum()
    assert share == pytest.approx(0.63, abs=0.01)
    assert len(components) <= 3


@pytest.mark.parametrize(
    ("name", "missing"), [("112482.nxs", "pco1-112482.hdf"), ("24888.nxs", "pco1-24888.hdf")]
)
def test_metadata_without_frames_names_the_missing_file(real_data, name, missing):
    with pytest.raises(InputError, match=f"{name}.*{missing}, which is missing"):
        describe(real_data / "tomography/nexus_metadata_only" / name)


def test_a_folder_of_such_files_names_every_missing_one(real_data):
    with pytest.raises(InputError, match=r"(?s)pco1-24888\.hdf.*pco1-112482\.hdf"):
        describe(real_data / "tomography/nexus_metadata_only")


@pytest.mark.parametrize("pattern", ["", "*", "tiffs", "tiffs/raw_*.tiff"])
def test_the_pin_is_found_with_its_flat_and_the_right_91_of_its_111_angles(real_data, pattern):
    folder = real_data / "tomography/diamond_pin_tiffs"
    scan = describe(folder / pattern)
    np.testing.assert_allclose(angles_deg(scan), -88.2 + 2 * np.arange(91), atol=1e-3)
    (tile,) = scan.tiles
    with TileReader(tile) as reader:
        for frames, index, name in (
            (tile.projections, 90, "tiffs/raw_00090.tiff"),
            (tile.flats[0].frames, 0, "flat_00001.tiff"),
            (tile.darks, 0, "dark_00001.tiff"),
        ):
            np.testing.assert_array_equal(
                reader.read(frames, [index])[0], tifffile.imread(folder / name)
            )


def test_the_tooth_has_its_known_absorption(real_data):
    (tile,) = describe(real_data / "tomography/tooth_aps/tooth.h5").tiles
    with TileReader(tile) as reader:
        flat, dark = (reader.read(each).mean(axis=0) for each in (tile.flats[0].frames, tile.darks))
        absorption = -np.log((reader.projections() - dark) / (flat - dark))
    assert absorption[:, 0].sum(axis=1).mean() == pytest.approx(289.4, abs=0.05)
    assert tile.angles.covered_deg == pytest.approx(180)


def test_the_dendrites_are_read_from_matlab_as_line_integrals(real_data):
    scan = describe(real_data / "tomography/dendrite_rings", values="line-integrals")
    (tile,) = scan.tiles
    assert (tile.frame_count, tile.rows, tile.columns) == (360, 1, 1260)
    np.testing.assert_allclose(angles_deg(scan)[[0, -1]], [16_740.454, 16_919.961], atol=2e-3)
    with TileReader(tile) as reader:
        values = -np.log(reader.projections()) / tile.line_integral_scale
    assert (values.min(), values.max()) == pytest.approx((289, 2120), rel=0.005)
