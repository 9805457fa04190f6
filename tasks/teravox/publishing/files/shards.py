"""Writing shards block by block, so that memory does not grow with their size."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from teravox import storage
from teravox.boxes import Box
from teravox.parallel import in_threads
from teravox.publishing.encoding import encode_chunk, encode_constant
from teravox.publishing.sharding import CHUNK, Pyramid, ShardedScale
from teravox.volumes import VoxelGrid
from teravox.volumes.planned import Xyz
from teravox.volumes.pyramid import Voxels, binned_box, halve, split_box

ChunkReader = Callable[[Box], Voxels | None]
"""The voxels (channel, z, y, x) of a chunk, or `None` for zeros. Several threads may call it."""
_HALF = (2, 2, 2)


class BlockSource(Protocol):
    """The voxels to publish: a stored volume, or one that is computed on demand."""

    @property
    def block_side(self) -> int:
        """The side of the cubes to ask for: a power of two, from 128."""

    def blocks(self, boxes: Sequence[Box]) -> Iterator[ChunkReader]:
        """Yield a reader for each box, which is valid until the next one is taken."""


@dataclass(frozen=True)
class ArraySource:
    """Voxels (channel, z, y, x) in memory, as a source."""

    voxels: Voxels
    box: Box
    block_side: int = 256

    def chunk(self, box: Box) -> Voxels:
        return self.voxels[(slice(None), *box.within(self.box))]

    def blocks(self, boxes: Sequence[Box]) -> Iterator[ChunkReader]:
        return (self.chunk for _ in boxes)


def write_shards(
    url: str, pyramid: Pyramid, scales: Sequence[ShardedScale], box: Box, source: BlockSource
) -> Voxels | None:
    """Write the shard that is `box`, and those of the next levels in `scales` that cover it.

    Given more than one level, it returns the box at the level after the last.
    """
    blocks = _in_file_order(scales[0], box, source.block_side)
    next_level = _zeros(pyramid, box, 2 ** len(scales)) if len(scales) > 1 else None
    with ExitStack() as stack:
        appends = [stack.enter_context(_shard(url, scale, box, scales[0])) for scale in scales]
        for block, read_chunk in zip(blocks, source.blocks(blocks), strict=True):
            for scale, append in zip(scales, appends, strict=True):
                half = _zeros(pyramid, block, 2) if next_level else None
                for number, data in _encode_block(pyramid, scale, block, read_chunk, half):
                    append(number, data)
                if half:
                    block, read_chunk = half.box, half.chunk
            if next_level and half:
                next_level.chunk(half.box)[...] = half.voxels
    return next_level.voxels if next_level else None


def _zeros(pyramid: Pyramid, box: Box, factor: int) -> ArraySource:
    binned = binned_box(box, (factor,) * 3)
    return ArraySource(np.zeros((pyramid.channels, *binned.shape), pyramid.dtype), binned)


def _in_file_order(scale: ShardedScale, box: Box, side: int) -> list[Box]:
    return sorted(split_box(box, (side,) * 3), key=lambda cube: scale.chunk_id(cube.start))


def _encode_block(
    pyramid: Pyramid, scale: ShardedScale, block: Box, read: ChunkReader, half: ArraySource | None
) -> Iterator[tuple[int, bytes]]:
    """Compute, halve and compress each chunk while it is in the CPU's cache."""

    def encode(chunk: Box) -> tuple[int, bytes]:
        number, voxels = scale.chunk_id(chunk.start), read(chunk)
        if voxels is None:
            return number, encode_constant(b"\0", chunk.size * pyramid.voxel_bytes)
        voxels = np.ascontiguousarray(voxels)
        if half:
            for target, channel in zip(half.chunk(binned_box(chunk, _HALF)), voxels, strict=True):
                target[...] = halve(channel, _HALF, pyramid.labels)
        return number, encode_chunk(voxels)

    return in_threads(encode, _in_file_order(scale, block, CHUNK))


@contextmanager
def _shard(
    url: str, scale: ShardedScale, box: Box, finest: ShardedScale
) -> Iterator[Callable[[int, bytes], None]]:
    corner = binned_box(box, (2 ** (scale.level - finest.level),) * 3).start
    sizes: dict[int, int] = {}
    with storage.writing(f"{url}/{scale.shard_path(scale.chunk_id(corner))}") as file:

        def append(number: int, data: bytes) -> None:
            sizes[number] = file.write(data)

        file.seek(scale.index_bytes)
        yield append
        before, after = scale.indices(sizes)
        file.write(after)
        file.seek(0)
        file.write(before)


def write_precomputed(
    url: str,
    voxels: Voxels,
    voxel_size_um: Xyz,
    labels: bool = False,
    extra_info: dict[str, Any] | None = None,
    tag: str = "",
) -> None:
    """Publish an array (z, y, x) or (channel, z, y, x) with its pyramid. `info` comes last."""
    voxels = voxels.reshape(-1, *voxels.shape[-3:])
    voxels = voxels.astype(published_dtype(voxels.dtype, labels), copy=False)
    grid = VoxelGrid(shape=voxels.shape[1:], voxel_size_um=voxel_size_um)
    pyramid = Pyramid(
        grid=grid, dtype=voxels.dtype.name, channels=len(voxels), labels=labels, bits=9, tag=tag
    )
    for scale in pyramid.scales():
        if scale.level:
            voxels = np.stack([halve(channel, _HALF, labels) for channel in voxels])
        for box in scale.shards:
            write_shards(url, pyramid, [scale], box, ArraySource(voxels, Box.of(scale.shape)))
    storage.write_json(f"{url}/info", pyramid.info() | (extra_info or {}))


def published_dtype(dtype: np.dtype[Any], labels: bool) -> str:
    """Return the nearest type that Neuroglancer shows."""
    if labels and dtype.kind == "f":
        raise ValueError("labels must be integers: float32 alters large ids")
    if dtype.kind == "f":
        return "float32"
    if dtype.kind == "b" or (dtype.kind == "i" and (labels or dtype.itemsize == 8)):
        return f"uint{8 * dtype.itemsize}"
    return dtype.name
