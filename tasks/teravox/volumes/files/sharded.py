"""Reading a precomputed volume that Teravox published, in which every chunk is stored.

The format has no checksum on its indices. Ours follow from the chunks' lengths, so they are checked
against those, and each chunk against the CRC of its gzip stream.
"""

import functools
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
from isal import isal_zlib
from numpy.typing import NDArray

from teravox.boxes import Box, Grid
from teravox.errors import DamagedError
from teravox.storage.arrays import ranges
from teravox.storage.arrays.ranges import Octets, Overlap, Position, Span
from teravox.volumes.pyramid import Voxels, binned_shape

_CHUNK = (64, 64, 64)
_MINISHARD_CHUNK_BITS = 9
_MOST_CHUNK_BITS = 16
_GZIP_WINDOW = 31
_CACHED_INDICES = 256
_SCALE = {"voxel_offset": [0, 0, 0], "chunk_sizes": [[*_CHUNK]], "encoding": "raw"}
_SHARDING = {"hash": "identity", "minishard_index_encoding": "raw", "data_encoding": "gzip"}


def is_our_precomputed(info: dict[str, Any]) -> bool:
    """Recognise our pyramid by its encodings and its sharded levels down to a single chunk."""
    size = tuple(info["scales"][0]["size"])
    levels = 1 + (max(binned_shape(size, _CHUNK)) - 1).bit_length()
    return len(info["scales"]) == levels and all(
        _is_our_scale(scale, binned_shape(size, (2**level,) * 3))
        for level, scale in enumerate(info["scales"])
    )


def _is_our_scale(scale: dict[str, Any], size: tuple[int, ...]) -> bool:
    sharding = scale.get("sharding") or {}
    if not (scale | _SCALE == scale and sharding | _SHARDING == sharding):
        return False
    bits = sharding["preshift_bits"] + sharding["minishard_bits"]
    return bool(
        tuple(scale["size"]) == size
        and bits <= _MOST_CHUNK_BITS
        and sharding["preshift_bits"] == min(bits, _MINISHARD_CHUNK_BITS)
        and sharding["shard_bits"] + bits == len(_morton_curve(binned_shape(size, _CHUNK)))
    )


def _morton_curve(counts: tuple[int, ...]) -> list[tuple[int, int]]:
    """List the axis (of z, y, x) and the bit of a chunk's position for each bit of its id."""
    needed = [(count - 1).bit_length() for count in counts]
    return [(axis, bit) for bit in range(max(needed)) for axis in (2, 1, 0) if bit < needed[axis]]


