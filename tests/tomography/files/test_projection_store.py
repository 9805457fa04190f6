import numpy as np
import pytest

from teravox import storage
from teravox.errors import InputError
from teravox.tomography.files import projections as store
from teravox.tomography.phase.retrieval import Beam, line_integrals
from teravox.tomography.settings import PhaseSettings


def stored(folder, lines, row_edges, angle_edges):
    description = store.Projections(
        columns=lines.shape[2],
        angles_rad=tuple(np.arange(lines.shape[1]) / 100),
        centre_px=1,
        pixel_size_um=1,
        row_edges=row_edges,
        angle_edges=angle_edges,
    )
    store.write_description(folder, description)
    for band, block in np.ndindex(len(row_edges) - 1, len(angle_edges) - 1):
        with store.writing_block(folder, description, band, block) as write:
            for angle in range(*angle_edges[block : block + 2]):
                write(lines[slice(*row_edges[band : band + 2]), angle])
    return store.read_description(folder)


def test_any_rows_come_back_within_half_a_step_of_their_line(tmp_path):
    rng = np.random.default_rng(0)
    lines = rng.normal(size=(9, 23, 9001)) * 10.0 ** rng.integers(-6, 3, (9, 23, 1))
    lines[4, 5], lines[5, 6] = 0.25, -np.abs(lines[5, 6])
    lines = lines.astype(np.float32)
    description = stored(str(tmp_path), lines, (0, 4, 9), (0, 15, 23))
    found = store.read_rows(str(tmp_path), description, range(2, 7))
    assert (np.abs(found - lines[2:7]) <= np.ptp(lines[2:7], axis=2, keepdims=True) / 125_000).all()
    assert (
        store.read_rows(str(tmp_path), description, range(2, 7), range(1, 2)) == found[:, 15:]
    ).all()
    size = sum(entry.size for entry in storage.walk(f"{tmp_path}/blocks"))
    assert size == 2 * lines.size + 8 * 9 * 23 + 4 * 9 * 2


def test_the_loss_is_below_the_noise_even_at_the_frequencies_that_paganin_damps_most(tmp_path):
    """At the paper's optics, 10,000 photons, and the contrast of a brain 10 mm wide."""
    across = np.linspace(-1, 1, 4096)
    clean = np.exp(-0.45 * np.sqrt(np.maximum(0.8 - across**2, 0))) * np.ones((128, 1))
    noisy = np.random.default_rng(0).poisson(1e4 * clean) / 1e4
    settings, beams = PhaseSettings(method="paganin", delta_beta=140), [Beam(38, 50, 0.65)]
    true, lines = (line_integrals(t[None].astype("f4"), settings, beams) for t in (clean, noisy))
    description = stored(str(tmp_path), lines[:, None], (0, 128), (0, 1))
    loss = store.read_rows(str(tmp_path), description, range(128))[:, 0] - lines
    assert loss.std() < 0.01 * (lines - true).std()
    finest = [np.diff(each, 6)[40:-40].std() for each in (loss, lines - true)]
    assert finest[0] < 0.15 * finest[1]


def test_a_store_of_another_version_is_not_read(tmp_path):
    description = stored(str(tmp_path), np.ones((1, 1, 8), np.float32), (0, 1), (0, 1))
    later = description.model_dump() | {"format_version": 3}
    storage.write_json(f"{tmp_path}/projections.json", later)
    with pytest.raises(InputError, match=r"format_version is 3.*Upgrade"):
        store.read_description(str(tmp_path))
