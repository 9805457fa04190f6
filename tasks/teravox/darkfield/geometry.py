"""The volume and the detector, measured in voxels. A binned pixel is one voxel wide."""

import math

import numpy as np
from numpy.typing import NDArray

from teravox.frozen import Frozen


class Geometry(Frozen):
    shape: tuple[int, int, int]
    """Of the volume: z, y, x."""
    detector: tuple[int, int]
    """Rows and columns."""
    centre_px: tuple[float, float]
    """The row and column that look through the middle of the volume."""
    voxel_size_um: float
    source_distance_voxels: float | None = None
    """From the middle of the volume; absent for a parallel beam."""

    @property
    def divergence(self) -> float:
        """How much a ray tilts, in radians, for each voxel that it passes from the middle."""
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

    def pixel_offsets(self) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """Of each row, and of each column, from the central ray."""
        rows, columns = (np.arange(size, dtype=np.float64) for size in self.detector)
        return rows - self.centre_px[0], columns - self.centre_px[1]
