"""Further formats of a published volume: OME-Zarr, and a stack of TIFF slices."""

import math
from typing import Any

import numpy as np

from teravox import rates, storage
from teravox.boxes import Grid
from teravox.publishing.files import Precomputed
from teravox.publishing.sharding import CHUNK, Pyramid
from teravox.stage import STAGED, Estimate, Stage
from teravox.storage.arrays import create_array, open_array
from teravox.summary import Link, Summary
from teravox.volumes import VoxelGrid
from teravox.volumes.files.writers import Heading, write_volume

_READING_CHUNKS = 3 * 64
"""The memory for reading a strip, in chunks: compressed, decompressed and in place."""


class Export(Stage):
    path: str
    """Of the precomputed volume."""
    made_by: str
    """The folder of the stage that completes that volume, so that a new one is exported anew."""
    expected: Pyramid
    side: int
    """What a task covers: the side of a shard, or a number of slices."""

    def _source(self) -> Precomputed:
        staged = f"{self.made_by}/{STAGED}-public/{self.path}/info"
        info = staged if storage.exists(staged) else self.live(f"{self.path}/info")
        return Precomputed(self.live(self.path), storage.read_json(info))

    def _estimate(self, tasks: int, voxels: int, in_memory: int, rereads: float = 1) -> Estimate:
        size = self.expected.voxel_bytes
        seconds = rereads * rates.UNPACK_BYTE + rates.EXPORT_BYTE
        return Estimate(
            tasks=tasks,
            memory_bytes=(in_memory + _READING_CHUNKS * CHUNK**3) * size,
            cpu_seconds=voxels * size * seconds,
            read_bytes=int(voxels * size * rereads),
            written_bytes=voxels * size,
            reads=int(voxels * rereads) // CHUNK**3,
            writes=tasks,
        )


class OmeZarr(Export):
    """OME-NGFF 0.5, with the levels of the precomputed volume."""

    kind = "publishing.ome_zarr"
    title_format = "OME-Zarr of {path}"

    @property
    def publishes(self) -> tuple[str, ...]:
        return (f"{self.path}.ome.zarr",)

    @property
    def in_place(self) -> str:
        return r"\d+/(zarr\.json|c(/\d+){3})"

    def _shards(self, shape: tuple[int, ...]) -> Grid:
        return Grid(shape, tuple(min(self.side, -(-count // CHUNK) * CHUNK) for count in shape))

    def estimate(self) -> Estimate:
        levels = [self._shards(scale.shape) for scale in self.expected.scales()]
        voxels = sum(math.prod(level.shape) for level in levels)
        return self._estimate(sum(map(len, levels)), voxels, 3 * math.prod(levels[0].block))

    def begin(self) -> int:
        source = self._source()
        for level, grid in enumerate(source.grids):
            shard, draft = self._shards(grid.shape).block, f"{self.folder}/{level}"
            create_array(draft, grid.shape, source.dtype, shard, (CHUNK,) * 3, compress=True)
            metadata = storage.read_json(f"{draft}/zarr.json") | {"dimension_names": [*"zyx"]}
            storage.write_json(self.live(f"{self.publishes[0]}/{level}/zarr.json"), metadata)
        return sum(len(self._shards(grid.shape)) for grid in source.grids)

    def run(self, index: int) -> None:
        source = self._source()
        for level, grid in enumerate(source.grids):
            if index < len(shards := self._shards(grid.shape)):
                array = open_array(self.live(f"{self.publishes[0]}/{level}"))
                array.write(shards[index], source.read(shards[index], level))
                return
            index -= len(shards)

    def finish(self) -> Summary:
        multiscale = {
            "name": self.path,
            "axes": [{"name": name, "type": "space", "unit": "micrometer"} for name in "zyx"],
            "datasets": [_dataset(level, grid) for level, grid in enumerate(self._source().grids)],
        }
        ome = {"version": "0.5", "multiscales": [multiscale]}
        group = {"zarr_format": 3, "node_type": "group", "attributes": {"ome": ome}}
        name = self.publishes[0]
        storage.write_json(self.public(f"{name}/zarr.json"), group)
        return Summary(
            result={self.path: {"ome_zarr": f"public/{name}"}},
            links=(Link(name=name, url=f"{{public}}/{name}"),),
        )


def _dataset(level: int, grid: VoxelGrid) -> dict[str, Any]:
    """Describe a level. OME-Zarr places voxel centres, and all our layers share an outer corner."""
    sizes = grid.voxel_size_um[::-1]
    steps = [
        {"type": "scale", "scale": sizes},
        {"type": "translation", "translation": [size / 2 for size in sizes]},
    ]
    return {"path": str(level), "coordinateTransformations": steps}


class TiffStack(Export):
    """One file for each z."""

    kind = "publishing.tiff_stack"
    title_format = "TIFF stack of {path}"

    @property
    def publishes(self) -> tuple[str, ...]:
        return (f"{self.path}_tiff",)

    @property
    def in_place(self) -> str:
        return r"slice_\d+\.tif"

    def _slabs(self, grid: VoxelGrid) -> Grid:
        return Grid(grid.shape, (self.side, *grid.shape[1:]))

    def estimate(self) -> Estimate:
        grid = self.expected.grid
        slabs = self._slabs(grid)
        rereads = min(CHUNK, grid.shape[0]) / min(self.side, grid.shape[0])
        loaded = slabs[0].size + math.prod(grid.shape[1:])
        estimate = self._estimate(len(slabs), grid.voxels, loaded, rereads)
        return estimate.model_copy(update={"writes": grid.shape[0]})

    def begin(self) -> int:
        return len(self._slabs(self._source().grids[0]))

    def run(self, index: int) -> None:
        source = self._source()
        grid = source.grids[0]
        box = self._slabs(grid)[index]
        slice_grid = grid.model_copy(update={"shape": (1, *grid.shape[1:])})
        digits = max(5, len(str(grid.shape[0])))
        for z, plane in enumerate(source.read(box), box.start[0]):
            url = self.live(f"{self.publishes[0]}/slice_{z:0{digits}}.tif")
            heading = Heading(slice_grid, source.dtype, (0, 0, z * grid.voxel_size_um[2] / 1000))
            write_volume(url, heading, [plane[np.newaxis]])

    def finish(self) -> Summary:
        return Summary(result={self.path: {"tiff": f"public/{self.publishes[0]}"}})
