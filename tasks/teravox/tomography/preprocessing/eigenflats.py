"""A flat for each projection: the mean flat plus weighted principal components of all flats.

The model is that of Van Nieuwenhove et al. (2015). The weights here come from a generalised least
squares fit in which the sample counts as noise whose strength is learnt place by place and
frequency by frequency, so the fit relies on whatever the sample leaves clear.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from teravox.arrays import Float32, Float64, Indices

MAX_COMPONENTS = 12
_CELL_PX = 8
_MAX_CELLS = 512
_MIN_SIGMA = 1e-4
"""The relative error below which no measurement is trusted, however free of noise."""


def fit(flats: NDArray[Any], count: int | None = None) -> tuple[Float32, Float32]:
    """Compute the mean and the eigenflats (component, row, column) of dark-subtracted flats.

    Each eigenflat is one standard deviation of the beam. With no `count`, those are kept that
    stand above the noise, which may be none.
    """
    total = len(flats)
    gram = np.zeros((total, total))
    for _, _, deviations in _bands(flats):
        gram += deviations @ deviations.T
    energies, vectors = (each[..., ::-1] for each in np.linalg.eigh(gram))
    if count is None:
        count = _above_noise(energies[:-1], flats)
    count = min(count, MAX_COMPONENTS, total - 1)
    mixtures = vectors[:, :count].T / math.sqrt(max(1, total - 1))
    mixtures *= np.where(mixtures[:, :1] < 0, -1, 1)  # The library's choice of sign is arbitrary.
    mean = np.empty(flats.shape[1:], np.float32)
    eigenflats = np.empty((count, *mean.shape), np.float32)
    for rows, band_mean, deviations in _bands(flats):
        mean[rows] = band_mean
        eigenflats[:, rows] = (mixtures @ deviations).reshape(count, *band_mean.shape)
    return mean, eigenflats


def _bands(flats: NDArray[Any]) -> Iterator[tuple[slice, Float64, Float64]]:
    """Yield bands of rows: their mean, and each flat's deviations from it, without zingers."""
    step = max(1, 2**20 // flats[:, 0].size)
    for start in range(0, flats.shape[1], step):
        band = np.nan_to_num(flats[:, start : start + step].astype(np.float64), posinf=0, neginf=0)
        if len(band) > 3:
            lower, second = np.partition(band, (1, -2), axis=0)[[1, -2]]
            band = np.where(band > second + 2 * (second - lower) + 0.1 * abs(second), second, band)
        mean = band.mean(axis=0)
        yield slice(start, start + step), mean, (band - mean).reshape(len(band), -1)


def _above_noise(energies: Float64, flats: NDArray[Any]) -> int:
    """Count the eigenvalues above the Marchenko-Pastur limit for white noise."""
    if len(energies) < 3:
        return len(energies)
    ratio = min(0.5, math.sqrt(len(flats) / flats[0].size))
    edge = 1.1 * energies[-1] * ((1 + ratio) / (1 - ratio)) ** 2
    rounding = flats[0].size * len(flats) * (0.1 * _MIN_SIGMA * np.nanmedian(flats[0, :, ::4])) ** 2
    return int(np.count_nonzero(energies > max(edge, rounding)))


class EigenflatFitter:
    """Finds a projection's weights from at most 512 small cells spread over the detector."""

    def __init__(self, mean: Float32, eigenflats: Float32) -> None:
        self._binning = min(4, max(1, min(mean.shape) // 128))
        self._rows, self._columns = _cell_pixels(mean.shape, self._binning)
        cells = self._cells(mean)
        alive = (cells > 0.05 * np.median(cells)).all(axis=(1, 2))
        self._rows, self._columns = self._rows[alive], self._columns[alive]
        self._mean, self._eigenflats = cells[alive], self._cells(eigenflats)
        self._slopes = _spectra(self._eigenflats / self._mean)
        # At frequencies where an eigenflat is only its own noise, it would pull its weight to 0.
        power = np.mean(self._slopes**2, axis=1, keepdims=True) if alive.any() else self._slopes
        noise = np.percentile(power, 25, axis=2, keepdims=True) if power.size else power
        self._denoised_slopes = self._slopes * np.clip(1 - 1.5 * noise / (power + 1e-30), 0, 1)

    def _cells(self, images: NDArray[Any]) -> Float64:
        cells = images[..., self._rows, self._columns]
        factor = self._binning
        binned = sum(
            cells[..., row::factor, column::factor].astype(np.float64)
            for row, column in np.ndindex(factor, factor)
        )
        return np.asarray(binned / factor**2)

    def weights(self, frame: NDArray[Any], expected: Float64 | None = None) -> Float64:
        """Fit the weights with which a dark-subtracted frame's flat is mean + Σ weights·eigenflats.

        `expected` holds where the frame cannot tell, as for the brightness of a beam that the
        sample covers: give the weights of the flats taken nearest in time. By default it is 0.
        """
        expected = np.zeros(len(self._slopes)) if expected is None else expected
        if not self._slopes.size:
            return expected
        measured = np.nan_to_num(self._cells(frame), posinf=0, neginf=0)
        weights = expected
        for _ in range(5):
            residual = self._residual(measured, weights)
            weights = weights + self._step(residual, _precision(residual), expected - weights)
        return self._refit_on_air(measured, weights, expected)

    def _residual(self, measured: Float64, weights: Float64) -> Float64:
        """Compute the spectra of the log transmission that these weights give."""
        flat = np.maximum(self._mean + np.tensordot(weights, self._eigenflats, 1), 1e-9)
        return _spectra(np.log(np.maximum(measured / flat, _MIN_SIGMA)))

    def _step(self, residual: Float64, precision: Float64, to_expected: Float64) -> Float64:
        slopes = self._slopes.reshape(len(to_expected), -1)
        weighted = (self._denoised_slopes * precision).reshape(slopes.shape)
        normal = weighted @ slopes.T + np.eye(len(slopes))
        return np.asarray(np.linalg.solve(normal, weighted @ residual.ravel() + to_expected))

    def _refit_on_air(self, measured: Float64, weights: Float64, expected: Float64) -> Float64:
        """Refit on cells of air, which alone tell smooth changes of the beam from the sample.

        Cells that the beam alone could explain are tried as air. That fit is accepted if enough of
        them then transmit exactly 1, and hardly any cell transmits more.
        """
        candidate, residual = weights, self._residual(measured, weights)
        noise = _noise(residual)
        unfitted = residual + np.tensordot(weights - expected, self._slopes, 1)
        # During a scan the beam may stray much further than during its flats.
        reach = 12 * noise[:, None] + 36 * np.sum(self._slopes**2, axis=0)
        air = (unfitted**2 < reach).all(axis=1)
        if air.sum() < 2:
            return weights
        for _ in range(6):
            # The sample's slopes repeat from cell to cell, so they must not outweigh the air.
            precision = _precision(residual) * np.where(air, 1, 0.05)[:, None]
            uneven = np.maximum(np.max(residual[:, 1:] ** 2, axis=1, initial=0) - 12 * noise, 0)
            precision[:, 0] = air / (
                noise + 0.1 * np.minimum(residual[:, 0], 0) ** 2 + 100 * uneven
            )
            candidate = candidate + self._step(residual, precision, expected - candidate)
            residual = self._residual(measured, candidate)
        excess = residual[:, 0] / np.sqrt(noise)
        clear = air & (abs(excess) < 3) & (residual[:, 1:] ** 2 < 12 * noise[:, None]).all(axis=1)
        is_air = clear.sum() >= 2 and (excess > 5).sum() <= clear.sum() / 4
        return candidate if is_air else weights


def _cell_pixels(shape: tuple[int, ...], binning: int) -> tuple[Indices, ...]:
    """Index an image as (cell, row, column). The outer cells touch its edges."""
    sizes = [min(_CELL_PX * binning, length) for length in shape]
    counts = np.ceil(np.divide(shape, sizes))
    counts = np.ceil(counts * min(1, math.sqrt(_MAX_CELLS / counts.prod()))).astype(int)
    tops, lefts = (
        np.linspace(0, length - size, count).astype(np.intp)[:, None] + np.arange(size)
        for length, size, count in zip(shape, sizes, counts, strict=True)
    )
    return np.repeat(tops, len(lefts), 0)[:, :, None], np.tile(lefts, (len(tops), 1))[:, None, :]


def _spectra(cells: Float64) -> Float64:
    """Transform cells by DCT to (…, cell, frequency), with the constant term first."""
    spectra = fft.dctn(cells, axes=(-2, -1), norm="ortho")
    return np.asarray(spectra.reshape(*cells.shape[:-2], cells.shape[-2] * cells.shape[-1]))


def _noise(residual: Float64) -> Float64:
    """Estimate each cell's noise variance from its highest frequencies."""
    finest = residual[:, residual.shape[1] // 2 :]
    return np.asarray(np.mean(finest**2, axis=1) + residual.shape[1] * _MIN_SIGMA**2)


def _precision(residual: Float64) -> Float64:
    """Estimate each coefficient's inverse variance, from the sample and the noise together."""
    power = residual**2 + _MIN_SIGMA**2
    usual = np.exp(np.log(power).mean(axis=0))
    strength = (power / usual)[:, 1:].mean(axis=1, keepdims=True) if residual.shape[1] > 1 else 1
    precision = 1 / (usual * strength + 0.3 * power)
    precision[:, 0] = 0
    return np.asarray(precision)
