"""The three passes of Fourier gridding. `gridding.py` says what they compute.

The grid's axes are u (for x) and v (for y), in cells. A strip is 16 values of u, one to a lane, by
all v. A line of the grid has frequency 0 in its middle, and `MARGIN` vectors at each end for what
the kernel spills beyond Nyquist's frequency.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from teravox.arrays import Float32, Float64
from teravox.jit import kernel
from teravox.simd.fft import Fft, cmul, transform, transform_rows
from teravox.simd.lanes import (
    COMPLEX,
    LANES,
    TILE,
    conjugate,
    load,
    load_real,
    pair,
    peek,
    positive_part,
    prefetch,
    store,
    stream,
    times_i,
    transpose,
)

OVERSAMPLING = 1.25
SPILL = 2
"""The kernel covers this many cells on each side of the nearest."""
MARGIN = 2 * LANES

_WIDTH = 2 * SPILL + 1
_REACH = _WIDTH / 2
_SHAPE = (0.0336409, -0.0542269, 0.86453, -0.8759215, 1.0319775)
"""The kernel's coefficients of s to s⁵, where s = 1 − (distance/reach)².

They make the aliased energy least on a grid of `OVERSAMPLING`: 1.3e-3 RMS for white noise.
"""
_STEP_BITS = 11
_LANES_IN_REACHES = np.arange(LANES, dtype=np.float32) / np.float32(_REACH)


def spreading_kernel(distance: Float64) -> Float64:
    inside = np.maximum(1 - (distance / _REACH) ** 2, 0)
    return np.asarray(np.polynomial.polynomial.polyval(inside, (0, *_SHAPE)))


def kernel_spectrum(cycles_per_cell: Float64) -> Float64:
    nodes, weights = np.polynomial.legendre.leggauss(24)
    waves = np.cos(2 * np.pi * np.outer(cycles_per_cell, nodes * _REACH))
    return np.asarray((waves * (weights * _REACH * spreading_kernel(nodes * _REACH))).sum(axis=1))


def kernel_table() -> Float32:
    """Tabulate the weights of the cells around a sample, by its position within a cell."""
    places = (np.arange(2**_STEP_BITS) + 0.5) / 2**_STEP_BITS - 0.5
    return spreading_kernel(np.arange(-SPILL, SPILL + 1) - places[:, None]).astype(np.float32)


class Rays(NamedTuple):
    """The views in Fourier space, each as the half of its line that has u ≥ 0."""

    steps: Float64
    """Cells along u and v from one sample to the next."""
    gains: Float32
    """Of the real and imaginary parts: the view's weight, and a sign if the ray was reversed."""
    response: Float32
    """The complex filter, with the shift to the axis, for each sample."""


class OutputAxis(NamedTuple):
    """How a line of the grid becomes the wanted pixels along x or y."""

    fft: Fft
    wrap: float
    """What a whole period of the grid does to a wave: −1 if pixels lie at half positions."""
    places: NDArray[np.int64]
    """Where the transform leaves each pixel; filled up to a multiple of 32, as is `factors`."""
    factors: Float32
    """Complex: undoes the kernel's shading, and the place of frequency 0."""


@kernel(_nrt=False)
def filter_views(
    padded: Float32,
    first: int,
    rays: Rays,
    fft: Fft,
    line: Float32,
    tile: Float32,
    spectra: Float32,
) -> None:
    """Transform and filter 32 padded views, into complex vectors of 16 samples."""
    length, stride = padded.shape[1], spectra.shape[1]
    transform_rows(padded, line, fft)
    samples, places = len(rays.response) // 2, fft.places
    for start in range(0, samples, LANES):
        # One view of each lane is the real part of the line, and another the imaginary part.
        for k in range(start, start + LANES):
            ahead = load(line, places[length - k if k else 0])
            back = conjugate(load(line, places[k]))
            at = (k - start) * COMPLEX
            store(tile, at, cmul(ahead + back, rays.response, 2 * k))
            store(tile, TILE + at, cmul(times_i(back - ahead), rays.response, 2 * k))
        for part in range(4):
            at = part // 2 * TILE + part % 2 * LANES
            transpose(tile, at, COMPLEX, tile, 2 * TILE + at, COMPLEX)
        for view in range(min(COMPLEX, len(spectra) - first)):
            at, ray = 2 * TILE + view * COMPLEX, first + view
            real = load_real(tile, at) * peek(rays.gains, 2 * ray)
            imaginary = load_real(tile, at + LANES) * peek(rays.gains, 2 * ray + 1)
            stream(spectra, ray * stride + 2 * start, pair(real, imaginary))


@kernel(forceinline=True)
def _sample(spectra: Float32, at: int, distance: Any) -> Any:
    """Spread a sample over the lanes. `distance` is from it to each, in kernel half-widths."""
    s = positive_part(distance * -1 * distance + 1)
    shape = ((((s * _SHAPE[4] + _SHAPE[3]) * s + _SHAPE[2]) * s + _SHAPE[1]) * s + _SHAPE[0]) * s
    return pair(shape * peek(spectra, at), shape * peek(spectra, at + LANES))


@kernel(forceinline=True)
def _add(line: Float32, cell: int, vector: Any) -> None:
    store(line, cell * COMPLEX, load(line, cell * COMPLEX) + vector)


