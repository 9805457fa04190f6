"""Gzip for chunks, by the fastest encoder that compresses each about as well as the best."""

import functools
import struct
import zlib

import imagecodecs
import numpy as np
from isal import isal_zlib

from teravox.publishing import huffman
from teravox.volumes.pyramid import Voxels

_GZIP_HEADER = b"\x1f\x8b\x08\0\0\0\0\0\0\xff"
"""With no name and no time."""
_RAW_DEFLATE = -15
_ROW_BYTES = 256
_NOISY_RATIO, _SMOOTH_RATIO = 0.7, 0.6
"""Compressed size per byte. Above the first, the low bytes of 16-bit voxels are noise."""


def encode_chunk(voxels: Voxels) -> bytes:
    flat = np.ascontiguousarray(voxels).reshape(-1)
    bits = flat.view(f"u{flat.itemsize}")
    if bits[0] == bits[len(bits) // 2] == bits[-1] and bits.min() == bits.max():
        return encode_constant(flat[:1].tobytes(), len(flat))
    data = flat.view(np.uint8)
    data.flags.writeable = False  # so that one compiled kernel serves every array
    return _gzip_member(data.data, _deflate(data).data)


@functools.lru_cache(maxsize=256)
def encode_constant(voxel: bytes, count: int) -> bytes:
    """Compress a constant chunk, such as air or padding, thoroughly and only once."""
    data = voxel * count
    return _gzip_member(data, zlib.compress(data, 6, _RAW_DEFLATE))


def _gzip_member(data: bytes | memoryview, deflated: bytes | memoryview) -> bytes:
    return b"".join((_GZIP_HEADER, deflated, struct.pack("<II", isal_zlib.crc32(data), len(data))))


def _deflate(data: Voxels) -> Voxels:
    """Choose an encoder from a sample of rows across the chunk, and compress with it.

    For noise, plain Huffman coding is as small as any search and five times quicker than isal.
    Smooth data is quick to search, and libdeflate finds more in it than isal does.
    """
    lengths, huffman_ratio, literal_share = huffman.code_lengths(_sample(data, 11))
    sample = _sample(data, 55)
    isal_ratio = len(isal_zlib.compress(sample.data, 1, _RAW_DEFLATE)) / len(sample)
    is_noisy = huffman_ratio > _NOISY_RATIO * literal_share
    if is_noisy and huffman.code_lengths(sample)[1] <= 1.01 * isal_ratio:
        return huffman.deflate(data, lengths)
    if isal_ratio >= _SMOOTH_RATIO * literal_share:
        return np.frombuffer(isal_zlib.compress(data.data, 2, _RAW_DEFLATE), np.uint8)
    return np.frombuffer(imagecodecs.deflate_encode(data, 1, raw=True), np.uint8)


def _sample(data: Voxels, stride: int) -> Voxels:
    rows = data[: len(data) // _ROW_BYTES * _ROW_BYTES].reshape(-1, _ROW_BYTES)
    return (rows[::stride] if len(rows) > 8 * stride else data).flatten()
