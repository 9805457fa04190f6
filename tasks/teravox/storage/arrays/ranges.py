"""Ranges of bytes that must be there, and checksums that also say where the bytes belong."""

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
from isal.isal_zlib import crc32
from numpy.typing import NDArray

from teravox import urls
from teravox.boxes import Box
from teravox.errors import DamagedError
from teravox.parallel import in_threads
from teravox.storage import objects

T = TypeVar("T")
R = TypeVar("R")
Octets = NDArray[np.uint8]
Position = tuple[int, ...]
Slices = tuple[slice, ...]

CHECKSUM_BYTES = 4
REQUEST_BYTES = 8 * 2**20
"""Neighbouring chunks are fetched together up to this length."""
_CONCURRENT_REQUESTS = 8


def read_range(url: str, start: int, stop: int, spare: int = 0) -> Octets:
    """Read from `start` to `stop`, and `spare` bytes more if the object has them."""
    try:
        data = objects.read(url, start, stop + spare)
    except FileNotFoundError:
        raise DamagedError(url, "is missing") from None
    except OSError:
        if not _ends_by(url, start):
            raise
        data = b""
    if len(data) < stop - start:
        raise DamagedError(url, f"is cut off before byte {stop:,}")
    return np.frombuffer(data, np.uint8)


def _ends_by(url: str, start: int) -> bool:
    """Servers refuse a range that begins beyond the end, where a disk gives no bytes."""
    try:
        return objects.size(url) <= start
    except OSError:
        return False


def stage_path(url: str) -> str:
    """Name an intermediate by its stage and its path there, wherever the output lies."""
    _, found, path = url.rpartition("/work/stages/")
    return path if found else urls.name(url)


def checksum_seed(name: str, number: int = 0) -> int:
    """Return what the CRC-32 of an object's numbered row or chunk starts from.

    Intact bytes in another place then fail their check, and so do zeros with a zero checksum.
    """
    return _name_crc(name) ^ number % 2**32


@functools.lru_cache(maxsize=256)
def _name_crc(name: str) -> int:
    return crc32(name.encode(errors="surrogateescape"))


def checksum(seed: int, *parts: Any) -> bytes:
    for part in parts:
        seed = crc32(part, seed)
    return seed.to_bytes(CHECKSUM_BYTES, "little")


def read_checked_rows(
    url: str, first_byte: int, row_bytes: int, rows: range, name: str | None
) -> Iterator[Octets]:
    """Read rows of one length in one request. Each ends in a checksum, unless `name` is None."""
    stride = row_bytes + (0 if name is None else CHECKSUM_BYTES)
    data = read_range(url, first_byte + rows.start * stride, first_byte + rows.stop * stride)
    for number, stored in zip(rows, data.reshape(len(rows), stride), strict=True):
        row, found = stored[:row_bytes], stored[row_bytes:].tobytes()
        if name is not None and found != checksum(checksum_seed(name, number), row):
            raise DamagedError(url, f"fails the checksum of its row {number}")
        yield row


class Overlap(NamedTuple):
    """What a chunk and an array have in common."""

    position: Position
    """In the grid of chunks."""
    in_chunk: Slices
    in_array: Slices


def overlaps(part: Box, block: Sequence[int], box: Box) -> Iterator[Overlap]:
    """Split a part of an array that covers `box` into chunks, last axis fastest."""
    axes = []
    for start, stop, side, origin in zip(part.start, part.stop, block, box.start, strict=True):
        axis = []
        for corner in range(start - start % side, stop if stop > start else 0, side):
            low, high = max(start, corner), min(stop, corner + side)
            inside = slice(low - corner, high - corner)
            axis.append((corner // side, inside, slice(low - origin, high - origin)))
        axes.append(axis)
    return (Overlap(*zip(*chunk, strict=True)) for chunk in itertools.product(*axes))


class Span(NamedTuple):
    """Where a wanted chunk is stored."""

    url: str
    start: int
    stop: int
    overlap: Overlap


def concurrently(url: str, request: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """Map over requests, with enough threads to hide a bucket's latency."""
    threads = None if urls.is_local(url) else _CONCURRENT_REQUESTS
    return list(in_threads(request, items, threads if len(items) > 1 else 1))


def read_spans(url: str, spans: Iterable[Span], take: Callable[[Span, Octets], None]) -> None:
    """Hand each chunk's bytes to `take`, with one request for those that lie side by side."""
    runs: list[list[Span]] = []
    for span in sorted(spans, key=lambda span: span[:2]):
        if (
            runs
            and (span.url, span.start) == (runs[-1][-1].url, runs[-1][-1].stop)
            and span.start - runs[-1][0].start < REQUEST_BYTES
        ):
            runs[-1].append(span)
        else:
            runs.append([span])

    def fetch(run: list[Span]) -> None:
        first = run[0].start
        data = read_range(run[0].url, first, run[-1].stop)
        for span in run:
            take(span, data[span.start - first : span.stop - first])

    concurrently(url, fetch, runs)
