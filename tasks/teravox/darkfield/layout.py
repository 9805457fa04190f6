"""How the work of an iteration is cut into tasks, and what each holds."""

import math
from dataclasses import dataclass

from teravox.boxes import Box, Grid
from teravox.darkfield.geometry import Geometry
from teravox.frozen import Frozen

CHANNELS = {"scattering": 15, "absorption": 1}
"""The two problems, which are solved side by side."""
BATCH = 64
"""Terms that share one pass over the volume."""
LIBRARY_BYTES = 100 * 10**6
"""dipy, and numba while it compiles."""

_VOXEL_BYTES = 4 * max(CHANNELS.values())
_COPIES = 6
"""A task holds its own piece up to four times, and a part of the other side twice."""
_SAMPLES_PER_TASK = 3e9
"""Voxels times views: some seconds of work, beside which reading the other side is cheap."""


@dataclass(frozen=True)
class Side:
    """The volume, or the images."""

    tasks: int
    piece_bytes: int
    """What a task owns of it."""
    part_bytes: int
    """What a task of the other side reads of it at once."""
    stored_bytes: int


class Layout(Frozen):
    """A task that projects owns views; one that projects back owns slices."""

    geometry: Geometry
    views: int
    views_per_task: int
    slices_per_task: int
    views_at_once: int
    slices_at_once: int

    @property
    def images_shape(self) -> tuple[int, int, int]:
        return (self.views, *self.geometry.detector)

    @property
    def shares(self) -> Grid:
        return Grid(self.images_shape, (self.views_per_task, *self.geometry.detector))

    @property
    def slabs(self) -> Grid:
        return Grid(self.geometry.shape, (self.slices_per_task, *self.geometry.shape[1:]))

    @property
    def slice_bytes(self) -> int:
        return _slice_bytes(self.geometry)

    @property
    def volume(self) -> Side:
        return Side(
            tasks=len(self.slabs),
            piece_bytes=self.slices_per_task * self.slice_bytes,
            part_bytes=self.slices_at_once * self.slice_bytes,
            stored_bytes=4 * sum(CHANNELS.values()) * self.geometry.voxels,
        )

    @property
    def images(self) -> Side:
        view_bytes = 4 * self.geometry.pixels
        return Side(
            tasks=len(self.shares),
            piece_bytes=self.views_per_task * view_bytes,
            part_bytes=self.views_at_once * view_bytes,
            stored_bytes=len(CHANNELS) * self.views * view_bytes,
        )

    def memory_bytes(self, own: Side, other: Side) -> int:
        return _fixed_bytes(self.geometry) + (_COPIES - 2) * own.piece_bytes + 2 * other.part_bytes


def with_channels(box: Box, count: int, first: int = 0) -> Box:
    return Box((first, *box.start), (first + count, *box.stop))


def halo_voxels(smoothing_voxels: float) -> int:
    return math.ceil(3 * smoothing_voxels)


def least_bytes(geometry: Geometry, slices: int) -> int:
    """What a task needs if it is to hold so many slices."""
    return _fixed_bytes(geometry) + _COPIES * max(
        slices * _slice_bytes(geometry), 4 * geometry.pixels
    )


def lay_out(
    geometry: Geometry, views: int, task_bytes: int, tasks: int | None, halo: int
) -> Layout:
    """`halo` is how many further slices a slab must have room for on each side."""
    tasks = tasks or max(2, math.ceil(views * geometry.voxels / _SAMPLES_PER_TASK))
    piece_bytes = (task_bytes - _fixed_bytes(geometry)) // _COPIES
    depth = geometry.shape[0]
    views_at_once = min(views, piece_bytes // (4 * geometry.pixels))
    slices = piece_bytes // _slice_bytes(geometry)
    return Layout(
        geometry=geometry,
        views=views,
        views_per_task=min(views_at_once, math.ceil(views / tasks)),
        slices_per_task=min(slices - 2 * halo, math.ceil(depth / tasks)),
        views_at_once=views_at_once,
        slices_at_once=min(slices, depth),
    )


def _slice_bytes(geometry: Geometry) -> int:
    return _VOXEL_BYTES * geometry.shape[1] * geometry.shape[2]


def _fixed_bytes(geometry: Geometry) -> int:
    """A batch's planes, its images, and its base images, which a shear makes twice as wide."""
    plane = (max(geometry.shape) + 8) ** 2
    return LIBRARY_BYTES + 4 * BATCH * (
        (8 if geometry.divergence else 6) * plane + 2 * geometry.pixels
    )
