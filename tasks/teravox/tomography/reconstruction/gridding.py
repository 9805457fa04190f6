"""Filtered back-projection by Fourier gridding.

Each view is padded, transformed and ramp-filtered. Its samples, which lie on a line through the
origin of the slice's spectrum, are spread onto a square grid. The slice is real, so half the plane
is enough. The grid is never held whole: it is filled in strips, and each is transformed and
cropped while it is in cache.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from teravox.arrays import Float32, Float64
from teravox.errors import InputError
from teravox.parallel import in_threads, thread_count
from teravox.simd.fft import fast_length, plan_fft
from teravox.simd.lanes import COMPLEX, LANES, TILE, aligned
from teravox.tomography.reconstruction import filtering as views
from teravox.tomography.reconstruction import kernels

TakeBand = Callable[[int, Float32], None]
"""Is given the number of a row of the slice and some rows from there on, valid during the call."""

BAND_ROWS = COMPLEX


@dataclass(frozen=True)
class FieldOfView:
    """The detector's line, and the pixels that are wanted of the square slice as wide as it."""

    columns: int
    centre_px: float
    y: range
    x: range

    @classmethod
    def whole(cls, columns: int, centre_px: float | None = None) -> "FieldOfView":
        centre_px = (columns - 1) / 2 if centre_px is None else centre_px
        return cls(columns, centre_px, range(columns), range(columns))

    @property
    def length(self) -> int:
        """Of a padded view: no ray wraps round onto the circle that the slice holds."""
        reach_px = max(self.centre_px, self.columns - 1 - self.centre_px) + 0.5
        return fast_length(self.columns + 2 * reach_px, COMPLEX)

    @property
    def left(self) -> int:
        """Where the view begins in its padded line, which has the axis in the middle."""
        return min(max(round(self.length / 2 - self.centre_px), 0), self.length - self.columns)

    @property
    def offsets_px(self) -> Float64:
        """From the axis to each column of a padded line."""
        return np.arange(self.length, dtype=np.float64) - self.left - self.centre_px

    @property
    def grid(self) -> int:
        return fast_length(kernels.OVERSAMPLING * self.columns, COMPLEX)


def reconstruct(
    sinograms: ArrayLike, angles_rad: ArrayLike, centre_px: float | None = None
) -> Float32:
    """Reconstruct parallel-beam slices by filtered back-projection, with Fourier gridding.

    A point (x, y) from the axis projects to column `centre_px` + x·cos θ + y·sin θ. The filter is
    the ramp, with no window. The method is that of gridrec (Dowd et al. 1999, Proc. SPIE 3772,
    224–236), with another spreading kernel.

    Args:
        sinograms: Line integrals, −ln(transmission), as (slice, angle, column).
        angles_rad: The angle θ of each view, in radians. They may be in any order and unevenly
            spaced, over a half turn or more; a view that is repeated counts once.
        centre_px: The column of the rotation axis, counted from 0. By default the middle.

    Returns:
        Attenuation per pixel length, as float32 (slice, y, x). Each slice is as wide as the
        detector and has the axis in its middle. Divide by the pixel size in mm for 1/mm.

    Raises:
        InputError: If the shapes disagree, a value is not finite, or the axis is off the detector.
    """
    lines, angles = np.asarray(sinograms), np.asarray(angles_rad, np.float64)
    if lines.ndim != 3 or 0 in lines.shape[1:] or lines.dtype.kind not in "fiu":
        raise InputError(
            f"The sinograms are {lines.dtype} of shape {lines.shape}. Give real numbers "
            "as (slice, angle, column); one sinogram is sinogram[None]."
        )
    if angles.size != lines.shape[1] or not np.isfinite(angles).all():
        raise InputError(
            f"The sinograms have {lines.shape[1]} views, and {np.isfinite(angles).sum()} finite "
            "angles are given. Give one for each, with sinograms as (slice, angle, column)."
        )
    fov = FieldOfView.whole(lines.shape[2], centre_px)
    if not -0.5 <= fov.centre_px <= fov.columns - 0.5:
        raise InputError(
            f"centre_px = {centre_px} is not on the detector. Give 0 to {fov.columns - 1}."
        )
    gridder = Gridder(fov, angles.ravel())
    slices = np.empty((len(lines), fov.columns, fov.columns), np.float32)
    for number, (sinogram, image) in enumerate(zip(lines, slices, strict=True)):
        if not np.isfinite(sinogram).all():
            raise InputError(f"Sinogram {number} holds NaN or infinity. Replace those values.")
        gridder.into(sinogram, image)
    return slices


def redundancy(fov: FieldOfView, angles_rad: Float64) -> tuple[Float64, Float32]:
    """Weight the views and the padded columns so that every line counts once."""
    if views.is_full_turn(angles_rad) and abs(2 * fov.centre_px + 1 - fov.columns) > 2:
        shares = views.overlap_weights(fov.offsets_px, fov.columns, fov.centre_px)
        return views.view_weights(angles_rad, 2 * np.pi), shares.astype(np.float32)
    return views.view_weights(angles_rad), np.ones(fov.length, np.float32)


