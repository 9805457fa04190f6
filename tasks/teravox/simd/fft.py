"""Sixteen Fourier transforms at once, one in each lane of a vector, in place.

A line of n complex vectors is read as a polynomial, and evaluated at exp(2πi(k + shift)/n) by
splitting its modulus into factors. Each block of butterflies then has one set of twiddles, a shift
of the output by part of a sample costs nothing, and blocks are finished while they are in cache.
The results are left out of order, for the caller to pick up as it copies them out.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from teravox.arrays import Float32
from teravox.jit import kernel
from teravox.simd.lanes import COMPLEX, LANES, load, peek, store, times_i, transpose

_RADICES = (8, 5, 4, 3, 2)
_CACHED_VECTORS = 200
"""A block this long fits the first cache, and is finished pass by pass."""
_SIN_60, _SIN_45 = np.sin(np.pi / 3), np.sin(np.pi / 4)
_COS_72, _SIN_72 = np.cos(0.4 * np.pi), np.sin(0.4 * np.pi)
_COS_144, _SIN_144 = np.cos(0.8 * np.pi), np.sin(0.8 * np.pi)


class Fft(NamedTuple):
    passes: NDArray[np.int64]
    """Rows of radix, start, stride, blocks and first twiddle, with positions in floats."""
    twiddles: Float32
    places: NDArray[np.int64]
    """Where in the line result k is left, in floats."""


def fast_length(least: float, multiple: int = 2) -> int:
    """Find the first length from `least` on that is a `multiple` times factors of 2, 3 and 5."""
    count = max(1, int(np.ceil(least / multiple)))
    while np.prod(_factors(count)) != count:
        count += 1
    return count * multiple


def _factors(length: int) -> list[int]:
    factors = []
    for radix in _RADICES:
        while length % radix == 0:
            factors.append(radix)
            length //= radix
    return factors


@lru_cache(maxsize=8)
def plan_fft(length: int, shift: float = 0.0) -> Fft:
    radices = _factors(length)
    if np.prod(radices) != length:
        raise ValueError(f"{length} has a prime factor above 5")
    # A block of m vectors with offset k holds the remainder modulo z^m − exp(2πi·m·k/length).
    offsets, stride, twiddles = np.zeros(1, np.int64), length, []
    for radix in radices:
        stride //= radix
        turns = np.outer(offsets + shift, np.arange(1, radix)) * stride / length
        twiddles.append(np.exp(2j * np.pi * turns).astype(np.complex64).ravel().view(np.float32))
        offsets = (offsets[:, None] + np.arange(radix) * len(offsets)).ravel()
    firsts = np.cumsum([0, *map(len, twiddles)])
    passes = []

    def split(level: int, block: int, size: int) -> None:
        start, blocks = block * size * COMPLEX, 1
        for depth in range(level, len(radices)):
            radix = radices[depth]
            step = size // blocks // radix
            twiddle = firsts[depth] + block * blocks * 2 * (radix - 1)
            passes.append((radix, start, step * COMPLEX, blocks, twiddle))
            if size > _CACHED_VECTORS:
                for part in range(radix):
                    split(level + 1, block * radix + part, step)
                return
            blocks *= radix

    split(0, 0, length)
    return Fft(np.array(passes), np.concatenate(twiddles), np.argsort(offsets) * COMPLEX)


@kernel(forceinline=True)
def cmul(vector: Any, factors: Float32, at: int) -> Any:
    """Multiply a complex vector by the complex number at a position."""
    return vector * peek(factors, at) + times_i(vector) * peek(factors, at + 1)


@kernel(forceinline=True)
def _dft4(a: Any, b: Any, c: Any, d: Any) -> tuple[Any, Any, Any, Any]:
    even, odd, across = a + c, b + d, times_i(b - d)
    return even + odd, (a - c) + across, even - odd, (a - c) - across


@kernel(forceinline=True)
def _dft2(line: Float32, first: int, second: int, middle: Any, apart: Any) -> None:
    store(line, first, middle + apart)
    store(line, second, middle - apart)


@kernel(forceinline=True)
def _butterfly(radix: int, line: Float32, at: int, step: int, twiddles: Float32, t: int) -> None:
    a = load(line, at)
    b = cmul(load(line, at + step), twiddles, t)
    if radix == 2:
        _dft2(line, at, at + step, a, b)
        return
    c = cmul(load(line, at + 2 * step), twiddles, t + 2)
    if radix == 3:
        store(line, at, a + (b + c))
        _dft2(line, at + step, at + 2 * step, a - (b + c) * 0.5, times_i(b - c) * _SIN_60)
        return
    d = cmul(load(line, at + 3 * step), twiddles, t + 4)
    if radix == 4:
        _dft2(line, at, at + 2 * step, a + c, b + d)
        _dft2(line, at + step, at + 3 * step, a - c, times_i(b - d))
        return
    e = cmul(load(line, at + 4 * step), twiddles, t + 6)
    if radix == 5:
        outer, inner, wide, narrow = b + e, c + d, times_i(b - e), times_i(c - d)
        store(line, at, a + outer + inner)
        middle = a + outer * _COS_72 + inner * _COS_144
        _dft2(line, at + step, at + 4 * step, middle, wide * _SIN_72 + narrow * _SIN_144)
        middle = a + outer * _COS_144 + inner * _COS_72
        _dft2(line, at + 2 * step, at + 3 * step, middle, wide * _SIN_144 - narrow * _SIN_72)
        return
    f = cmul(load(line, at + 5 * step), twiddles, t + 8)
    g = cmul(load(line, at + 6 * step), twiddles, t + 10)
    h = cmul(load(line, at + 7 * step), twiddles, t + 12)
    even, odd = _dft4(a, c, e, g), _dft4(b, d, f, h)
    _dft2(line, at, at + 4 * step, even[0], odd[0])
    _dft2(line, at + step, at + 5 * step, even[1], (times_i(odd[1]) + odd[1]) * _SIN_45)
    _dft2(line, at + 2 * step, at + 6 * step, even[2], times_i(odd[2]))
    _dft2(line, at + 3 * step, at + 7 * step, even[3], (times_i(odd[3]) - odd[3]) * _SIN_45)


@kernel(_nrt=False)
def transform(line: Float32, fft: Fft) -> None:
    """Leave Σ line[j]·exp(2πi·j(k + shift)/n) at `fft.places[k]`."""
    passes, twiddles = fft.passes, fft.twiddles
    for p in range(len(passes)):
        radix, start, step, twiddle = passes[p, 0], passes[p, 1], passes[p, 2], passes[p, 4]
        for _ in range(passes[p, 3]):
            at = start
            while at < start + step:
                _butterfly(radix, line, at, step, twiddles, twiddle)
                at += COMPLEX
            start += radix * step
            twiddle += 2 * (radix - 1)


@kernel(_nrt=False)
def transform_rows(rows: Float32, line: Float32, fft: Fft) -> None:
    """Transform 32 real rows into a line: 16 as the real parts, and 16 as the imaginary."""
    length = rows.shape[1]
    for column in range(0, length, LANES):
        for part in (0, LANES):
            transpose(rows, part * length + column, length, line, column * COMPLEX + part, COMPLEX)
    transform(line, fft)
