"""From transmissions to the counts of an imperfect camera in an imperfect beam."""

import numpy as np
from numpy.typing import NDArray

from teravox.arrays import Float32, Float64
from teravox.simulation.acquisition import Faults, Setup

DARK_COUNTS = 100


class Detector:
    """The same camera and beam serve every tile; only what is random in time differs."""

    def __init__(self, setup: Setup, faults: Faults, tile_number: int = 0) -> None:
        self._setup, self._faults = setup, faults
        fixed = np.random.default_rng([faults.seed, 1])
        shape = (setup.rows, setup.columns)
        vignette = 1 - 0.15 * np.linspace(-0.8, 1, setup.columns) ** 2
        self._open = (setup.open_counts * vignette * fixed.normal(1, 0.02, shape)).astype(
            np.float32
        )
        self._dark = np.rint(fixed.normal(DARK_COUNTS, 3, shape)).astype(np.float32)
        self._missed = fixed.normal(1, faults.gain_error, shape).astype(np.float32)
        self._stripe_phases = fixed.uniform(0, 2 * np.pi, 3)
        self._rng = np.random.default_rng([faults.seed, 2, tile_number])

    def darks(self) -> NDArray[np.uint16]:
        read_noise = 0 if self._faults.photons is None else 2
        noise = self._rng.normal(0, read_noise, (self._setup.flats, *self._dark.shape))
        return np.rint(self._dark + noise).astype(np.uint16)

    def flats(self, time: float) -> NDArray[np.uint16]:
        """Record a set of flats. `time` runs from 0 before the tile to 1 after it."""
        light = self._beam(np.full(self._setup.flats, time))
        return self._counted(light * np.float32(self._faults.flat_exposure))

    def projections(self, transmission: Float32, times: Float64) -> NDArray[np.uint16]:
        light = self._beam(times)
        light *= transmission
        light *= self._missed
        return self._counted(light)

    def _beam(self, times: Float64) -> Float32:
        """Simulate the horizontal stripes of a multilayer monochromator."""
        shifts_px = self._faults.wobble_px * self._rng.uniform(-1, 1, len(times))
        rows = np.arange(self._setup.rows) - shifts_px[:, None]
        waves = np.sin(2 * np.pi * rows[..., None] / [13.0, 23.0, 47.0] + self._stripe_phases)
        profile = (1 + waves @ [0.03, 0.04, 0.05]) * (1 + self._faults.drift * times[:, None])
        return np.asarray(profile.astype(np.float32)[..., None] * self._open)

    def _counted(self, light: Float32) -> NDArray[np.uint16]:
        faults = self._faults
        if faults.photons is not None:
            # Poisson's law in its normal limit, which is several times quicker to draw from.
            noise = self._rng.standard_normal(light.shape, np.float32)
            noise *= np.sqrt(light * np.float32(self._setup.open_counts / faults.photons))
            light += noise
        light += self._dark + np.float32(0.5)
        counts = light.clip(0, faults.saturation, out=light).astype(np.uint16)
        hits = self._rng.integers(counts.size, size=self._rng.poisson(faults.zingers * counts.size))
        for frame, row, column in zip(*np.unravel_index(hits, counts.shape), strict=True):
            side = faults.zinger_px
            counts[frame, row : row + side, column : column + side] = faults.saturation
        return counts