class PublishedLevel:
    def __init__(self, url: str, info: dict[str, Any], level: int) -> None:
        scale = info["scales"][level]
        sharding = scale["sharding"]
        self._url = f"{url}/{scale['key']}"
        self._shape = tuple(scale["size"][::-1])
        self._dtype, self._channels = np.dtype(info["data_type"]), int(info["num_channels"])
        self._counts = binned_shape(self._shape, _CHUNK)
        self._curve = _morton_curve(self._counts)
        self._preshift, self._minishards = (
            sharding["preshift_bits"],
            2 ** sharding["minishard_bits"],
        )
        self._bits = sharding["preshift_bits"] + sharding["minishard_bits"]
        self._digits = -(-sharding["shard_bits"] // 4)
        self._index = functools.lru_cache(_CACHED_INDICES)(self._read_index)

    def shard_urls(self) -> Iterator[str]:
        sides = [1, 1, 1]
        for axis, _ in self._curve[: self._bits]:
            sides[axis] *= 2
        for shard in Grid(self._counts, tuple(sides)):
            yield self._shard_url(self._chunk_id(shard.start) >> self._bits)

    def read(self, box: Box) -> Voxels:
        """Read (channel, z, y, x)."""
        if box & Box.of(self._shape) != box:
            raise ValueError(f"{self._url}: {box} is not within its {self._shape} voxels")
        out = np.empty((self._channels, *box.shape), self._dtype)
        wanted: dict[int, list[tuple[int, Overlap]]] = defaultdict(list)
        for overlap in ranges.overlaps(box, _CHUNK, box):
            shard, number = divmod(self._chunk_id(overlap.position), 2**self._bits)
            wanted[shard].append((number, overlap))

        def locate(shard: int) -> list[Span]:
            url, edges = self._shard_url(shard), self._index(shard)
            return [Span(url, int(edges[n]), int(edges[n + 1]), part) for n, part in wanted[shard]]

        def take(span: Span, stored: Octets) -> None:
            out[:, *span.overlap.in_array] = self._decode(span, stored)[:, *span.overlap.in_chunk]

        located = ranges.concurrently(self._url, locate, list(wanted))
        ranges.read_spans(self._url, (span for spans in located for span in spans), take)
        return out

    def _chunk_id(self, position: Position) -> int:
        return sum((position[axis] >> bit & 1) << i for i, (axis, bit) in enumerate(self._curve))

    def _shard_url(self, shard: int) -> str:
        return f"{self._url}/{shard:0{self._digits}x}.shard"

    def _ids_in(self, shard: int) -> NDArray[np.int64]:
        ids = np.arange(shard << self._bits, shard + 1 << self._bits)
        positions = np.zeros((len(ids), 3), np.int64)
        for i, (axis, bit) in enumerate(self._curve):
            positions[:, axis] |= (ids >> i & 1) << bit
        return np.asarray(ids[(positions < self._counts).all(axis=1)])

    def _read_index(self, shard: int) -> NDArray[np.int64]:
        """Return the byte at which each chunk of a shard begins, and where the last one ends."""
        url, ids, head = self._shard_url(shard), self._ids_in(shard), 16 * self._minishards
        numbers = ids % 2**self._bits
        firsts = np.searchsorted(numbers >> self._preshift, np.arange(self._minishards + 1))
        bounds = ranges.read_range(url, 0, head).view("<i8").reshape(-1, 2)
        total = int(bounds[0, 0])
        most = 2 * len(ids) * self._channels * self._dtype.itemsize * _CHUNK[0] ** 3
        expected = total + 24 * np.column_stack([firsts[:-1], firsts[1:]])
        if not 0 < total < most or not np.array_equal(bounds, expected):
            raise DamagedError(url, "has a damaged shard index")
        words = ranges.read_range(url, head + total, head + total + 24 * len(ids)).view("<i8")
        tables = [table.reshape(3, -1) for table in np.split(words, 3 * firsts[1:-1])]
        lengths = np.concatenate([table[2] for table in tables])
        offsets = np.zeros_like(lengths)
        leading = firsts[:-1][np.diff(firsts) > 0]
        offsets[leading] = (np.cumsum(lengths) - lengths)[leading]
        if not (
            np.array_equal(np.concatenate([np.cumsum(table[0]) for table in tables]), ids)
            and np.array_equal(np.concatenate([table[1] for table in tables]), offsets)
            and ((lengths > 0) & (lengths <= total)).all()
            and lengths.sum() == total
        ):
            raise DamagedError(url, "has a damaged minishard index")
        steps = np.zeros(2**self._bits + 1, np.int64)
        steps[numbers + 1] = lengths
        return np.asarray(head + np.cumsum(steps))

    def _decode(self, span: Span, stored: Octets) -> Voxels:
        position = span.overlap.position
        shape = (Box.of(_CHUNK, np.multiply(position, _CHUNK).tolist()) & Box.of(self._shape)).shape
        size = self._channels * self._dtype.itemsize * _CHUNK[0] ** 3
        try:
            data = isal_zlib.decompress(stored.data, _GZIP_WINDOW, size + 1)
            return np.frombuffer(data, self._dtype).reshape(self._channels, *shape)
        except (isal_zlib.error, ValueError):  # type: ignore[misc]  # its stub says instance
            raise DamagedError(span.url, f"has a damaged chunk at {position}") from None
