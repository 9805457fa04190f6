"""Convolution of images in Fourier space, with their edges repeated outwards.

A large image is filtered in overlapping tiles that stay in cache. The filters are real and even,
so two tiles go through as the real and the imaginary part of one transform.
"""

from collections.abc import Callable
from functools import lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from teravox.arrays import Float32, Float64
from teravox.jit import kernel
from teravox.simd.fft import Fft, fast_length, plan_fft, transform, transform_rows
from teravox.simd.lanes import (
    COMPLEX,
    LANES,
    TILE,
    aligned,
    load,
    load_real,
    pair,
    store,
    transpose,
)

Transfer = Callable[[Float64], Float64]
"""From squared frequencies (cycles per pixel) to a gain for each image. It must be hashable."""

_TILE_PX = 576
_HALOS_A_TILE = 6


class Tiling(NamedTuple):
    """How one axis is cut. A tile is `length` long, and gives `core` pixels after `margin`."""

    length: int
    margin: int
    core: int

    @classmethod
    def of(cls, pixels: int, halo_px: int) -> "Tiling":
        halo_px = min(halo_px, pixels)
        tiles = -(-pixels // (max(_TILE_PX, _HALOS_A_TILE * halo_px) - 2 * halo_px))
        core = -(-pixels // tiles)
        length = fast_length(core + 2 * halo_px, LANES)
        return cls(length, (length - core) // 2, core)


class _Work(NamedTuple):
    """What the transforms along the rows need: the last three are scratch."""

    y: Tiling
    x: Tiling
    fft: Fft
    lines: Float32
    line: Float32
    tile: Float32


def filter_padded(images: Float32, transfer: Transfer, halo_px: int) -> Float32:
    """Filter (image, row, column) and sum over the images."""
    rows, columns = images.shape[1:]
    y, x = Tiling.of(rows, halo_px), Tiling.of(columns, halo_px)
    corners = np.array(list(product(range(0, rows, y.core), range(0, columns, x.core))))
    # An odd number of cache lines between strips keeps them out of each other's way.
    strips = aligned(x.length // LANES, y.length * COMPLEX + LANES)
    line = aligned(max(y.length, x.length) * COMPLEX)
    work = _Work(y, x, plan_fft(x.length), aligned(COMPLEX, x.length), line, aligned(TILE))
    filtered = np.empty((rows, columns), np.float32)
    for number, gains in enumerate(_gains(transfer, y.length, x.length)):
        image = np.require(images[number], np.float32, ("C", "W"))
        for first in range(0, len(corners), 2):
            two = corners[first : first + 2]
            _rows_forward(image, two, work, strips)
            _columns(strips, gains, plan_fft(y.length), line)
            _rows_back(strips, two, work, filtered, number > 0)
    return filtered


def filter_bytes(shape: tuple[int, int], halo_px: int, images: int) -> int:
    """Bound the memory of `filter_padded`, with its result and a contiguous copy of an image."""
    y, x = (Tiling.of(pixels, halo_px).length for pixels in shape)
    return 8 * shape[0] * shape[1] + (8 + 6 * images) * y * x + 1000 * (y + x)


@lru_cache(maxsize=2)
def _gains(transfer: Transfer, rows: int, columns: int) -> Float32:
    """Tabulate (image, strip of 16 frequencies across, frequency down to Nyquist's, lane)."""
    down = np.fft.rfftfreq(rows)[:, None] ** 2
    strips = [
        (transfer(down + across**2) / (rows * columns)).astype(np.float32)
        for across in np.fft.fftfreq(columns).reshape(-1, LANES)
    ]
    return np.stack(strips, axis=1)


@kernel(_nrt=False)
def _rows_forward(image: Float32, corners: NDArray[np.int64], work: _Work, strips: Float32) -> None:
    y, x, fft, lines, line, tile = work
    for top in range(0, y.length, LANES):
        for number in range(COMPLEX):
            which = min(number // LANES, len(corners) - 1)
            row = corners[which, 0] - y.margin + top + number % LANES
            source, target = image[min(max(row, 0), len(image) - 1)], lines[number]
            left = corners[which, 1] - x.margin
            start, stop = max(-left, 0), min(len(source) - left, x.length)
            for i in range(start):
                target[i] = source[0]
            for i in range(stop, x.length):
                target[i] = source[-1]
            source, target = source[left + start :], target[start:stop]
            for i in range(len(target)):
                target[i] = source[i]
        transform_rows(lines, line, fft)
        for strip in range(len(strips)):
            for k in range(LANES):
                store(tile, k * COMPLEX, load(line, fft.places[strip * LANES + k]))
            to = strip * strips.shape[1] + top * COMPLEX
            for part in (0, LANES):
                transpose(tile, part, COMPLEX, strips, to + part, COMPLEX)


@kernel(_nrt=False)
def _columns(strips: Float32, gains: Float32, fft: Fft, line: Float32) -> None:
    """Transform down each strip, filter, and transform again, which reverses the rows."""
    length = len(fft.places)
    for number in range(len(strips)):
        strip = strips[number]
        transform(strip, fft)
        for k in range(length):
            gain = load_real(gains, (number * gains.shape[1] + min(k, length - k)) * LANES)
            store(line, k * COMPLEX, load(strip, fft.places[k]) * pair(gain, gain))
        transform(line, fft)
        for row in range(length):
            store(strip, row * COMPLEX, load(line, fft.places[-row]))


@kernel(_nrt=False)
def _rows_back(
    strips: Float32, corners: NDArray[np.int64], work: _Work, filtered: Float32, adding: bool
) -> None:
    y, x, fft, lines, line, tile = work
    for top in range(y.margin & -LANES, y.margin + y.core, LANES):
        for strip in range(len(strips)):
            at = strip * strips.shape[1] + top * COMPLEX
            for part in (0, LANES):
                transpose(strips, at + part, COMPLEX, line, strip * TILE + part, COMPLEX)
        transform(line, fft)
        for left in range(x.margin & -LANES, x.margin + x.core, LANES):
            for i in range(LANES):
                store(tile, i * COMPLEX, load(line, fft.places[-(left + i)]))
            for part in (0, LANES):
                transpose(tile, part, COMPLEX, lines, part * x.length + left, x.length)
        for number in range(LANES * len(corners)):
            row, corner = top + number % LANES - y.margin, corners[number // LANES]
            if 0 <= row < min(y.core, len(filtered) - corner[0]):
                source = lines[number][x.margin :]
                target = filtered[corner[0] + row][corner[1] : corner[1] + x.core]
                for i in range(len(target) if adding else 0):
                    source[i] += target[i]
                for i in range(len(target)):
                    target[i] = source[i]
