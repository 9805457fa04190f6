"""Uncompressed Zarr 3 shards, moved with as few copies as can be."""

from collections.abc import Sequence

import google_crc32c
import numpy as np
import tensorstore as ts

from teravox import storage
from teravox.boxes import Box, Grid
from teravox.storage.arrays import Array
from teravox.storage.store import traffic
from teravox.volumes.planned import Shape
from teravox.volumes.pyramid import Voxels, binned_box, binned_shape


def write_shard(array: Array, chunk: Shape, box: Box, voxels: Voxels) -> None:
    """Chunk by chunk through the cache. tensorstore, which copies the shard twice, is 3× slower."""
    place = binned_box(box, array.shard).start
    if box != Box.of(array.shard, np.multiply(place, array.shard).tolist()) & Box.of(array.shape):
        raise ValueError(f"{array.url}: {box} does not cover whole shards of {array.shard}")
    # An offset and a length for each chunk; all ones where it lies beyond the array.
    index = np.full((*binned_shape(array.shard, chunk), 2), 2**64 - 1, "<u8")
    held = np.empty(chunk, array.dtype.newbyteorder("<"))
    with storage.writing(f"{array.url}/c/{'/'.join(map(str, place))}") as file:
        file.seek(index.nbytes + 4)  # the index and its checksum come first
        for part in Grid(box.shape, chunk):
            if part.shape != chunk:
                held[...] = 0
            held[Box.of(part.shape).slices] = voxels[part.slices]
            index[binned_box(part, chunk).start] = file.tell(), file.write(held.data)
        file.seek(0)
        file.write(index.data)
        file.write(google_crc32c.value(index.tobytes()).to_bytes(4, "little"))


def read_parts(array: Array, parts: Sequence[tuple[Box, Voxels]]) -> None:
    """Straight into the caller's memory, several requests at a time but not all at once."""
    for first in range(0, len(parts), 16):
        copies = [
            ts.array(out, copy=False, write=True).write(array.store[box.slices].translate_to[0])
            for box, out in parts[first : first + 16]
        ]
        # Every copy must have ended before its memory may be given up.
        errors = [error for copy in copies if (error := copy.exception())]
        if errors:
            raise OSError(f"{array.url}: {str(errors[0]).partition(' [')[0]}")
    traffic.count(read_bytes=sum(out.nbytes for _, out in parts))
