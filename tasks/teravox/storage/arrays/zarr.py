"""Sharded Zarr 3, read and written through the storage layer with one copy of each chunk.

Zarr's CRC-32C cannot tell a chunk from another that is intact. So a seal follows each: a CRC-32 of
its stored bytes that starts from the array's name and the chunk's number. It lies between the
ranges that the index lists, where Zarr allows unused bytes. We check the seal alone, which is
twice as quick, and other readers the CRC-32C.
"""

import functools
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from operator import floordiv, mod, mul
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from teravox import urls
from teravox.boxes import Box, Grid
from teravox.errors import DamagedError
from teravox.storage.arrays import ranges
from teravox.storage.arrays.codecs import Codecs
from teravox.storage.arrays.descriptions import Description, read_versioned, version_to_write
from teravox.storage.arrays.metadata import (
    FORMAT_VERSION,
    array_metadata,
    chunk_codecs,
    seal_name,
    version_of,
)
from teravox.storage.arrays.ranges import CHECKSUM_BYTES, Octets, Overlap, Position, Span
from teravox.storage.objects import writing
from teravox.storage.records import write_json

_ABSENT = 2**64 - 1
_CACHED_INDEX_BYTES = 16 * 2**20
_CHUNK_OVERHEAD_BYTES = 32
"""The most that blosc's header, the CRC and the seal add."""


