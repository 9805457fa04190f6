"""A few images of one size in one file, laid out so that a range of rows is one read."""

import struct
from collections.abc import Sequence
from typing import Literal

import numpy as np

from teravox import storage
from teravox.arrays import Float32
from teravox.errors import InputError
from teravox.frozen import Frozen

_FORMAT_VERSION = 1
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


def write_planes(url: str, planes: Sequence[Float32], first_row: int = 0) -> None:
    rows = np.stack(planes, axis=1, dtype="<f4")
    with storage.writing(url) as file:
        file.write(_HEADER.pack(_FORMAT_VERSION, first_row, *rows.shape))
        file.write(rows.reshape(-1).view(np.uint8).data)


def read_planes(url: str, rows: range) -> Float32:
    """Read some rows of the frame, as (plane, row, column)."""
    version, first_row, count, planes, columns = _HEADER.unpack(storage.read(url, 0, _HEADER.size))
    if version != _FORMAT_VERSION:
        raise InputError(f"{url} has format version {version}. Run it with the Teravox that began.")
    if not first_row <= rows.start <= rows.stop <= first_row + count:
        raise ValueError(f"{url} does not hold {rows}")
    row_bytes = 4 * planes * columns
    start = _HEADER.size + (rows.start - first_row) * row_bytes
    stored = np.frombuffer(storage.read(url, start, start + len(rows) * row_bytes), "<f4")
    return stored.reshape(len(rows), planes, columns).transpose(1, 0, 2).copy()
