"""What the planner knows of an atlas."""

from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from teravox.frozen import Frozen
from teravox.volumes import PhysicalPlacement, VoxelGrid
from teravox.volumes.orientation import rotation_between

Role = Literal["template", "annotation"]

UNITS_ACROSS = 80
"""The registration's unit of length is the cube root of the brain's volume over this.

It is 100 µm for a mouse. Every size and weight of the method then holds for any species.
"""

_BRAIN_SHARE = 0.42
"""The share of an atlas's box that the brain fills."""
_ALLEN_EXTENTS_UM = {"PIR": (13200, 8000, 11400), "RAS": (11400, 13200, 8000),
                     "LIP": (11400, 8000, 13200)}  # fmt: skip
"""The mouse CCFv3 as the Allen Institute, QuickNII and BrainGlobe lay it out."""


class AtlasImage(VoxelGrid):
    url: str | None = None
    """Absent for a BrainGlobe atlas, which each worker finds by name."""
    orientation: str | None = None
    """As the job states it, or as is known of this atlas."""
    header_orientation: str | None = None
    placement: PhysicalPlacement = PhysicalPlacement()

    @property
    def stated_orientation(self) -> str | None:
        """Falls back on the header's, which is good enough for a figure but not for a pose."""
        return self.orientation or self.header_orientation


class PlannedAtlas(Frozen):
    """A template, an annotation or both. They share their outer corners, but not their grids."""

    name: str | None = None
    template: AtlasImage | None = None
    annotation: AtlasImage | None = None
    ontology_url: str | None = None
    fingerprint: str = ""
    ontology_fingerprint: str = ""

    @property
    def grid(self) -> AtlasImage:
        """The image whose axes and first voxel define the atlas's millimetres."""
        image = self.template or self.annotation
        assert image is not None
        return image

    @property
    def annotation_grid(self) -> VoxelGrid:
        """The annotation's voxels along the axes of `grid`."""
        own, main = self.annotation, self.grid
        assert own is not None
        order = [0, 1, 2]
        if own.orientation and main.orientation:
            rotation = rotation_between(own.orientation, main.orientation)
            order = np.abs(rotation).argmax(axis=1).tolist()
        x, y, z = (own.size[axis] for axis in order)
        return VoxelGrid(shape=(z, y, x), voxel_size_um=[own.voxel_size_um[a] for a in order])

    @property
    def images(self) -> "PlannedAtlas":
        """A copy without the ontology, so that renaming a region reruns no registration."""
        return self.model_copy(update={"ontology_url": None, "ontology_fingerprint": ""})

    @property
    def expected_unit_um(self) -> float:
        """An estimate for before the brain's volume is known. See `UNITS_ACROSS`."""
        return float(np.cbrt(_BRAIN_SHARE * np.prod(self.grid.extent_um))) / UNITS_ACROSS

    @property
    def loading_bytes(self) -> int:
        """The memory for reading either image and making one copy of it."""
        return 8 * max(image.voxels for image in (self.template, self.annotation) if image)

    @property
    def has_ontology(self) -> bool:
        return bool(self.name or self.ontology_url)


def allen_orientation(grid: VoxelGrid) -> str | None:
    """Return the orientation in which a grid has the extent of Allen's mouse atlas, if any."""
    layouts = _ALLEN_EXTENTS_UM.items()
    return next((name for name, known in layouts if np.allclose(grid.extent_um, known, 1e-4)), None)


def allen_grid(orientation: str, voxel_size_um: float) -> AtlasImage:
    x, y, z = (round(length / voxel_size_um) for length in _ALLEN_EXTENTS_UM[orientation])
    return AtlasImage(shape=(z, y, x), voxel_size_um=(voxel_size_um,) * 3, orientation=orientation)


def format_mm(extent_um: ArrayLike) -> str:
    return " × ".join(f"{length / 1000:.3g}" for length in np.asarray(extent_um)) + " mm"