def gridder_bytes(fov: FieldOfView, angles: int) -> int:
    """Bound the memory of a `Gridder` with one thread. Each further one takes `thread_bytes`."""
    hybrid = -(-len(fov.y) // BAND_ROWS) * _strips(fov) * 2 * TILE
    tables = 200 * fov.length
    return 4 * (angles * (fov.length + COMPLEX) + hybrid) + tables + thread_bytes(fov)


def thread_bytes(fov: FieldOfView) -> int:
    return 4 * COMPLEX * (2 * (fov.length + len(fov.x)) + 200)


def _strips(fov: FieldOfView) -> int:
    return -(-(fov.grid // 2 + 2 * kernels.SPILL + 1) // LANES)


class _Scratch:
    def __init__(self, fov: FieldOfView) -> None:
        cells = fov.grid + 2 * kernels.MARGIN
        room = aligned(max(fov.length, cells) * COMPLEX)
        self.view_line, self.grid_line = room[: fov.length * COMPLEX], room[: cells * COMPLEX]
        self.tile = aligned(4 * TILE)
        self.padded = aligned(COMPLEX, fov.length)
        self.band = aligned(BAND_ROWS + LANES, len(fov.x))[:BAND_ROWS]  # With room to spill.


class Gridder:
    """The tables and the memory for any number of slices of one geometry, one after another.

    The threads work on the same slice, and the result does not depend on their number.
    """

    def __init__(self, fov: FieldOfView, angles_rad: Float64, window: str = "ramp") -> None:
        self.fov = fov
        weights, self._shares = redundancy(fov, angles_rad)
        self._left = fov.left
        self._rays = _rays(fov, angles_rad, weights, window)
        self._fft, self._table = plan_fft(fov.length), kernels.kernel_table()
        self._y, self._x = _axis(fov, fov.y), _axis(fov, fov.x)
        self._spectra = aligned(len(angles_rad), fov.length + COMPLEX)
        self._hybrid = aligned(-(-len(fov.y) // BAND_ROWS), _strips(fov), 2 * TILE)
        self._scratch = [_Scratch(fov) for _ in range(thread_count())]

    def into(self, sinogram: NDArray[np.generic], image: Float32) -> None:
        def take(row: int, band: Float32) -> None:
            image[row : row + len(band)] = band

        self.in_bands(sinogram, take)

    def in_bands(self, sinogram: NDArray[np.generic], take: TakeBand) -> None:
        """Hand over the slice band by band, while each is in cache, from any of the threads."""
        if sinogram.shape != (len(self._spectra), self.fov.columns):
            raise ValueError(f"A sinogram of shape {sinogram.shape} is not of this geometry")

        def filter_views(group: int, own: _Scratch) -> None:
            first = group * COMPLEX
            lines = np.require(sinogram[first : first + COMPLEX], np.float32, ("C", "W"))
            views.pad_lines(lines, self._left, self._shares, own.padded)
            own.padded[len(lines) :] = 0
            kernels.filter_views(
                own.padded, first, self._rays, self._fft, own.view_line, own.tile, self._spectra
            )

        def fill_strip(strip: int, own: _Scratch) -> None:
            kernels.spread_strip(strip, self._spectra, self._rays, self._table, own.grid_line)
            kernels.transform_strip(strip, own.grid_line, self._y, self._hybrid)

        def finish_band(band: int, own: _Scratch) -> None:
            kernels.transform_band(self._hybrid[band], self._x, own.grid_line, own.tile, own.band)
            row = band * BAND_ROWS
            take(row, own.band[: len(self.fov.y) - row])

        self._share_out(filter_views, -(-len(sinogram) // COMPLEX))
        self._share_out(fill_strip, self._hybrid.shape[1])
        self._share_out(finish_band, len(self._hybrid))

    def _share_out(self, work: Callable[[int, _Scratch], None], count: int) -> None:
        threads = min(len(self._scratch), count)

        def do_share(thread: int) -> None:
            for number in range(thread, count, threads):
                work(number, self._scratch[thread])

        list(in_threads(do_share, range(threads), threads))


def _rays(fov: FieldOfView, angles_rad: Float64, weights: Float64, window: str) -> kernels.Rays:
    length, sense = fov.length, np.where(np.cos(angles_rad) < 0, -1, 1)
    directions = np.stack([np.cos(angles_rad), np.sin(angles_rad)], axis=1) * sense[:, None]
    directions[:, 0] = np.maximum(directions[:, 0], 1e-12)
    shift = np.exp(2j * np.pi * np.fft.rfftfreq(length) * (fov.left + fov.centre_px))
    response = views.ramp(length, window) * shift / length / 2
    response[[0, -1]] /= 2  # The other half plane has these samples too.
    return kernels.Rays(
        directions * fov.grid / length,
        np.stack([weights, weights * sense], axis=1).astype(np.float32),
        np.pad(response, (0, LANES - 1)).astype(np.complex64).view(np.float32),
    )


def _axis(fov: FieldOfView, pixels: range) -> kernels.OutputAxis:
    shift = 0.0 if fov.columns % 2 else 0.5
    numbers = np.pad(np.array(pixels), (0, -len(pixels) % COMPLEX), "edge") - fov.columns // 2
    fft, positions = plan_fft(fov.grid, shift), numbers + shift
    factors = np.exp(-1j * np.pi * positions) / kernels.kernel_spectrum(positions / fov.grid)
    return kernels.OutputAxis(
        fft,
        -1.0 if shift else 1.0,
        fft.places[numbers % fov.grid],
        factors.astype(np.complex64).view(np.float32),
    )
