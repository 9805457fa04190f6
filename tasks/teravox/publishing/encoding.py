"""A chunk's voxels as gzip."""

import functools
import zlib

import numpy as np
from isal import isal_zlib

from teravox.volumes.pyramid import Voxels

_GZIP = 31
"""zlib's code for a gzip header, which it leaves without a time."""


def encode_chunk(voxels: Voxels) -> bytes:
    flat = np.ascontiguousarray(voxels).reshape(-1)
    bits = flat.view(f"u{flat.itemsize}")
    if bits[0] == bits[len(bits) // 2] == bits[-1] and bits.min() == bits.max():
        return encode_constant(flat[:1].tobytes(), len(flat))
    return isal_zlib.compress(flat.data, 1, _GZIP)


@functools.lru_cache(maxsize=256)
def encode_constant(voxel: bytes, count: int) -> bytes:
    """Air, padding and the inside of a region are packed once, and well."""
    return zlib.compress(voxel * count, 6, _GZIP)
