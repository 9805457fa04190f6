"""Line integrals as 16-bit numbers, each line of a projection on a scale of its own."""

import numpy as np
from numpy.typing import NDArray

from teravox.arrays import Float32
from teravox.jit import kernel

HEADER_WORDS = 4
"""A coded line begins with two float32: the value of code 0, and the step."""


@kernel(fastmath=True)
def encode_lines(image: Float32, coded: NDArray[np.uint16]) -> None:
    """Code a finite image (row, column) into `coded` (row, HEADER_WORDS + column)."""
    header = np.empty(2, np.float32)
    ends = header.view(np.int32)
    line = np.empty(image.shape[1], np.float32)
    bits = line.view(np.int32)
    codes = np.empty(len(line), np.uint16)
    for row in range(image.shape[0]):
        source, target = image[row], coded[row]
        for x in range(len(line)):
            line[x] = source[x]
        # The least and greatest are sought among integers of the same order, which vectorises.
        least, greatest = np.int32(2**31 - 1), np.int32(-(2**31))
        for x in range(len(line)):
            rank = np.int32(bits[x] ^ ((bits[x] >> 31) & 0x7FFFFFFF))
            least, greatest = min(least, rank), max(greatest, rank)
        ends[0] = least ^ ((least >> 31) & 0x7FFFFFFF)
        ends[1] = greatest ^ ((greatest >> 31) & 0x7FFFFFFF)
        low = header[0]
        header[1] = max((header[1] - low) / 65535, 1e-30)
        per_value = np.float32(1) / header[1]
        for x in range(len(line)):
            codes[x] = np.int32((line[x] - low) * per_value + np.float32(0.5))
        words = header.view(np.uint16)
        for x in range(HEADER_WORDS):
            target[x] = words[x]
        for x in range(len(line)):
            target[HEADER_WORDS + x] = codes[x]


@kernel(fastmath=True)
def decode_lines(coded: NDArray[np.uint16], lines: Float32, first_angle: int) -> None:
    """Decode (row, angle, word) into the first rows of `lines`, from `first_angle` on."""
    header = np.empty(2, np.float32)
    words = header.view(np.uint16)
    for row in range(coded.shape[0]):
        for angle in range(coded.shape[1]):
            for x in range(HEADER_WORDS):
                words[x] = coded[row, angle, x]
            low, step = header[0], header[1]
            codes, line = coded[row, angle, HEADER_WORDS:], lines[row, first_angle + angle]
            for x in range(len(line)):
                line[x] = low + step * np.float32(codes[x])
