"""The store of stitched, filtered projections, written by angle and read by row.

A block is one object that holds a band of rows of a run of angles, as lines in the order (row,
angle). So a range of rows is one range of bytes in each block. A line is its lowest value and its
step as float32, then a uint16 for each column: the error is at most 1/131,070 of the line's range.
Each row of a block ends in a checksum, which version 1 lacks.
"""

from bisect import bisect_right
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import pairwise
from typing import Literal

import numpy as np
from isal.isal_zlib import crc32

from teravox import storage
from teravox.arrays import Float32
from teravox.frozen import Frozen
from teravox.parallel import read_ahead
from teravox.storage.arrays.descriptions import read_versioned, version_to_write
from teravox.storage.arrays.ranges import (
    CHECKSUM_BYTES,
    checksum,
    checksum_seed,
    read_checked_rows,
    stage_path,
)
from teravox.tomography.quantising import HEADER_WORDS, decode_lines, encode_lines
from teravox.urls import is_local

_FORMAT_VERSION = 2
_REQUEST_BYTES = 16 * 2**20
_REQUESTS_AHEAD = 3
_WRITE_BYTES = 10**5

READER_BYTES = (_REQUESTS_AHEAD + 2) * _REQUEST_BYTES
"""What `read_rows` holds besides its result, unless one row of a block is larger than a request."""


class Cone(Frozen):
    """A point source. Positions on the detector are in pixels of the stored projections."""

    source_distance_mm: float
    """From the source to the axis."""
    detector_distance_mm: float
    """From the axis to the detector."""
    middle_row_px: float
    """Where the ray square to the axis lands. It may lie outside the rows that are stored."""


class PlannedProjections(Frozen):
    """What is known of the projections before the geometry is found.

    `rows` and `columns` come from the motors. The true ones differ by a few pixels, and a single
    360° scan with no known centre is planned at its widest.
    """

    folder: str
    rows: int
    angles: int
    columns: int
    angle_blocks: int
    """The requests that reading a few rows takes."""
    pixel_size_um: float
    """At the axis, and after binning: the size of a voxel."""
    cone: Cone | None = None
    scale: float = 1.0
    """What the stored line integrals were multiplied by."""

    @property
    def stored_bytes(self) -> int:
        return self.rows * self.angles * line_bytes(self.columns)


class Projections(Frozen):
    """The description of a store. Binning, tilt and the sense of rotation are already applied.

    A point (x, y) from the axis projects to column `centre_px` + x·cos θ + y·sin θ.
    """

    format_version: Literal[1, 2] = 2
    columns: int
    angles_rad: tuple[float, ...]
    """Distinct, rising, maybe uneven; less than a half turn apart if parallel, a turn if not."""
    centre_px: float
    pixel_size_um: float
    """At the axis, and after binning: the size of a voxel."""
    cone: Cone | None = None
    first_row: int = 0
    """Stored row 0 is this row of the whole projection, of which a crop keeps a part."""
    row_edges: tuple[int, ...]
    angle_edges: tuple[int, ...]
    """Where the blocks begin and end, from 0 to the number of stored rows or of angles."""

    @property
    def rows(self) -> int:
        return self.row_edges[-1]

    @property
    def angles(self) -> int:
        return len(self.angles_rad)


def line_bytes(columns: int) -> int:
    return 2 * (HEADER_WORDS + columns)


def write_description(folder: str, projections: Projections) -> None:
    """Describe the store, in the version in which it was begun."""
    url = f"{folder}/projections.json"
    kept = {"format_version": version_to_write(url, _FORMAT_VERSION)}
    storage.write_model(url, projections.model_copy(update=kept))


def read_description(folder: str) -> Projections:
    return Projections.model_validate(read_versioned(f"{folder}/projections.json", _FORMAT_VERSION))


@contextmanager
def writing_block(
    folder: str, projections: Projections, band: int, angle_block: int
) -> Iterator[Callable[[Float32], None]]:
    """Yield a function that writes the block's (row, column) images, one angle at a time."""
    rows = projections.row_edges[band + 1] - projections.row_edges[band]
    angles = projections.angle_edges[angle_block + 1] - projections.angle_edges[angle_block]
    size = line_bytes(projections.columns)
    held = np.empty((rows, min(angles, held_angles(projections.columns)), size // 2), np.uint16)
    url, taken = _block_url(folder, band, angle_block), 0
    name = _checksum_name(url, projections)
    stride = angles * size + (CHECKSUM_BYTES if name else 0)
    crcs = [checksum_seed(name or "", row) for row in range(rows)]

    def take(image: Float32) -> None:
        nonlocal taken
        index = taken % held.shape[1]
        encode_lines(image, held[:, index])
        taken += 1
        if taken == angles or index == held.shape[1] - 1:
            for row in range(rows):
                data = held[row, : index + 1].reshape(-1).view(np.uint8).data
                file.seek(row * stride + (taken - index - 1) * size)
                file.write(data)
                if taken < angles:
                    crcs[row] = crc32(data, crcs[row])
                elif name:
                    file.write(checksum(crcs[row], data))

    with storage.writing(url) as file:
        yield take
        if taken != angles:
            raise ValueError(f"A block of {angles} angles was given {taken}")


def held_angles(columns: int) -> int:
    """Count the angles that `writing_block` buffers, so that no write is small."""
    return -(-_WRITE_BYTES // line_bytes(columns))


def read_rows(
    folder: str, projections: Projections, rows: range, angle_blocks: range | None = None
) -> Float32:
    """Read line integrals (row, angle, column) of some rows, at all angles or some blocks."""
    if rows.step != 1 or not 0 <= rows.start <= rows.stop <= projections.rows:
        raise ValueError(f"{rows} is not within the {projections.rows} rows of {folder}")
    edges = projections.angle_edges
    blocks = range(len(edges) - 1) if angle_blocks is None else angle_blocks
    first = edges[blocks.start]
    lines = np.empty((len(rows), edges[blocks.stop] - first, projections.columns), np.float32)

    def fetch(request: tuple[int, int, range]) -> None:
        band, block, part = request
        angles = edges[block + 1] - edges[block]
        row_bytes = angles * line_bytes(projections.columns)
        url, top = _block_url(folder, band, block), projections.row_edges[band]
        own, name = range(part.start - top, part.stop - top), _checksum_name(url, projections)
        for row, stored in zip(part, read_checked_rows(url, 0, row_bytes, own, name), strict=True):
            coded = stored.view(np.uint16).reshape(1, angles, -1)
            decode_lines(coded, lines[row - rows.start :], edges[block] - first)

    requests = _requests(projections, rows, blocks)
    list(map(fetch, requests) if is_local(folder) else read_ahead(fetch, requests, _REQUESTS_AHEAD))
    return lines


def _requests(
    projections: Projections, rows: range, blocks: range
) -> Iterator[tuple[int, int, range]]:
    """Yield the band, the block of angles and the rows of each read."""
    widest = max(stop - start for start, stop in pairwise(projections.angle_edges))
    most_rows = max(1, _REQUEST_BYTES // (widest * line_bytes(projections.columns)))
    start = rows.start
    while start < rows.stop:
        band = bisect_right(projections.row_edges, start) - 1
        stop = min(rows.stop, projections.row_edges[band + 1], start + most_rows)
        for block in blocks:
            yield band, block, range(start, stop)
        start = stop


def _checksum_name(url: str, projections: Projections) -> str | None:
    return stage_path(url) if projections.format_version > 1 else None


def _block_url(folder: str, band: int, angle_block: int) -> str:
    return f"{folder}/blocks/{band}-{angle_block}"
