"""Parts of a published volume, fetched slab by slab."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from teravox.arrays import Float64
from teravox.boxes import Box, Grid
from teravox.errors import InputError
from teravox.parallel import in_threads
from teravox.publishing.files.precomputed import Precomputed
from teravox.publishing.sharding import CHUNK
from teravox.volumes import VoxelGrid
from teravox.volumes.files.writers import Heading
from teravox.volumes.planes import Plane, plane_through
from teravox.volumes.pyramid import Voxels, split_box

_SLAB_BYTES = 2**29
_PLANE_TILE = 256


@dataclass(frozen=True)
class Cutout:
    """A header, and slabs that are fetched as they are iterated."""

    heading: Heading
    slabs: Iterator[Voxels]


@dataclass(frozen=True)
class Level:
    """One level of a volume. Positions are µm from its outer corner; bounds (low or high, xyz)."""

    volume: Precomputed
    number: int

    def __post_init__(self) -> None:
        if self.volume.channels > 1:
            raise InputError(f"{self.volume.url} has several channels. Name a volume with one.")
        if not 0 <= self.number < len(self.volume.grids):
            raise InputError(
                f"{self.volume.url} has no level {self.number}. Give one from 0, the finest, to "
                f"{len(self.volume.grids) - 1}."
            )

    @property
    def grid(self) -> VoxelGrid:
        return self.volume.grids[self.number]

    @property
    def bounds_um(self) -> Float64:
        return np.array([(0, 0, 0), self.volume.grids[0].extent_um])

    def box(self, bounds_um: Float64, only: "RegionMask | None" = None) -> Cutout:
        """Cut out every voxel that the bounds touch, zeroing those outside the mask `only`."""
        size_um = np.array(self.grid.voxel_size_um)
        low, high = (bounds_um / size_um)[:, ::-1].clip(-1, np.add(self.grid.shape, 1))
        start, stop = np.floor(low + 1e-6).astype(int), np.ceil(high - 1e-6).astype(int)
        box = Box(tuple(start.tolist()), tuple(stop.tolist())) & Box.of(self.grid.shape)
        if not box.size:
            raise InputError(
                f"The box holds no voxel of {self.volume.url}, which has "
                f"{' × '.join(map(str, self.volume.grids[0].size))}. Give the low corner first."
            )
        grid = VoxelGrid(shape=box.shape, voxel_size_um=self.grid.voxel_size_um)
        first_um = (np.array(box.start[::-1]) + 0.5) * size_um
        return Cutout(self._heading(grid, first_um), self._slabs(box, only))

    def _heading(self, grid: VoxelGrid, first_um: Float64) -> Heading:
        origin_mm = (first_um - np.divide(self.volume.grids[0].voxel_size_um, 2)) / 1000
        return Heading(grid, self.volume.dtype, tuple(origin_mm.tolist()))

    def _slabs(self, box: Box, only: "RegionMask | None") -> Iterator[Voxels]:
        plane_bytes = box.shape[1] * box.shape[2] * self.volume.dtype.itemsize
        thickness = min(CHUNK, 1 << max(0, (_SLAB_BYTES // plane_bytes).bit_length() - 1))
        for slab in split_box(box, (thickness, *box.stop[1:])):
            voxels = self.volume.read(slab, self.number)
            if only:
                for plane, inside in zip(voxels, only.planes(slab, self.grid), strict=True):
                    plane[~inside] = 0
            yield voxels

    def plane(self, point_um: Float64, normal: Sequence[float], bounds_um: Float64) -> Cutout:
        """Cut out a plane in pixels of the finest voxel side: linearly, or the nearest label."""
        inside = bounds_um.clip(*self.bounds_um)
        plane = plane_through(point_um, normal, inside, min(self.grid.voxel_size_um))
        grid = VoxelGrid(shape=(1, *plane.shape), voxel_size_um=(plane.pixel_um,) * 3)
        heading = replace(self._heading(grid, plane.first_um), axes=plane.axes)
        return Cutout(heading, self._image(plane))

    def _image(self, plane: Plane) -> Iterator[Voxels]:
        image = np.empty(plane.shape, self.volume.dtype)
        tiles = Grid(plane.shape, (_PLANE_TILE,) * 2)
        values = in_threads(lambda tile: self._interpolate(plane.points_um(tile)), tiles, threads=4)
        for tile, part in zip(tiles, values, strict=True):
            image[tile.slices] = part
        yield image[np.newaxis]

    def _interpolate(self, points_um: Float64) -> Voxels:
        values = np.zeros(points_um.shape[:-1], self.volume.dtype)
        inside = ((points_um >= 0) & (points_um < self.bounds_um[1])).all(axis=-1)
        at = (points_um[inside] / self.grid.voxel_size_um - 0.5)[:, ::-1]
        if not len(at):
            return values
        if self.volume.labels:
            values[inside] = self._gather(np.floor(at + 0.5).astype(int))
            return values
        first, corners = np.floor(at), np.array([*itertools.product((0, 1), repeat=3)])[:, None]
        weights = np.where(corners, at - first, 1 - (at - first)).prod(axis=-1)
        interpolated = (weights * self._gather(first.astype(int) + corners)).sum(axis=0)
        values[inside] = interpolated if values.dtype.kind == "f" else np.rint(interpolated)
        return values

    def _gather(self, indices: Voxels) -> Voxels:
        """Read the voxels at indices (…, zyx), fetching only the chunks that hold them."""
        flat = indices.reshape(-1, 3).clip(0, np.subtract(self.grid.shape, 1))
        chunks = Grid(self.grid.shape, (CHUNK,) * 3)
        chunk_ids = np.ravel_multi_index(tuple((flat // CHUNK).T), chunks.counts)
        voxels = np.empty(len(flat), self.volume.dtype)
        for chunk_id in np.unique(chunk_ids):
            here, chunk = chunk_ids == chunk_id, self.volume.read(chunks[chunk_id], self.number)
            voxels[here] = chunk[tuple((flat[here] % CHUNK).T)]
        return voxels.reshape(indices.shape[:-1])


@dataclass(frozen=True)
class RegionMask:
    """The voxels with given ids in an annotation that shares the volume's outer corner."""

    annotation: Precomputed
    ids: Sequence[int]

    def planes(self, box: Box, grid: VoxelGrid) -> Iterator[Voxels]:
        """Yield the mask for each slice of a box in another grid, sampled at voxel centres."""
        own = self.annotation.grids[0]
        z, y, x = (
            np.minimum((np.arange(start, stop) + 0.5) * size_um // own_um, count - 1).astype(int)
            for start, stop, size_um, own_um, count in zip(
                box.start, box.stop, grid.voxel_size_um[::-1], own.voxel_size_um[::-1], own.shape,
                strict=True,
            )
        )  # fmt: skip
        needed = Box.of((z[-1] - z[0] + 1, y[-1] - y[0] + 1, x[-1] - x[0] + 1), (z[0], y[0], x[0]))
        inside = np.isin(self.annotation.read(needed), self.ids)
        return (inside[k][np.ix_(y - y[0], x - x[0])] for k in z - z[0])
