"""An atlas as sections use it: volumes in RAS order that all fill the box of the target."""

from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from teravox.atlas.ontology import Region
from teravox.sections.targets import Points, TargetAtlas

Labels = NDArray[np.unsignedinteger]
"""Rows of the palette."""
Palette = tuple[Region, ...]
"""The regions in the order that maps index them. Row 0 is all that lies outside the brain."""
T = TypeVar("T", bound=np.generic)


@dataclass(frozen=True)
class Atlas:
    target: TargetAtlas
    palette: Palette
    labels: Labels | None
    templates: dict[str, NDArray[np.uint8]]

    def regions_at(self, points: Points) -> Labels:
        if self.labels is None:
            return np.zeros(points.shape[:-1], dtype=np.uint8)
        return sample(self.labels, self.target, points)


def sample(volume: NDArray[T], target: TargetAtlas, points: Points) -> NDArray[T]:
    """Sample a (z, y, x) volume at points of the target, truncating as QuickNII does."""
    size = np.array(volume.shape[::-1])
    voxels = np.trunc(points * (size / target.size)).astype(np.int64)
    inside = ((voxels >= 0) & (voxels < size)).all(axis=-1)
    voxels[~inside] = 0
    found = volume[voxels[..., 2], voxels[..., 1], voxels[..., 0]]
    return np.where(inside, found, 0).astype(volume.dtype)
