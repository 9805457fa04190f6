"""Zingers of any shape go, and nothing else changes."""

import numpy as np
import pytest
import tifffile

from teravox.scans.files import TileReader, describe_scan
from teravox.scans.settings import ScanSettings
from teravox.tomography.alignment.angles import Turn
from teravox.tomography.files.frames import FlatField, Transmissions
from teravox.tomography.stages.flats import Flats
from tests.tomography.scan_jobs import blob_lines, write_dxchange

ANGLES = np.arange(0, 180, 1.5)
PHOTONS = 3000
SIGMA = PHOTONS**-0.5


def corrected(folder, frames, angles=ANGLES, flats=None, darks=None):
    """The transmissions with zinger removal, and without."""
    path = write_dxchange(folder / "scan.h5", frames, angles, flats, darks)
    given = {"flats": "none"} if flats is None else {}
    [tile] = describe_scan(ScanSettings(files=[str(path)], **given)).tiles
    stage = Flats(output=str(folder), tiles=(tile,), mode="mean")
    stage.run(0)
    field = FlatField.read(stage.folder, 0, range(tile.rows))
    with TileReader(tile) as reader:
        turn = Turn.of(reader.angles_rad)
        places = np.argsort(turn.frames)
        sources = (Transmissions(reader, field, turn, zingers) for zingers in (True, False))
        return [np.array([each.frame(place).copy() for place in places]) for each in sources]


def counted(transmission):
    """Frames, flats and darks."""
    rng, shape = np.random.default_rng(0), transmission.shape[1:]
    frames, flats = (rng.poisson(PHOTONS * t) + 100 for t in (transmission, np.ones((10, *shape))))
    return frames.astype("u2"), flats.astype("u2"), rng.poisson(100, (6, *shape)).astype("u2")


@pytest.fixture(scope="module")
def body():
    return np.exp(-blob_lines(ANGLES, 96, 46.3, range(-8, 16)))


@pytest.mark.parametrize("counts", [65535, 3000], ids=["saturated", "twice the beam"])
def test_spots_and_tracks_go_from_frames_flats_and_darks(tmp_path, body, counts):
    frames, flats, darks = counted(body)
    hits, along = np.zeros(frames.shape, bool), np.arange(20)
    for side in range(1, 11):
        hits[4 * side, 8 : 8 + side, 7 * side : 8 * side] = True
    hits[0, :5, :5] = hits[119, -6:, -3:] = hits[50, 10:14, -6:] = True
    hits[60, 11:13, 10:80] = hits[63, 0, 30:70] = hits[66, :, 44:46] = True
    hits[70, along, 30 + along] = hits[73, 8 + along // 5, 40 + along] = True
    frames[hits] = np.minimum(frames[hits] + np.int64(counts), 65535)
    flats[3, 4:9, 20:25] = darks[1, 12:15, 60:90] = counts + 3100 * (counts < 10**4)
    removed, left = corrected(tmp_path, frames, ANGLES, flats, darks)
    assert np.abs(removed - body).max() < 7 * SIGMA
    assert np.mean(removed[~hits] != left[~hits]) < 1e-5


def test_a_lone_flat_and_dark_lose_their_zingers_and_keep_the_cameras_own_spots(tmp_path, body):
    frames, flats, darks = counted(body)
    for each in (frames, flats, darks):
        each[:, 3, 50] += 2000
        each[:, 20, 40:43] = 2 * each[:, 20, 40:43] - 100
    flats[0, 10:14, 60:65] = darks[0, 5:8, 20:23] = 9000
    removed, _ = corrected(tmp_path, frames, ANGLES, flats[:1], darks[:1])
    assert np.abs((removed - body).mean(axis=0)).max() < 5 * SIGMA


@pytest.mark.parametrize(("speed_px", "jitter_px"), [(0, 2), (3, 0), (7, 1), (11, 2)])
def test_fast_bright_specks_and_fringes_stay(tmp_path, body, speed_px, jitter_px):
    rng, (rows, columns) = np.random.default_rng(1), np.indices(body.shape[1:])
    down, across = rng.uniform(-0.75, 0.75, (2, len(body), 1, 1)) * jitter_px
    across += 35 * np.sin(speed_px / 35 * np.arange(len(body)))[:, None, None]
    speck = 0.8 * np.exp(-((columns - 47 - across) ** 2 + (rows - 6 - down) ** 2) / 1.2)
    apart = columns - 47 + across
    fringes = 0.5 * np.sin(1.6 * apart) * np.exp(-(apart**2) / 18) * (rows > 12)
    frames, *references = counted(body * (1 + speck + fringes))
    removed, left = corrected(tmp_path, frames, ANGLES, *references)
    assert (removed == left).all()


def test_a_helical_scan_is_compared_in_time_and_not_with_its_next_turn(tmp_path):
    angles = np.arange(0, 720, 6.0)
    transmission = np.full((120, 16, 40), 0.8)
    transmission[np.arange(20, 50), np.arange(30) // 2, 20] = 1.3
    frames, *references = counted(transmission)
    frames[90, 4:8, 8:12] = 20_000
    removed, _ = corrected(tmp_path, frames, angles, *references)
    assert np.abs(removed - transmission).max() < 7 * SIGMA


def test_a_pixel_that_fails_in_the_neighbouring_frames_does_not_take_their_values(tmp_path, body):
    frames, *references = counted(body)
    frames[40:60, 5, 30], frames[50, 5, 30] = 101, 9000
    removed, _ = corrected(tmp_path, frames, ANGLES, *references)
    assert removed[50, 5, 30] == pytest.approx(body[50, 5, 30], abs=0.1)


@pytest.mark.real_data
@pytest.mark.parametrize(
    ("left", "right", "step"), [(0, 503, 1), (0, 348, 1), (215, 503, 1), (313, 503, 2), (0, 503, 8)]
)
def test_the_neutron_scan_gets_no_new_extremes(tmp_path, real_data, left, right, step):
    whole = tifffile.imread(next((real_data / "tomography/neutron_360").glob("*.tif")))
    angles = np.linspace(0, 360, 459)[::step]
    removed, kept = -np.log(corrected(tmp_path, whole[::step, None, left:right], angles))
    sharpest = [np.abs(np.diff(each, 2)).max(axis=(1, 2)) for each in (removed, kept)]
    assert (sharpest[0] <= sharpest[1]).all()
    assert np.mean(removed != kept) < 1e-4


@pytest.mark.real_data
def test_hits_on_the_neutron_scan_go_even_beside_its_edges_and_bad_columns(tmp_path, real_data):
    frames = tifffile.imread(next((real_data / "tomography/neutron_360").glob("*.tif")))[:, None]
    hits = np.zeros(frames.shape, bool)
    hits[np.arange(1, 458, 2), 0, np.random.default_rng(0).integers(503, size=229)] = True
    removed, kept = corrected(tmp_path, np.where(hits, 65535, frames), np.linspace(0, 360, 459))
    true = frames * (kept[hits].mean() / 65535)
    assert np.mean(np.abs(removed - true)[hits] < 0.06) > 0.98
    assert np.mean(removed[~hits] != kept[~hits]) < 1e-4
