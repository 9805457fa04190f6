"""What the planner knows of an atlas."""

from typing import Literal

import numpy as np

from teravox.frozen import Frozen
from teravox.volumes import Placement, VoxelGrid

Role = Literal["template", "annotation"]

_ALLEN_EXTENTS_UM = {"PIR": (13200, 8000, 11400), "RAS": (11400, 13200, 8000),
                     "LIP": (11400, 8000, 13200)}  # fmt: skip
"""The mouse CCFv3 as the Allen Institute, QuickNII and BrainGlobe lay it out."""


class AtlasImage(VoxelGrid):
    url: str | None = None
    """Absent for a BrainGlobe atlas, which each worker finds by name."""
    orientation: str | None = None
    """As the job states it, or as is known of this atlas."""
    header_orientation: str | None = None
    placement: Placement = Placement()

    @property
    def extent_um(self) -> tuple[float, float, float]:
        x, y, z = (n * length for n, length in zip(self.size, self.voxel_size_um, strict=True))
        return x, y, z


class PlannedAtlas(Frozen):
    """A template, an annotation or both. They share their outer corners, but not their grids."""

    name: str | None = None
    template: AtlasImage | None = None
    annotation: AtlasImage | None = None
    ontology_url: str | None = None
    fingerprint: str = ""

    @property
    def grid(self) -> AtlasImage:
        """The image whose axes and first voxel define the atlas's millimetres."""
        image = self.template or self.annotation
        assert image is not None
        return image

    @property
    def has_ontology(self) -> bool:
        return bool(self.name or self.ontology_url)


def allen_layout(grid: VoxelGrid) -> str | None:
    """The orientation in which a grid has the extent of Allen's mouse atlas, if there is one."""
    extent_um = np.multiply(grid.size, grid.voxel_size_um)
    layouts = _ALLEN_EXTENTS_UM.items()
    return next((name for name, known in layouts if np.allclose(extent_um, known, 1e-4)), None)


def allen_grid(orientation: str, voxel_size_um: float) -> AtlasImage:
    x, y, z = (round(length / voxel_size_um) for length in _ALLEN_EXTENTS_UM[orientation])
    return AtlasImage(shape=(z, y, x), voxel_size_um=(voxel_size_um,) * 3, orientation=orientation)
