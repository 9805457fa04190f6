"""One level of a work volume: uncompressed, sharded Zarr 3, read and written with few copies.

Chunks have one length and lie in order, so a row of them is a single range that needs no index.
tensorstore reads these files too, but copies a whole shard in memory to write one.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import google_crc32c
import numpy as np

from teravox import storage, urls
from teravox.boxes import Box, Grid
from teravox.parallel import in_threads
from teravox.volumes.planned import Shape
from teravox.volumes.pyramid import Voxels, binned_box, binned_shape, split_box, unbinned_box

_CONCURRENT_REQUESTS = 8


@dataclass(frozen=True)
class RawShards:
    url: str
    shape: Shape
    dtype: np.dtype[Any]
    shard: Shape
    chunk: Shape

    def _shard_of(self, box: Box) -> tuple[str, Box]:
        position = binned_box(box, self.shard)
        whole = unbinned_box(position, self.shard) & Box.of(self.shape)
        return f"{self.url}/c/{'/'.join(map(str, position.start))}", whole

    def write(self, box: Box, voxels: Voxels) -> None:
        for part in split_box(box, self.shard):
            url, whole = self._shard_of(part)
            if part != whole:
                raise ValueError(f"{self.url}: {box} does not cover whole shards of {self.shard}")
            self._write_shard(url, voxels[part.within(box)])

    @property
    def _chunk_bytes(self) -> int:
        return math.prod(self.chunk) * self.dtype.itemsize

    @property
    def _index_bytes(self) -> int:
        """An offset and a length for each chunk, then a checksum, at the start of every shard."""
        return 16 * math.prod(binned_shape(self.shard, self.chunk)) + 4

    def _write_shard(self, url: str, voxels: Voxels) -> None:
        chunks = Grid(voxels.shape, self.chunk)
        index = np.full((*binned_shape(self.shard, self.chunk), 2), 2**64 - 1, "<u8")  # absent
        present = index[Box.of(chunks.counts).slices]
        numbers = np.arange(len(chunks)).reshape(chunks.counts)
        present[..., 0] = self._index_bytes + numbers * self._chunk_bytes
        present[..., 1] = self._chunk_bytes
        buffer = np.empty(self.chunk, self.dtype)
        with storage.writing(url) as file:
            file.write(index.data)
            file.write(google_crc32c.value(index.tobytes()).to_bytes(4, "little"))
            for part in chunks:
                if part.shape != self.chunk:
                    buffer[...] = 0
                buffer[Box.of(part.shape).slices] = voxels[part.slices]
                file.write(buffer.data)

    def read_into(self, out: Voxels, box: Box, parts: Iterable[Box]) -> None:
        """Fill the given parts of an array that covers `box`."""
        if box & Box.of(self.shape) != box:
            raise ValueError(f"{self.url}: {box} is not within its {self.shape} voxels")
        rows = [row for part in parts for row in split_box(part, (*self.chunk[:2], self.shard[2]))]
        threads = None if urls.is_local(self.url) else _CONCURRENT_REQUESTS
        for _ in in_threads(lambda row: self._read_row(row, out[row.within(box)]), rows, threads):
            pass

    def _read_row(self, row: Box, out: Voxels) -> None:
        url, whole = self._shard_of(row)
        chunks = binned_box(row, self.chunk)
        position = np.subtract(chunks.start, binned_box(whole, self.chunk).start)
        first = int(np.ravel_multi_index(tuple(position), binned_shape(whole.shape, self.chunk)))
        start = self._index_bytes + first * self._chunk_bytes
        length = chunks.size * self._chunk_bytes
        data = storage.read(url, start, start + length)
        if len(data) != length:
            raise OSError(f"{url} is cut off. Delete the output's work/ folder and run again.")
        stored = np.frombuffer(data, self.dtype).reshape(-1, *self.chunk)
        span, width = row.within(unbinned_box(chunks, self.chunk)), self.chunk[2]
        for number, chunk in enumerate(stored[:, span[0], span[1]]):
            left = number * width - span[2].start
            out[..., max(left, 0) : left + width] = chunk[..., max(-left, 0) : out.shape[2] - left]
