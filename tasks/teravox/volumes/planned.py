"""Voxel grids, and what the planner knows of a volume before it exists."""

import math

from teravox.frozen import Frozen

Shape = tuple[int, ...]
"""z, y, x, as arrays are indexed."""
Xyz = tuple[float, float, float]


class VoxelGrid(Frozen):
    """Voxels along a volume's own axes. Millimetres count from the centre of the first."""

    shape: tuple[int, int, int]
    """z, y, x."""
    voxel_size_um: Xyz

    @property
    def size(self) -> tuple[int, int, int]:
        """Voxels along x, y and z."""
        return self.shape[::-1]

    @property
    def voxels(self) -> int:
        return math.prod(self.shape)

    @property
    def extent_um(self) -> Xyz:
        x, y, z = (n * length for n, length in zip(self.size, self.voxel_size_um, strict=True))
        return x, y, z

    def resampled(self, voxel_size_um: Xyz) -> "VoxelGrid":
        """Return the smallest grid of another voxel size that covers this one from its outer
        corner.
        """
        # Headers hold sizes in single precision, which must not add a voxel.
        x, y, z = (
            math.ceil(count * old / new * (1 - 1e-6))
            for count, old, new in zip(self.size, self.voxel_size_um, voxel_size_um, strict=True)
        )
        return VoxelGrid(shape=(z, y, x), voxel_size_um=voxel_size_um)


class PhysicalPlacement(Frozen):
    """A volume's origin and direction cosines in ITK's physical space, as elastix uses it."""

    origin_mm: Xyz = (0.0, 0.0, 0.0)
    axes: tuple[Xyz, Xyz, Xyz] = ((1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0))
    """The unit vectors of x, y and z."""


class PlannedVolume(VoxelGrid):
    """A work volume that an earlier stage will make.

    `shape` is what is expected, and serves estimates only. Tasks take the true one from
    `teravox.volumes.files.open_volume(url)`.
    """

    url: str
    dtype: str
    orientation: str | None = None
    """As the job states it."""
    header_orientation: str | None = None
    """As the file states it, which is often wrong."""
    placement: PhysicalPlacement = PhysicalPlacement()

    @property
    def stored(self) -> "PlannedVolume":
        """A copy without orientation and placement, whose change then reruns only registration."""
        return PlannedVolume(
            url=self.url, shape=self.shape, dtype=self.dtype, voxel_size_um=self.voxel_size_um
        )
