"""Array types, named by their precision, and small operations on arrays and index ranges."""

import numpy as np
from numpy.typing import NDArray

Float32 = NDArray[np.float32]
Float64 = NDArray[np.float64]
Indices = NDArray[np.intp]
Counts = NDArray[np.generic]
"""Frames in the type that the detector stored."""
Mask = NDArray[np.bool_]


def binned(images: Float32, factor: int) -> Float32:
    """Average squares of the last two axes. What does not fill a square is dropped."""
    if factor == 1:
        return images
    rows, columns = (n // factor * factor for n in images.shape[-2:])
    tall = sum(images[..., i:rows:factor, :columns] for i in range(factor))
    total = sum(np.asarray(tall)[..., i::factor] for i in range(factor))
    return np.asarray(total / np.float32(factor**2))


def robust_sigma(values: NDArray[np.floating]) -> float:
    """Estimate the robust sigma about zero (1.4826 × MAD)."""
    return 1.4826 * float(np.median(np.abs(values))) if values.size else 0.0


def spread(count: int, most: int) -> Indices:
    """Choose at most `most` evenly spaced indices below `count`."""
    taken = min(count, most)
    return np.asarray((np.arange(taken) + 0.5) * count / max(taken, 1), np.intp)


def common(first: range, second: range) -> range:
    start = max(first.start, second.start)
    return range(start, max(start, min(first.stop, second.stop)))


def widened(span: range, margin: int, length: int) -> range:
    return common(range(span.start - margin, span.stop + margin), range(length))


def as_slice(span: range, origin: int = 0) -> slice:
    return slice(span.start - origin, span.stop - origin)