class Array:
    """An open array. Each write covers whole shards, so no two tasks touch one object."""

    def __init__(self, url: str, metadata: Description) -> None:
        sharding = metadata["codecs"][0]["configuration"]
        self.url = url
        self.metadata = metadata
        self.shape: tuple[int, ...] = tuple(metadata["shape"])
        self.dtype: np.dtype[Any] = np.dtype(metadata["data_type"])
        self.shard: tuple[int, ...] = tuple(metadata["chunk_grid"]["configuration"]["chunk_shape"])
        self.chunk: tuple[int, ...] = tuple(sharding["chunk_shape"])
        self._codecs = Codecs(url, sharding["codecs"])
        self._index_codecs = Codecs(url, sharding["index_codecs"])
        self._name = seal_name(metadata)
        self._seal_bytes = 0 if self._name is None else CHECKSUM_BYTES
        self._counts = Grid(self.shard, self.chunk).counts
        chunks = Grid(self.shape, self.chunk).counts
        self._strides = [math.prod(chunks[axis + 1 :]) for axis in range(len(chunks))]
        self._index_bytes = 16 * math.prod(self._counts) + CHECKSUM_BYTES
        cached = 1 + _CACHED_INDEX_BYTES // max(self._index_bytes, 2**10)
        self._index = functools.lru_cache(cached)(self._read_index)

    def shard_urls(self) -> Iterator[str]:
        return map(self._shard_url, np.ndindex(Grid(self.shape, self.shard).counts))

    def write(self, box: Box, data: NDArray[Any]) -> None:
        shards = list(ranges.overlaps(box, self.shard, box))
        if sum(self._shard_box(shard.position).size for shard in shards) != box.size:
            raise ValueError(f"{self.url}: {box} does not cover whole shards of {self.shard}")
        if data.shape != box.shape or box & Box.of(self.shape) != box:
            raise ValueError(f"{self.url}: {data.shape} does not fill {box} of {self.shape}")
        for shard in shards:
            self._write_shard(shard.position, data[shard.in_array])

    def _write_shard(self, shard: Position, data: NDArray[Any]) -> None:
        box, offset = self._shard_box(shard), self._index_bytes
        index = np.full((*self._counts, 2), _ABSENT, "<u8")
        buffer = np.empty(self.chunk, self.dtype)
        with writing(self._shard_url(shard)) as file:
            file.seek(offset)
            for position, in_chunk, in_array in ranges.overlaps(box, self.chunk, box):
                if data[in_array].shape != self.chunk:
                    buffer[...] = 0
                buffer[in_chunk] = data[in_array]
                stored, crc = self._codecs.encode(buffer.reshape(-1).view(np.uint8))
                index[tuple(map(mod, position, self._counts))] = offset, len(stored) + len(crc)
                offset += file.write(stored.data) + file.write(
                    crc + self._seal(position, stored, crc)
                )
            stored, crc = self._index_codecs.encode(index.reshape(-1).view(np.uint8))
            file.seek(0)
            file.write(stored.tobytes() + crc)

    def read(self, box: Box | None = None) -> NDArray[Any]:
        box = box or Box.of(self.shape)
        out = np.empty(box.shape, self.dtype)
        self.read_into(out, box, [box])
        return out

    def read_into(self, out: NDArray[Any], box: Box, parts: Iterable[Box]) -> None:
        """Fill the given parts of an array that covers `box`."""
        if box & Box.of(self.shape) != box:
            raise ValueError(f"{self.url}: {box} is not within its {self.shape} voxels")
        wanted: dict[Position, list[Overlap]] = defaultdict(list)
        for part in parts:
            for overlap in ranges.overlaps(part, self.chunk, box):
                wanted[tuple(map(floordiv, overlap.position, self._counts))].append(overlap)

        def take(span: Span, stored: Octets) -> None:
            out[span.overlap.in_array] = self._decode(span, stored)[span.overlap.in_chunk]

        def locate(shard: Position) -> list[Span]:
            url = self._shard_url(shard)
            head = self._small_whole_shard(shard, len(wanted[shard]))
            index = self._parse_index(url, head) if len(head) else self._index(url)
            spans = [self._span(url, index, overlap) for overlap in wanted[shard]]
            for span in spans:
                if span.stop <= len(head):
                    take(span, head[span.start : span.stop])
            return [span for span in spans if span.stop > len(head)]

        located = ranges.concurrently(self.url, locate, list(wanted))
        ranges.read_spans(self.url, (span for spans in located for span in spans), take)

    def _small_whole_shard(self, shard: Position, wanted: int) -> Octets:
        """Fetch the index and the chunks in one request if all are wanted, and else nothing."""
        size = wanted * (math.prod(self.chunk) * self.dtype.itemsize + _CHUNK_OVERHEAD_BYTES)
        chunks = len(Grid(self._shard_box(shard).shape, self.chunk))
        if size > ranges.REQUEST_BYTES or wanted < chunks:
            return np.empty(0, np.uint8)
        return ranges.read_range(self._shard_url(shard), 0, self._index_bytes, spare=size)

    def _read_index(self, url: str) -> NDArray[np.uint64]:
        return self._parse_index(url, ranges.read_range(url, 0, self._index_bytes))

    def _parse_index(self, url: str, head: Octets) -> NDArray[np.uint64]:
        try:
            index = self._index_codecs.decode(head[: self._index_bytes])
        except ValueError:
            raise DamagedError(url, "fails the checksum of its index") from None
        return index.view("<u8").reshape(*self._counts, 2)

    def _span(self, url: str, index: NDArray[np.uint64], overlap: Overlap) -> Span:
        start, length = index[tuple(map(mod, overlap.position, self._counts))].tolist()
        if start == _ABSENT:
            raise DamagedError(url, f"lacks the chunk at {overlap.position}")
        return Span(url, start, start + length + self._seal_bytes, overlap)

    def _decode(self, span: Span, stored: Octets) -> NDArray[Any]:
        position, end = span.overlap.position, len(stored) - self._seal_bytes
        try:
            if stored[end:].tobytes() != self._seal(position, stored[:end]):
                raise ValueError("wrong seal")
            return (
                self._codecs.decode(stored[:end], is_intact=bool(self._seal_bytes))
                .view(self.dtype)
                .reshape(self.chunk)
            )
        except ValueError:
            raise DamagedError(span.url, f"has a damaged chunk at {position}") from None

    def _seal(self, position: Position, *stored: bytes | Octets) -> bytes:
        if self._name is None:
            return b""
        number = sum(map(mul, position, self._strides))
        return ranges.checksum(ranges.checksum_seed(self._name, number), *stored)

    def _shard_url(self, shard: Position) -> str:
        return f"{self.url}/c/{'/'.join(map(str, shard))}"

    def _shard_box(self, shard: Position) -> Box:
        start = [number * side for number, side in zip(shard, self.shard, strict=True)]
        return Box.of(self.shard, start) & Box.of(self.shape)


def create_array(
    url: str,
    shape: Sequence[int],
    dtype: DTypeLike,
    shard: Sequence[int],
    chunk: Sequence[int] | None = None,
    compress: bool = False,
    name: str | None = None,
) -> Array:
    """Describe an array of `shard`-sized objects, which can be read by the `chunk`.

    `shard` is a multiple of `chunk`. `name` tells its chunks from those of other arrays, and is by
    default its folder's. Calling this again writes the same description, in the same version.
    """
    version = version_to_write(f"{url}/zarr.json", FORMAT_VERSION, version_of)
    codecs = chunk_codecs(dtype, version, compress)
    name = (name or urls.name(url)) if version > 1 else None
    array = Array(url, array_metadata(shape, dtype, shard, chunk or shard, codecs, name))
    write_json(f"{url}/zarr.json", array.metadata)
    return array


def open_array(url: str) -> Array:
    return Array(url, read_versioned(f"{url}/zarr.json", FORMAT_VERSION, version_of))
