"""Reading a published volume, from a folder, a bucket or a web server."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from teravox import storage
from teravox.boxes import Box
from teravox.errors import DamagedError, InputError
from teravox.formats.documents import parse_json
from teravox.storage.store import traffic
from teravox.volumes import VoxelGrid
from teravox.volumes.files.sharded import PublishedLevel, is_our_precomputed
from teravox.volumes.files.tensorstores import cause_of, open_store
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
        self._info, self._is_ours = info, is_our_precomputed(info)
        self._reader = functools.cache(self._open)

    def read(self, box: Box | None = None, level: int = 0) -> Voxels:
        """Read (z, y, x), or (channel, z, y, x) if there are several. A missing chunk raises."""
        voxels = self._reader(level)(box or Box.of(self.grids[level].shape))
        return voxels if self.channels > 1 else voxels[0]

    def _open(self, level: int) -> Callable[[Box], Voxels]:
        if self._is_ours:
            return PublishedLevel(self.url, self._info, level).read
        options = {"scale_index": level, "fill_missing_data_reads": False}
        store = open_store(self.url, "neuroglancer_precomputed", **options)
        return functools.partial(self._read_foreign, store.translate_to[0].T)

    def _read_foreign(self, store: Any, box: Box) -> Voxels:
        voxels = np.empty((self.channels, *box.shape), self.dtype)
        # In strips, since tensorstore holds every chunk of a request until it is complete.
        for strip in split_box(box, _STRIP):
            try:
                voxels[:, *strip.within(box)] = store[:, *strip.slices].read().result()
            except ValueError as error:
                raise OSError(f"{self.url}: {cause_of(error)}") from None
        traffic.count(read_bytes=voxels.nbytes)
        return voxels


def open_precomputed(url: str) -> Precomputed:
    try:
        return Precomputed(url, parse_json(storage.read(f"{url}/info"), f"{url}/info"))
    except DamagedError:
        raise
    except (FileNotFoundError, ValueError, LookupError, TypeError):
        raise InputError(
            f"{url}: no finished precomputed volume is there. Give the folder that holds `info`, "
            "such as out/public/registered."
        ) from None
