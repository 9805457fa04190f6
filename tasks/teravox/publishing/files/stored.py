"""Work volumes as the source of shards."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from teravox.boxes import Box
from teravox.parallel import read_ahead
from teravox.publishing.files.shards import ArraySource, ChunkReader
from teravox.volumes.files import WorkVolume

BLOCK_SIDE = 256


@dataclass(frozen=True)
class WorkVolumeSource:
    channels: Sequence[WorkVolume]
    factor: int = 1
    block_side: int = BLOCK_SIDE

    def blocks(self, boxes: Sequence[Box]) -> Iterator[ChunkReader]:
        return read_ahead(self._load, boxes)

    def _load(self, box: Box) -> ChunkReader:
        voxels = np.empty((len(self.channels), *box.shape), self.channels[0].dtype)
        for out, volume in zip(voxels, self.channels, strict=True):
            volume.read_into(out, box, (self.factor,) * 3, [box])
        return ArraySource(voxels, box).chunk


def source_peak_bytes(voxels: int, voxel_bytes: int) -> int:
    """Estimate the memory of the blocks that are in use, queued and being read."""
    return int(4.5 * min(voxels, BLOCK_SIDE**3) * voxel_bytes)
