"""Free-space propagation of the wave behind a sample of one material."""

import numpy as np
from scipy import fft

from teravox.arrays import Float32
from teravox.simulation.acquisition import Setup

_HC_KEV_UM = 1.239841984e-3


def fresnel_number(setup: Setup) -> float:
    """Compute pixel² / (λz)."""
    return setup.pixel_size_um**2 / (_HC_KEV_UM / setup.energy_kev * setup.distance_mm * 1e3)


def halo_px(setup: Setup) -> int:
    """Bound the sideways spread of diffracted light, with room for the propagator's tails."""
    return 0 if setup.distance_mm == 0 else 12 + int(1 / fresnel_number(setup))


def intensity(line_integrals: Float32, setup: Setup) -> Float32:
    """Propagate (…, row, column) of ∫μ dt to the detector. The outer `halo_px` wrap round."""
    if setup.distance_mm == 0:
        return np.exp(-line_integrals)
    phase = line_integrals * np.float32(-setup.delta_beta / 2)
    amplitude = np.exp(line_integrals * np.float32(-0.5))
    wave = np.empty(line_integrals.shape, np.complex64)
    wave.real, wave.imag = amplitude * np.cos(phase), amplitude * np.sin(phase)
    spectrum = fft.fft2(wave, overwrite_x=True)
    rows, columns = (fft.fftfreq(size) ** 2 for size in line_integrals.shape[-2:])
    chirp = -1j * np.pi / fresnel_number(setup)
    spectrum *= np.outer(np.exp(chirp * rows), np.exp(chirp * columns)).astype(np.complex64)
    wave = fft.ifft2(spectrum, overwrite_x=True)
    return np.asarray(wave.real**2 + wave.imag**2, np.float32)
