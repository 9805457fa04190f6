import json

import numpy as np
import pytest
from PIL import Image
from scipy import ndimage
from scipy.spatial import KDTree

from teravox.slides import planning
from teravox.slides.files import detection
from teravox.slides.granulometry import CellCriteria, find_cells
from tests.slides.support import save_ramps, write_job
from tests.support.jobs import digests, run_job


def painted(discs, shape):
    """How much of each pixel the discs (x, y, diameter) cover."""
    cover = np.zeros(shape, np.float32)
    for x, y, diameter in discs:
        box = tuple(slice(max(0, int(c - diameter)), int(c + diameter)) for c in (y, x))
        rows, columns = (np.arange(side)[part] for side, part in zip(shape, box, strict=True))
        depth = diameter / 2 - np.hypot(columns - x, rows[:, None] - y)
        cover[box] = np.maximum(cover[box], np.clip(depth + 0.5, 0, 1))
    return cover


def table(folder, name):
    return np.genfromtxt(folder / name, delimiter=",", names=True)


@pytest.mark.parametrize("dark", [True, False])
def test_discs_are_found_once_each_with_their_size_also_on_block_borders(
    tmp_path, monkeypatch, dark
):
    # At 0.5 µm the cells are measured one tier up, so blocks meet at every 512th pixel.
    monkeypatch.setattr(planning, "_BLOCKS_PX", (256,))
    random = np.random.default_rng(1)
    centres = np.mgrid[64:1280:64, 64:1088:64].reshape(2, -1).T + random.uniform(-3, 2, (304, 2))
    diameters_um = random.choice([5.5, 8.5, 14.5, 22.5], len(centres))
    cover = painted(np.column_stack([centres, diameters_um / 0.5]), (1100, 1300))[..., None]
    ground = np.linspace(225, 170, 1300)[:, None] + random.normal(0, 4, (1100, 1300, 1))
    pixels = ground * (1 - cover * [0.6, 0.7, 0.3]) if dark else 235 - ground + cover * [0, 0, 150]
    (tmp_path / "slides").mkdir()
    Image.fromarray(pixels.clip(0, 255).astype(np.uint8)).save(tmp_path / "slides/discs.tif")
    quality = 85 if dark else 90  # A pure blue needs colour at full resolution.
    more = f"pixel_size_um = 0.5\nquality = {quality}\n[slides.cells]\nbin_um = 128"
    result = run_job(write_job(tmp_path, more=more))

    folder = tmp_path / "out/public/cells/discs"
    cells = table(folder, "cells.csv")
    distances_px, nearest = KDTree(centres).query(np.column_stack([cells["x_px"], cells["y_px"]]))
    assert sorted(nearest) == list(range(304))
    assert distances_px.max() < 1.5
    errors_um = cells["diameter_um"] - diameters_um[nearest]
    assert np.abs(errors_um).max() < 0.8
    assert abs(errors_um.mean()) < 0.25
    assert result["cells"]["discs"]["count"] == 304

    sizes = table(folder, "sizes.csv")
    for diameter_um in np.unique(diameters_um):
        near = np.abs(sizes["from_diameter_um"] + 0.5 - diameter_um) <= 1
        assert sizes["cells"][near].sum() == (diameters_um == diameter_um).sum()
    bins = table(folder, "density.csv").reshape(5, 6)
    assert bins["cells"].sum() == 304
    assert bins["cells_per_mm2"][1, 1] == pytest.approx(bins["cells"][1, 1] / 0.128**2, abs=0.1)
    last_row_mm2 = 0.128 * (1100 - 1024) * 0.0005
    assert bins["cells_per_mm2"][4] == pytest.approx(bins["cells"][4] / last_row_mm2, abs=0.1)
    overlay = np.asarray(Image.open(folder / "density.png"))
    assert np.array_equal(overlay[..., 3] > 0, bins["cells"] > 0)


def test_blocks_find_exactly_what_the_whole_picture_gives_even_in_a_tangle():
    noise = np.random.default_rng(2).normal(size=(500, 500)).astype(np.float32)
    stain = ndimage.gaussian_filter(noise, 3)
    stain, sieve = (stain - stain.min()) / np.ptp(stain), CellCriteria(4, 14, 0.1)
    whole, pieces = find_cells(stain, sieve), []
    for top, left in np.ndindex(4, 4):
        y, x = (max(0, 125 * n - sieve.halo_px) for n in (top, left))
        block = stain[y : 125 * (top + 1) + sieve.halo_px, x : 125 * (left + 1) + sieve.halo_px]
        core = (
            slice(125 * top - y, 125 * top - y + 125),
            slice(125 * left - x, 125 * left - x + 125),
        )
        pieces.append(find_cells(block, sieve, core) + np.array([x, y, 0]))
    assert len(whole) > 300
    assert sorted(np.concatenate(pieces).round(6).tolist()) == sorted(whole.round(6).tolist())


def test_touching_discs_are_two_and_a_ring_around_a_pale_nucleus_is_one():
    stain = painted([(40, 40, 16), (56, 40, 16), (120, 40, 24)], (80, 160))
    stain -= 0.6 * painted([(120, 40, 13)], (80, 160))
    found = find_cells(0.6 * stain, CellCriteria(5, 30, 0.1))
    expected = [(40, 40, 16), (56, 40, 16), (120, 40, 24)]
    np.testing.assert_allclose(sorted(found.tolist()), expected, atol=1.2)


def test_cells_are_measured_only_on_new_slides_and_go_when_no_longer_asked_for(
    tmp_path, monkeypatch
):
    more, cells = "pixel_size_um = 1\n[slides.cells]", tmp_path / "out/public/cells"
    save_ramps(tmp_path / "slides/a.png", 300, 200)
    run_job(write_job(tmp_path, more=more))
    before, shapes = digests(cells), []
    monkeypatch.setattr(
        detection,
        "find_cells",
        lambda stain, *rest: shapes.append(stain.shape) or find_cells(stain, *rest),
    )
    save_ramps(tmp_path / "slides/b.png", 120, 100)
    run_job(tmp_path / "job.toml")
    assert shapes == [(100, 120)]
    assert before.items() < digests(cells).items()
    run_job(write_job(tmp_path))
    assert not cells.exists()


def test_a_slide_of_unknown_scale_gets_a_warning_and_no_numbers(tmp_path):
    save_ramps(tmp_path / "slides/a.png", 300, 200)
    assert run_job(write_job(tmp_path, more="[slides.cells]"))["cells"] == {}
    assert "No cells were measured on a" in (tmp_path / "out/public/index.html").read_text()


@pytest.mark.real_data
def test_rat_cortex_has_glia_and_neurons_at_a_plausible_density(tmp_path, real_data):
    run_job(write_job(tmp_path, [real_data / "slides/nissl_rat_cortex"], more="[slides.cells]"))
    (folder,) = (tmp_path / "out/public/cells").iterdir()
    diameters_um = table(folder, "cells.csv")["diameter_um"]
    report = json.loads((folder / "cells.json").read_text())
    # Of the order of 100,000 cells in a mm³, seen through a depth of 10 to 50 µm.
    assert 1000 < report["count"] / (512 * 0.346e-3) ** 2 < 5000
    assert (diameters_um < 8).sum() > 30
    assert ((diameters_um > 10) & (diameters_um < 22)).sum() > 15
    assert diameters_um.max() < 25
