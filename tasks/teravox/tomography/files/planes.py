"""A few images of one size in one file, laid out so that a range of rows is one read.

The header and each row end in a checksum, which version 1 lacks.
"""

import struct
from collections.abc import Sequence
from typing import Literal

import numpy as np

from teravox import storage
from teravox.arrays import Float32
from teravox.checks import Check
from teravox.errors import DamagedError
from teravox.frozen import Frozen
from teravox.storage.arrays.descriptions import require_known
from teravox.storage.arrays.ranges import (
    CHECKSUM_BYTES,
    checksum,
    checksum_seed,
    read_checked_rows,
    read_range,
    stage_path,
)

_FORMAT_VERSION = 2
_HEADER = struct.Struct("<5i")
"""The format's version, the frame's row at which the images begin, rows, planes and columns."""


class FlatsRecord(Frozen):
    """Lies beside the planes of a tile: dark, flat (0 where dead), and the flat's variations."""

    format_version: Literal[1] = 1
    variations: Literal["none", "in time", "eigenflats"]
    set_frames: tuple[int, ...] = ()
    """How many projections came before each set of flats."""
    set_weights: tuple[tuple[float, ...], ...] = ()
    """The eigenflats' weights in the mean of each set."""
    from_air: bool = False
    """There were no flats, and the brightest part of the frames stands in for them."""
    zinger_excess: float
    dead_pixels: int
    false_darks: int
    false_flats: int
    checks: tuple[Check, ...] = ()
    """Of a sample of the tile's frames."""


def write_planes(url: str, planes: Sequence[Float32], first_row: int = 0) -> None:
    rows, name = np.stack(planes, axis=1, dtype="<f4"), stage_path(url)
    with storage.writing(url) as file:
        file.write(_header(name, _FORMAT_VERSION, first_row, *rows.shape))
        for number, row in enumerate(rows):
            data = row.tobytes()
            file.write(data + checksum(checksum_seed(name, number), data))


def read_planes(url: str, rows: range) -> Float32:
    """Read some rows of the frame, as (plane, row, column)."""
    name, header = stage_path(url), read_range(url, 0, _HEADER.size, CHECKSUM_BYTES).tobytes()
    version, *sizes = _HEADER.unpack_from(header)
    is_unchecked = version == 1 and header[4:] != _header(name, _FORMAT_VERSION, *sizes)[4:]
    if not is_unchecked and header != _header(name, version, *sizes):
        raise DamagedError(url, "fails the checksum of its header")
    require_known(url, version, _FORMAT_VERSION)
    first_row, count, planes, columns = sizes
    if not first_row <= rows.start <= rows.stop <= first_row + count:
        raise ValueError(f"{url} does not hold {rows}")
    own = range(rows.start - first_row, rows.stop - first_row)
    start, seal = (_HEADER.size, None) if is_unchecked else (len(header), name)
    out = np.empty((planes, len(rows), columns), np.float32)
    for number, row in enumerate(read_checked_rows(url, start, 4 * planes * columns, own, seal)):
        out[:, number] = row.view("<f4").reshape(planes, columns)
    return out


def _header(name: str, *fields: int) -> bytes:
    packed = _HEADER.pack(*fields)
    return packed + checksum(checksum_seed(name), packed)
