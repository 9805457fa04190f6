"""The volume and the detector, measured in voxels. A binned pixel is one voxel wide."""

import math

from teravox.frozen import Frozen


class ProjectionGeometry(Frozen):
    shape: tuple[int, int, int]
    """Of the volume: z, y, x."""
    detector: tuple[int, int]
    """Rows and columns."""
    centre_px: tuple[float, float]
    """The row and column of the ray through the middle of the volume."""
    voxel_size_um: float
    source_distance_voxels: float | None = None
    """From the middle of the volume; absent for a parallel beam."""

    @property
    def divergence(self) -> float:
        """A ray's angle to the central ray, in radians per voxel of distance from it."""
        return 1 / self.source_distance_voxels if self.source_distance_voxels else 0.0

    @property
    def voxel_size_mm(self) -> float:
        return self.voxel_size_um / 1000

    @property
    def voxels(self) -> int:
        return math.prod(self.shape)

    @property
    def pixels(self) -> int:
        return math.prod(self.detector)
