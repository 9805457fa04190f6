"""An atlas as sections use it: volumes in RAS order that all fill the box of the target."""

from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from teravox.frozen import Frozen
from teravox.sections.targets import Points, Target

Labels = NDArray[np.unsignedinteger]
"""Rows of the palette."""
Grey = NDArray[np.uint8]
T = TypeVar("T", bound=np.generic)


class Region(Frozen):
    """A row of the palette. Row 0 is all that lies outside the brain."""

    id: int
    name: str
    acronym: str = ""
    colour: tuple[int, int, int]
    parent: int | None = None
    """Its id."""


@dataclass(frozen=True)
class Atlas:
    target: Target
    palette: tuple[Region, ...]
    labels: Labels | None
    templates: dict[str, Grey]

    def regions_at(self, points: Points) -> Labels:
        if self.labels is None:
            return np.zeros(points.shape[:-1], dtype=np.uint8)
        return sample(self.labels, self.target, points)


def sample(volume: NDArray[T], target: Target, points: Points) -> NDArray[T]:
    """The voxels of a (z, y, x) volume at points of the target, truncated as in QuickNII."""
    size = np.array(volume.shape[::-1])
    voxels = np.trunc(points * (size / target.size)).astype(np.int64)
    inside = ((voxels >= 0) & (voxels < size)).all(axis=-1)
    voxels[~inside] = 0
    found = volume[voxels[..., 2], voxels[..., 1], voxels[..., 0]]
    return np.where(inside, found, 0).astype(volume.dtype)
