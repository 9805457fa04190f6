"""Resolution by Fourier shell correlation of two volumes with independent noise."""

import numpy as np
from scipy import fft

from teravox.arrays import Float32, Float64

THRESHOLD = 1 / 7
"""Of the half sets' correlation. The whole set then has a third as much signal as noise power."""
SHELLS = 24
LEAST_DEPTH = 16
"""Of a block that is correlated in shells. A thinner one is correlated in rings, slice by slice."""

FREQUENCIES = (np.arange(SHELLS) + 0.5) / (2 * SHELLS)
"""The shells' middles, in cycles per voxel."""


def shell_sums(first: Float32, second: Float32) -> Float64:
    """Sum the cross power and both powers of two blocks (z, y, x) over each shell, as (3, shell).

    The sums of several blocks add. A block is tapered, as its cut faces would correlate.
    """
    axes = (0, 1, 2) if len(first) >= LEAST_DEPTH else (1, 2)
    taper, squares = np.ones((1, 1, 1), np.float32), np.zeros((len(first), 1, 1), np.float32)
    for axis in axes:
        side, along = first.shape[axis], [-1 if each == axis else 1 for each in range(3)]
        taper = taper * np.hanning(side + 2)[1:-1].astype(np.float32).reshape(along)
        frequencies = np.fft.rfftfreq(side) if axis == 2 else np.fft.fftfreq(side)
        squares = squares + frequencies.astype(np.float32).reshape(along) ** 2
    a, b = (fft.rfftn((each - each.mean()) * taper, axes=axes).ravel() for each in (first, second))
    shells = (np.sqrt(squares) * 2 * SHELLS).astype(np.intp).ravel()
    powers = ((one * other.conj()).real for one, other in ((a, b), (a, a), (b, b)))
    return np.array([np.bincount(shells, each, SHELLS)[:SHELLS] for each in powers])


def correlation(sums: Float64) -> Float64:
    """Divide `shell_sums` into the correlation of each shell: NaN for one that is empty."""
    norm = np.sqrt(sums[1] * sums[2])
    return np.asarray(sums[0] / np.where(norm > 0, norm, np.nan))


def resolution_px(curve: Float64) -> float:
    """Find the full period at which a curve falls below `THRESHOLD` for two shells running.

    It is 2 if the curve never does, and infinite if it starts there.
    """
    frequencies, values = FREQUENCIES[np.isfinite(curve)], curve[np.isfinite(curve)]
    below = values < THRESHOLD
    falls = np.flatnonzero(below & np.append(below[1:], True))
    if not len(falls):
        return 2.0 if len(values) else np.inf
    if falls[0] == 0:
        return np.inf
    pair = [falls[0], falls[0] - 1]
    return float(1 / np.interp(THRESHOLD, values[pair], frequencies[pair]))
