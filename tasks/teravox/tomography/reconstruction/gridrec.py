"""tomopy's gridrec as a second back-projector, in our units and orientation.

By itself gridrec drops the mean, weights all views alike and is some 20% high. So it is given
views that are already weighted and filtered, and its gain is measured on a known wave.
"""

import numpy as np
from scipy import fft

from teravox.arrays import Float32, Float64
from teravox.tomography.reconstruction import filtering as views
from teravox.tomography.reconstruction.gridding import BAND_ROWS, FieldOfView, TakeBand, redundancy


def gridrec_length(columns: int) -> int:
    """Choose a power of two, as gridrec needs, that holds the slice's diagonal."""
    return max(32, 1 << int(1.5 * columns).bit_length())


def gridrec_bytes(fov: FieldOfView, angles: int) -> int:
    length = gridrec_length(fov.columns)
    return 8 * length**2 + 32 * angles * length + 24 * (fov.columns + 1) ** 2


class Gridrec:
    """Takes the place of a `Gridder`."""

    def __init__(self, fov: FieldOfView, angles_rad: Float64, window: str = "ramp") -> None:
        self.fov, self._angles_rad = fov, angles_rad
        self._length, self._side = (gridrec_length(fov.columns), fov.columns + fov.columns % 2)
        self._weights, self._shares = redundancy(fov, angles_rad)
        self._ramp = views.ramp(fov.length, window)
        wave = np.exp(2j * np.pi * np.arange(self._length) / self._length)
        parts = self._back_project(np.stack([wave.real, wave.imag])[:, None], np.ones(1))
        self._gain = np.hypot(*parts)

    def in_bands(self, sinogram: Float32, take: TakeBand) -> None:
        fov, length = self.fov, self._length
        padded = np.empty((len(sinogram), fov.length), np.float32)
        views.pad_lines(sinogram, fov.left, self._shares, padded)
        # gridrec has the axis on a pixel, and we have it in the middle of the slice.
        origin_px = (self._side - fov.columns + 1) / 2
        columns = (np.arange(length) + fov.length // 2 - length // 2) % fov.length
        frequencies = np.fft.rfftfreq(fov.length)
        filtered = np.empty((len(sinogram), length), np.float32)
        for view, angle in enumerate(self._angles_rad):
            axis_px = fov.left + fov.centre_px + origin_px * (np.cos(angle) + np.sin(angle))
            shift = np.exp(2j * np.pi * frequencies * (axis_px - fov.length // 2))
            line = fft.irfft(fft.rfft(padded[view]) * self._ramp * shift)
            filtered[view] = line[columns] * self._weights[view]
        image = self._back_project(filtered[None], self._angles_rad)[0]
        image = image * len(filtered) / self._gain + np.float32(filtered.sum(dtype=float) / length)
        for row in range(0, len(fov.y), BAND_ROWS):
            take(row, image[row : row + BAND_ROWS])

    def _back_project(self, lines: Float32, angles_rad: Float64) -> Float32:
        import tomopy

        slices: Float32 = tomopy.recon(
            lines.astype(np.float32),
            angles_rad,
            center=self._length / 2,
            sinogram_order=True,
            algorithm="gridrec",
            filter_name="none",
            num_gridx=self._side,
            num_gridy=self._side,
            ncore=1,
        )
        y, x = self.fov.y, self.fov.x
        return slices[:, ::-1][:, y.start : y.stop, x.start : x.stop]
