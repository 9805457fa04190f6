"""Reading a published volume, from a folder, a bucket or a web server."""

import functools
from typing import Any

import numpy as np
import tensorstore as ts

from teravox import storage
from teravox.boxes import Box
from teravox.errors import InputError
from teravox.storage.arrays import cause_of, context, kvstore
from teravox.storage.store import traffic
from teravox.volumes import VoxelGrid
from teravox.volumes.pyramid import Voxels, split_box

_STRIP = (64, 256, 1024)


class Precomputed:
    def __init__(self, url: str, info: dict[str, Any]) -> None:
        self.url = url
        self.dtype = np.dtype(info["data_type"])
        self.channels = int(info["num_channels"])
        self.labels: bool = info["type"] == "segmentation"
        self.grids = [
            VoxelGrid(
                shape=scale["size"][::-1],
                voxel_size_um=[size_nm / 1000 for size_nm in scale["resolution"]],
            )
            for scale in info["scales"]
        ]
        """One for each level, the finest first."""
        self._store = functools.cache(self._open)

    def _open(self, level: int) -> Any:
        spec = {
            "driver": "neuroglancer_precomputed",
            "kvstore": kvstore(self.url),
            "scale_index": level,
            "fill_missing_data_reads": False,
        }
        return ts.open(spec, read=True, context=context()).result().translate_to[0].T

    def read(self, box: Box | None = None, level: int = 0) -> Voxels:
        """Read (z, y, x), or (channel, z, y, x) if there are several. A missing chunk raises."""
        box = box or Box.of(self.grids[level].shape)
        voxels = np.empty((self.channels, *box.shape), self.dtype)
        # In strips, since tensorstore holds every chunk of a request until it is complete.
        for strip in split_box(box, _STRIP):
            try:
                part = self._store(level)[(slice(None), *strip.slices)].read().result()
            except ValueError as error:
                raise OSError(f"{self.url}: {cause_of(error)}") from None
            voxels[(slice(None), *strip.within(box))] = part
        traffic.count(read_bytes=voxels.nbytes)
        return voxels if self.channels > 1 else voxels[0]


def open_precomputed(url: str) -> Precomputed:
    try:
        return Precomputed(url, storage.read_json(f"{url}/info"))
    except (FileNotFoundError, ValueError, LookupError, TypeError):
        raise InputError(
            f"{url}: no finished precomputed volume is there. Give the folder that holds `info`, "
            "such as out/public/registered."
        ) from None
