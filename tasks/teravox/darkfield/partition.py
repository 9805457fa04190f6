"""How an iteration is partitioned into tasks, and the memory that each needs."""

import math
from dataclasses import dataclass

from teravox.boxes import Box, Grid
from teravox.darkfield.geometry import ProjectionGeometry
from teravox.frozen import Frozen

CHANNELS = {"scattering": 15, "absorption": 1}
"""The two problems, which are solved side by side."""
BATCH = 64
"""Terms that share one pass over the volume."""
LIBRARY_BYTES = 100 * 10**6
"""dipy, and numba while it compiles."""

_VOXEL_BYTES = 4 * max(CHANNELS.values())
_COPIES = 6
"""A task holds its own block up to four times, and a part of the other array twice."""
_SAMPLES_PER_TASK = 3e9
"""Voxels times views: some seconds of work, beside which reading the other array is cheap."""


@dataclass(frozen=True)
class ArraySizes:
    """The sizes of the volume, or of the images."""

    tasks: int
    owned_bytes: int
    """The block that one task writes."""
    streamed_bytes: int
    """The part that a task which writes the other array reads at once."""
    stored_bytes: int


class TaskPartition(Frozen):
    """A task that projects owns views; one that backprojects owns slices."""

    geometry: ProjectionGeometry
    views: int
    views_per_task: int
    slices_per_task: int
    views_at_once: int
    slices_at_once: int

    @property
    def images_shape(self) -> tuple[int, int, int]:
        return (self.views, *self.geometry.detector)

    @property
    def view_groups(self) -> Grid:
        return Grid(self.images_shape, (self.views_per_task, *self.geometry.detector))

    @property
    def slabs(self) -> Grid:
        return Grid(self.geometry.shape, (self.slices_per_task, *self.geometry.shape[1:]))

    @property
    def slice_bytes(self) -> int:
        return _slice_bytes(self.geometry)

    @property
    def volume(self) -> ArraySizes:
        return ArraySizes(
            tasks=len(self.slabs),
            owned_bytes=self.slices_per_task * self.slice_bytes,
            streamed_bytes=self.slices_at_once * self.slice_bytes,
            stored_bytes=4 * sum(CHANNELS.values()) * self.geometry.voxels,
        )

    @property
    def images(self) -> ArraySizes:
        view_bytes = 4 * self.geometry.pixels
        return ArraySizes(
            tasks=len(self.view_groups),
            owned_bytes=self.views_per_task * view_bytes,
            streamed_bytes=self.views_at_once * view_bytes,
            stored_bytes=len(CHANNELS) * self.views * view_bytes,
        )

    def memory_bytes(self, own: ArraySizes, other: ArraySizes) -> int:
        return (
            _fixed_bytes(self.geometry) + (_COPIES - 2) * own.owned_bytes + 2 * other.streamed_bytes
        )


def with_channels(box: Box, count: int, first: int = 0) -> Box:
    return Box((first, *box.start), (first + count, *box.stop))


def halo_voxels(smoothing_voxels: float) -> int:
    return math.ceil(3 * smoothing_voxels)


def min_task_bytes(geometry: ProjectionGeometry, slices: int) -> int:
    """Return the memory that a task needs to hold so many slices."""
    block_bytes = max(slices * _slice_bytes(geometry), 4 * geometry.pixels)
    return _fixed_bytes(geometry) + _COPIES * block_bytes


def partition_tasks(
    geometry: ProjectionGeometry, views: int, task_bytes: int, tasks: int | None, halo: int
) -> TaskPartition:
    """Size the tasks to fit `task_bytes`, with room for `halo` slices on each side of a slab."""
    tasks = tasks or max(2, math.ceil(views * geometry.voxels / _SAMPLES_PER_TASK))
    owned_bytes = (task_bytes - _fixed_bytes(geometry)) // _COPIES
    depth = geometry.shape[0]
    views_at_once = min(views, owned_bytes // (4 * geometry.pixels))
    slices = owned_bytes // _slice_bytes(geometry)
    return TaskPartition(
        geometry=geometry,
        views=views,
        views_per_task=min(views_at_once, math.ceil(views / tasks)),
        slices_per_task=min(slices - 2 * halo, math.ceil(depth / tasks)),
        views_at_once=views_at_once,
        slices_at_once=min(slices, depth),
    )


def _slice_bytes(geometry: ProjectionGeometry) -> int:
    return _VOXEL_BYTES * geometry.shape[1] * geometry.shape[2]


def _fixed_bytes(geometry: ProjectionGeometry) -> int:
    """Count a batch's planes, its images, and its base images, which a shear doubles in width."""
    plane = (max(geometry.shape) + 8) ** 2
    planes = 8 if geometry.divergence else 6
    return LIBRARY_BYTES + 4 * BATCH * (planes * plane + 2 * geometry.pixels)
