"""Work volumes: what one stage passes to the next, as binned levels of sharded Zarr 3."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from teravox import storage
from teravox.boxes import Box
from teravox.storage.arrays import Array, array_metadata
from teravox.storage.arrays.descriptions import read_versioned, version_to_write
from teravox.storage.arrays.metadata import FORMAT_VERSION, chunk_codecs
from teravox.storage.arrays.ranges import stage_path
from teravox.volumes.display import display_window
from teravox.volumes.layout import VolumeMetadata, WorkLayout
from teravox.volumes.planned import Shape, VoxelGrid
from teravox.volumes.pyramid import (
    Voxels,
    bin_by,
    binned_box,
    binned_shape,
    split_box,
    unbinned_box,
)

_STRIP = (64, 256, 512)
"""Stored voxels that are binned at a time."""


class WorkVolume:
    def __init__(self, url: str, layout: WorkLayout) -> None:
        self.url = url
        self.layout = layout
        self.grid = layout.grid
        self.dtype = np.dtype(layout.dtype)
        self._levels = {factors: self._array(factors) for factors in layout.levels()}

    def _array(self, factors: Shape) -> Array:
        """Open a level from the layout alone, which spares a request for its `zarr.json`."""
        layout, folder = self.layout, f"binned_{'_'.join(map(str, factors[::-1]))}"
        metadata = array_metadata(
            binned_shape(self.grid.shape, factors),
            self.dtype,
            *layout.shard_and_chunk(factors),
            layout.codecs or chunk_codecs(self.dtype, layout.format_version),
            layout.name and f"{layout.name}/{folder}",
        )
        return Array(f"{self.url}/{folder}", metadata)

    def write_layout(self) -> None:
        for level in self._levels.values():
            storage.write_json(f"{level.url}/zarr.json", level.metadata)
        layout = self.layout.model_dump_json(exclude_none=True)
        storage.write(f"{self.url}/layout.json", layout.encode())

    def description(self) -> VolumeMetadata:
        return storage.read_model(f"{self.url}/volume.json", VolumeMetadata)

    def write(self, box: Box, voxels: Voxels) -> None:
        """Store whole pieces, and their part of every coarser level."""
        if voxels.shape != box.shape or voxels.dtype != self.dtype:
            raise ValueError(f"{self.url}: {voxels.dtype} {voxels.shape} does not fill {box}")
        done: Shape = (1, 1, 1)
        for factors, level in self._levels.items():
            voxels, done = bin_by(voxels, binned_shape(factors, done), self.layout.labels), factors
            level.write(binned_box(box, factors), voxels)

    def read(self, box: Box | None = None, factors: Shape = (1, 1, 1)) -> Voxels:
        """Read a box of the volume binned by powers of two (z, y, x), in binned voxels."""
        box = box or Box.of(binned_shape(self.grid.shape, factors))
        out = np.empty(box.shape, self.dtype)
        self.read_into(out, box, factors, [box])
        return out

    def read_into(self, out: Voxels, box: Box, factors: Shape, parts: Iterable[Box]) -> None:
        """Fill only the given parts of an array that covers `box`."""
        stored = self._stored_level(factors)
        level, remaining = self._levels[stored], binned_shape(factors, stored)
        if stored == tuple(factors):
            level.read_into(out, box, parts)
            return
        for strip in (
            strip for part in parts for strip in split_box(part, binned_shape(_STRIP, remaining))
        ):
            source_box = unbinned_box(strip, remaining) & Box.of(level.shape)
            finer = np.empty(source_box.shape, self.dtype)
            level.read_into(finer, source_box, [source_box])
            out[strip.within(box)] = bin_by(finer, remaining, self.layout.labels)

    def parts_covering(self, bounds: NDArray[np.int64], factors: Shape) -> list[Box]:
        """Cover all bounds (n, start or stop, zyx) with boxes that read no chunk twice."""
        stored = self._stored_level(factors)
        _, chunk = self.layout.shard_and_chunk(stored)
        depth, height, _ = binned_shape(
            (max(chunk[0], 32), *chunk[1:]), binned_shape(factors, stored)
        )
        first, last = bounds[:, 0].min(axis=0), bounds[:, 1].max(axis=0)
        parts = []
        for z in range(first[0] - first[0] % depth, last[0], depth):
            slab = bounds[(bounds[:, 0, 0] < z + depth) & (bounds[:, 1, 0] > z)]
            for y in range(first[1] - first[1] % height, last[1], height):
                row = slab[(slab[:, 0, 1] < y + height) & (slab[:, 1, 1] > y)]
                if len(row):
                    start = np.maximum(row[:, 0].min(axis=0), (z, y, 0))
                    stop = np.minimum(row[:, 1].max(axis=0), (z + depth, y + height, last[2]))
                    parts.append(Box(tuple(start.tolist()), tuple(stop.tolist())))
        return parts

    def _stored_level(self, factors: Shape) -> Shape:
        """Find the coarsest stored level from which `factors` can be binned."""
        return [level for level in self._levels if all(np.less_equal(level, factors))][-1]


def create_volume(
    url: str, grid: VoxelGrid, dtype: DTypeLike, piece: Sequence[int], labels: bool = False
) -> WorkVolume:
    """Create an empty volume for tasks to write piece by piece. It is idempotent."""
    grid = VoxelGrid(shape=grid.shape, voxel_size_um=grid.voxel_size_um)
    layout = WorkLayout(grid=grid, dtype=np.dtype(dtype).name, piece=tuple(piece), labels=labels)
    version = version_to_write(f"{url}/layout.json", FORMAT_VERSION)
    encoding: dict[str, Any] = {"format_version": version}
    if version > 1:
        encoding |= {"codecs": tuple(chunk_codecs(dtype, version)), "name": stage_path(url)}
    volume = WorkVolume(url, layout.model_copy(update=encoding))
    volume.write_layout()
    return volume


def open_volume(url: str) -> WorkVolume:
    layout = read_versioned(f"{url}/layout.json", FORMAT_VERSION)
    return WorkVolume(url, WorkLayout.model_validate(layout))


def finalise_volume(url: str, value_range: tuple[float, float] | None = None) -> VolumeMetadata:
    """Write the metadata, once every piece has been written."""
    volume = open_volume(url)
    middle = Box.of((0, 0, 0), [count // 2 for count in volume.grid.shape]).grown(32)
    overview = volume.read(None, volume.layout.overview_factors())
    description = VolumeMetadata(
        grid=volume.grid,
        dtype=volume.layout.dtype,
        window=display_window(overview, volume.read(middle & Box.of(volume.grid.shape))),
        value_range=value_range,
    )
    storage.write_model(f"{url}/volume.json", description)
    return description
