"""Several propagation distances, which are aligned and retrieved together."""

import numpy as np
import pytest

from teravox.errors import InputError
from tests.tomography.scan_jobs import NO_RINGS, blob_lines, plan, stitched, write_dxchange

ANGLES = np.arange(0, 360, 15.0)
WAVELENGTH_UM = 1.23984e-3 / 10
CTF = {"method": "ctf", "delta_beta": 20, "alpha_low": 1e-6, "alpha_high": 1e-6}
ROWS, COLUMNS, CENTRE = 40, 112, 54.3
WEAK = 0.01


def hologram(path, distance_mm, zoom=1.0, shift_px=(0.0, 0.0)):
    """By the Fresnel propagator at 1 µm, then sampled by the Fourier series at 1/zoom µm."""
    rows = np.arange(-60, 68)
    lines = WEAK * blob_lines(ANGLES, 256, CENTRE + 72, rows)
    f2 = np.fft.fftfreq(128)[:, None] ** 2 + np.fft.fftfreq(256) ** 2
    propagator = np.exp(-1j * np.pi * WAVELENGTH_UM * distance_mm * 1e3 * f2)
    wave = np.fft.ifft2(np.fft.fft2(np.exp(-lines / 2 * (1 + 20j))) * propagator)
    down, across = (
        np.exp(
            2j * np.pi * np.outer((np.arange(n) - (n - 1) / 2) / zoom + middle, np.fft.fftfreq(m))
        )
        for n, m, middle in (
            (ROWS, 128, 44 + (ROWS - 1) / 2 + shift_px[0]),
            (COLUMNS, 256, 72 + (COLUMNS - 1) / 2 + shift_px[1]),
        )
    )
    frames = (down @ np.fft.fft2(np.abs(wave) ** 2) @ across.T).real / 128 / 256
    write_dxchange(path, frames.astype(np.float32), ANGLES, np.ones((2, ROWS, COLUMNS)))


def retrieval_error(outcome):
    stored = outcome.stored
    angles, rows = np.degrees(stored.angles_rad), np.arange(ROWS) - 16
    true = WEAK * blob_lines(angles, stored.columns, stored.centre_px, rows).swapaxes(0, 1)
    return (outcome.sinograms - true)[10:-10, :, 20:-20].std() / true[10:-10].std()


def test_distances_that_slipped_are_aligned_and_retrieved(tmp_path):
    hologram(tmp_path / "a.h5", 20)
    hologram(tmp_path / "b.h5", 45, shift_px=(1.4, -2.7))
    optics = {"pixel_size_um": 1, "energy_kev": 10, "distance_mm": [20, 45]}
    outcome = stitched(tmp_path / "out", tmp_path / "*.h5", scan=optics, phase=CTF, rings=NO_RINGS)
    second = outcome.result("geometry")["tiles"][1]
    assert (second["top_px"], second["axis_px"]) == pytest.approx((1.4, CENTRE + 2.7), abs=0.1)
    assert retrieval_error(outcome) < 0.1
    with pytest.raises(InputError, match="2 distances"):
        plan(tmp_path / "out", tmp_path / "*.h5", scan=optics)


def test_distances_in_a_cone_are_scaled_to_one_magnification(tmp_path):
    source_mm, total_mm = np.array([25.0, 30.0]), 500
    magnifications = total_mm / source_mm
    for name, z1, magnified in zip("ab", source_mm, magnifications, strict=True):
        hologram(
            tmp_path / f"{name}.h5", (total_mm - z1) / magnified, magnified / magnifications[0]
        )
    optics = {"pixel_size_um": 20, "energy_kev": 10, "source_distance_mm": source_mm.tolist()}
    optics["distance_mm"] = (total_mm - source_mm).tolist()
    outcome = stitched(tmp_path / "out", tmp_path / "*.h5", scan=optics, phase=CTF, rings=NO_RINGS)
    assert outcome.stored.pixel_size_um == pytest.approx(1)
    assert retrieval_error(outcome) < 0.1
