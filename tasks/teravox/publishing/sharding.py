"""Neuroglancer's sharded precomputed format: which chunks share a file, and that file's bytes.

Chunks are numbered along a Morton curve and the hash is the identity, so a shard is a box. See
https://github.com/google/neuroglancer/blob/master/src/datasource/precomputed/sharded.md
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from teravox.boxes import Grid
from teravox.frozen import Frozen
from teravox.volumes import VoxelGrid
from teravox.volumes.planned import Shape
from teravox.volumes.pyramid import binned_shape

CHUNK = 64
_MIN_BITS, _MAX_BITS = 6, 13
_MINISHARD_CHUNK_BITS = 9
"""A viewer fetches the index of 512 chunks, 12 kB, at once."""


class ShardedScale:
    """One level of a pyramid, in shards of up to 2 ** `bits` chunks.

    Bits go to x, y and z in turn, so 3 bits fewer halve a shard along every axis.
    """

    def __init__(self, base: VoxelGrid, level: int, bits: int, tag: str = "") -> None:
        self.level, self._tag = level, tag
        self.shape = binned_shape(base.shape, (2**level,) * 3)
        self.resolution_nm = [_rounded_nm(size * 1000) * 2**level for size in base.voxel_size_um]
        chunks = binned_shape(self.shape, (CHUNK,) * 3)
        needed = [(count - 1).bit_length() for count in chunks]
        # The axis and the bit of a chunk's position that each bit of its Morton code takes.
        self._curve = [(a, bit) for bit in range(max(needed)) for a in (2, 1, 0) if bit < needed[a]]
        z, y, x = (min((max(bits, 0) + axis) // 3, needed[axis]) for axis in range(3))
        self.shard_shape: Shape = (CHUNK << z, CHUNK << y, CHUNK << x)
        self._bits = z + y + x
        self._preshift = min(self._bits, _MINISHARD_CHUNK_BITS)

    @property
    def key(self) -> str:
        return "_".join(f"{size:.10g}" for size in self.resolution_nm) + self._tag

    @property
    def shards(self) -> Grid:
        return Grid(self.shape, self.shard_shape)

    def info(self) -> dict[str, Any]:
        return {
            "key": self.key,
            "size": self.shape[::-1],
            "resolution": self.resolution_nm,
            "voxel_offset": [0, 0, 0],
            "chunk_sizes": [[CHUNK] * 3],
            "encoding": "raw",
            "sharding": {
                "@type": "neuroglancer_uint64_sharded_v1",
                "hash": "identity",
                "preshift_bits": self._preshift,
                "minishard_bits": self._bits - self._preshift,
                "shard_bits": len(self._curve) - self._bits,
                "minishard_index_encoding": "raw",
                "data_encoding": "gzip",
            },
        }

    def chunk_id(self, corner: Shape) -> int:
        """Return the compressed Morton code of the chunk that starts at a voxel."""
        return sum((corner[a] // CHUNK >> bit & 1) << i for i, (a, bit) in enumerate(self._curve))

    def shard_path(self, chunk_id: int) -> str:
        digits = -(-(len(self._curve) - self._bits) // 4)
        return f"{self.key}/{chunk_id >> self._bits:0{digits}x}.shard"

    @property
    def index_bytes(self) -> int:
        """The length of the index with which a shard begins."""
        return 16 << (self._bits - self._preshift)

    def indices(self, sizes: Mapping[int, int]) -> tuple[bytes, bytes]:
        """Build the shard index and the minishard indices from chunk lengths by rising id."""
        ids, lengths = np.array([*sizes], np.uint64), np.array([*sizes.values()], np.uint64)
        starts = np.cumsum(lengths) - lengths
        minishards = (ids % np.uint64(2**self._bits)) >> np.uint64(self._preshift)
        tables = []
        for minishard in range(2 ** (self._bits - self._preshift)):
            selected = minishards == minishard
            table = np.zeros((3, np.count_nonzero(selected)), "<u8")
            table[0], table[2] = np.diff(ids[selected], prepend=np.uint64(0)), lengths[selected]
            table[1, :1] = starts[selected][:1]
            tables.append(table.tobytes())
        ends = int(lengths.sum()) + np.cumsum([0, *map(len, tables)])
        return np.column_stack([ends[:-1], ends[1:]]).astype("<u8").tobytes(), b"".join(tables)


class Pyramid(Frozen):
    """A published volume, down to one chunk.

    A task makes one shard of level 0 and the one of level 1 that covers the same box. The levels
    above, a 56th of the voxels, are gathered into larger shards to keep the files few.
    """

    grid: VoxelGrid
    dtype: str
    channels: int = 1
    labels: bool = False
    bits: int
    """A shard of level 0 holds up to 2 ** bits chunks."""
    tag: str = ""
    """The end of each scale's key, so that the shards of two runs never share a name."""

    @classmethod
    def sized(
        cls, grid: VoxelGrid, dtype: str, channels: int, labels: bool, shard_bytes: int
    ) -> "Pyramid":
        """Choose the largest shards that leave enough tasks for a laptop or, if large, a fleet."""
        bits, voxel_bytes = _MIN_BITS, np.dtype(dtype).itemsize * channels
        while bits < _MAX_BITS and (CHUNK**3 * voxel_bytes << bits + 1) <= shard_bytes:
            if len(ShardedScale(grid, 0, bits + 1).shards) < (16 if bits < 9 else 1500):
                break
            bits += 1
        grid = VoxelGrid(shape=grid.shape, voxel_size_um=grid.voxel_size_um)
        return cls(grid=grid, dtype=dtype, channels=channels, labels=labels, bits=bits)

    @property
    def voxel_bytes(self) -> int:
        return np.dtype(self.dtype).itemsize * self.channels

    def scales(self) -> list[ShardedScale]:
        count = 1 + (-(-max(self.grid.shape) // CHUNK) - 1).bit_length()
        bits = [self.bits, self.bits - 3, *[self.bits - 1] * count]
        return [ShardedScale(self.grid, level, bits[level], self.tag) for level in range(count)]

    def info(self) -> dict[str, Any]:
        return {
            "@type": "neuroglancer_multiscale_volume",
            "type": "segmentation" if self.labels else "image",
            "data_type": self.dtype,
            "num_channels": self.channels,
            "scales": [scale.info() for scale in self.scales()],
        }


def shard_files(info: dict[str, Any]) -> dict[str, int]:
    """List the shards that an `info` of ours implies, each with the length of its index."""
    files = {}
    for entry in info.get("scales", ()):
        grid = VoxelGrid(shape=entry["size"][::-1], voxel_size_um=(1, 1, 1))
        scales = [ShardedScale(grid, 0, bits) for bits in range(_MAX_BITS + 1)]
        scale = scales[[one.info()["sharding"] for one in scales].index(entry["sharding"])]
        for box in scale.shards:
            name = scale.shard_path(scale.chunk_id(box.start)).rpartition("/")[2]
            files[f"{entry['key']}/{name}"] = scale.index_bytes
    return files


def _rounded_nm(nanometres: float) -> float:
    """Round off floating-point error, to an int where possible, as CloudVolume prefers."""
    rounded = float(f"{nanometres:.12g}")
    return int(rounded) if rounded.is_integer() else rounded
