"""Convolution of images in Fourier space, with their edges repeated outwards."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

Image = NDArray[np.float32]
Transfer = Callable[[NDArray[np.float64]], NDArray[np.float64]]
"""From squared frequencies (cycles per pixel) to a gain for each image. It must be hashable."""


def filter_padded(images: Image, transfer: Transfer, halo_px: int) -> Image:
    """Filter (image, row, column) and sum over the images."""
    from scipy import fft

    rows, columns = images.shape[1:]
    shape = padded_shape((rows, columns), halo_px)
    top, left = (shape[0] - rows) // 2, (shape[1] - columns) // 2
    margins = ((top, shape[0] - rows - top), (left, shape[1] - columns - left))
    spectrum = sum(
        fft.rfft2(np.pad(image, margins, "edge")) * gain
        for image, gain in zip(images, _gains(transfer, shape), strict=True)
    )
    filtered: Image = fft.irfft2(spectrum, shape, overwrite_x=True)
    return filtered[top : top + rows, left : left + columns]


def padded_shape(shape: tuple[int, int], halo_px: int) -> tuple[int, int]:
    from scipy import fft

    rows, columns = (fft.next_fast_len(n + 2 * min(halo_px, n), True) for n in shape)
    return (rows, columns) if halo_px else shape


def filter_bytes(shape: tuple[int, int], halo_px: int, images: int) -> int:
    """The peak of `filter_padded`, with its result."""
    rows, columns = padded_shape(shape, halo_px)
    return (16 + 8 * images) * rows * columns


@lru_cache(maxsize=1)
def _gains(transfer: Transfer, shape: tuple[int, int]) -> Image:
    across = np.fft.rfftfreq(shape[1]) ** 2
    rows = [transfer(f**2 + across).astype(np.float32) for f in np.fft.fftfreq(shape[0])]
    return np.stack(rows, axis=1)