@kernel(_nrt=False)
def spread_strip(strip: int, spectra: Float32, rays: Rays, table: Float32, line: Float32) -> None:
    """Fill a line with the strip's part of the grid."""
    for at in range(len(line)):
        line[at] = 0
    first_u, samples, stride = strip * LANES - SPILL, len(rays.response) // 2, spectra.shape[1]
    lanes, nothing, last = load_real(_LANES_IN_REACHES, 0), load(line, 0), samples - LANES + 1.0
    middle = (len(line) // COMPLEX // 2 - SPILL << 32) + 2**31  # v is fixed-point, 32.32.
    for ray in range(len(spectra)):
        later = min(ray + 2, len(spectra) - 1)
        soon = int(min(max(first_u - _REACH, 0) / rays.steps[later, 0], last))
        for at in range(0, 8 * LANES, LANES):
            prefetch(spectra, later * stride + 2 * (soon & -LANES) + at, 1)
        du, dv = rays.steps[ray, 0], int(rays.steps[ray, 1] * 2**32)
        start = int(np.ceil(min(max(first_u - _REACH, 0) / du, last)))
        stop = int(np.ceil(min((first_u + LANES - 1 + _REACH) / du, last)))
        if start == stop:
            continue
        # The ray is walked towards greater v, by at most a cell a step, so the five cells under
        # the kernel can stay in registers and each is stored once.
        k, step = (start, 1) if dv >= 0 else (stop - 1, -1)
        cell, v = middle + k * dv >> 32, middle + k * dv
        first, apart = lanes - (k * du - first_u) / _REACH, np.float32(step * du / _REACH)
        a = b = c = d = e = nothing
        taken = lanes * 0
        for _ in range(stop - start):
            if v >> 32 != cell:
                _add(line, cell, a)
                a, b, c, d, e, cell = b, c, d, e, nothing, cell + 1
            value = _sample(spectra, ray * stride + k + (k & -LANES), first - taken * apart)
            at = ((v & 2**32 - 1) >> 32 - _STEP_BITS) * _WIDTH
            a = a + value * peek(table, at)
            b = b + value * peek(table, at + 1)
            c = c + value * peek(table, at + 2)
            d = d + value * peek(table, at + 3)
            e = e + value * peek(table, at + 4)
            k, v, taken = k + step, v + abs(dv), taken + 1
        for offset, rest in enumerate((a, b, c, d, e)):
            _add(line, cell + offset, rest)


@kernel(_nrt=False)
def _to_pixels(line: Float32, axis: OutputAxis) -> None:
    low, high = MARGIN * COMPLEX, len(line) - MARGIN * COMPLEX
    for at in range(-SPILL * COMPLEX, (SPILL + 1) * COMPLEX, COMPLEX):
        to, spilt = (low + at, high + at) if at >= 0 else (high + at, low + at)
        store(line, to, load(line, to) + load(line, spilt) * axis.wrap)
    transform(line[low:], axis.fft)


@kernel(forceinline=True)
def _pixel(line: Float32, axis: OutputAxis, number: int) -> Any:
    return cmul(load(line, MARGIN * COMPLEX + axis.places[number]), axis.factors, 2 * number)


@kernel(_nrt=False)
def transform_strip(strip: int, line: Float32, y: OutputAxis, hybrid: Float32) -> None:
    """Transform a strip along v, into `hybrid` (y, u) space: (band, strip, row, complex vector)."""
    _to_pixels(line, y)
    for band in range(len(hybrid)):
        to = (band * hybrid.shape[1] + strip) * 2 * TILE
        for row in range(COMPLEX):
            stream(hybrid, to + row * COMPLEX, _pixel(line, y, band * COMPLEX + row))


@kernel(_nrt=False)
def transform_band(
    strips: Float32, x: OutputAxis, line: Float32, tile: Float32, band: Float32
) -> None:
    """Transform 32 rows along u: the first 16 as the real part, the others as the imaginary."""
    middle = len(line) // 2
    for strip in range(len(strips) - 1, -1, -1):
        for at in range(0, TILE, COMPLEX):
            place = strip * 2 * TILE + at
            upper, lower = load(strips, place), times_i(load(strips, place + TILE))
            store(tile, at, upper + lower)
            store(tile, TILE + at, conjugate(upper - lower))
            for ahead in (0, LANES, TILE, TILE + LANES):
                prefetch(strips, place - 4 * TILE + ahead, 1)
        u = (strip * LANES - SPILL) * COMPLEX
        for part in (0, LANES):
            transpose(tile, TILE + part, COMPLEX, line, middle - u + part, -COMPLEX)
        for at in range(0, _WIDTH * COMPLEX if strip == 0 else 0, COMPLEX):
            store(tile, 2 * TILE + at, load(line, middle + u + at))  # The half planes overlap.
        for part in (0, LANES):
            transpose(tile, part, COMPLEX, line, middle + u + part, COMPLEX)
    for at in range(0, _WIDTH * COMPLEX, COMPLEX):
        to = middle - SPILL * COMPLEX + at
        store(line, to, load(line, to) + load(tile, 2 * TILE + at))
    _to_pixels(line, x)
    width = band.shape[1]
    # The last tile spills into the next row, so it goes first.
    for start in range((width - 1) & -LANES, -1, -LANES):
        for column in range(LANES):
            store(tile, column * COMPLEX, _pixel(line, x, start + column))
        transpose(tile, 0, COMPLEX, band, start, width)
        transpose(tile, LANES, COMPLEX, band, LANES * width + start, width)
