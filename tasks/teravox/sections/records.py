"""What `public/sections/atlas/atlas.json` says, for the portal and its pages."""

from typing import Annotated, Literal

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field

from teravox.frozen import Frozen
from teravox.sections.atlas import Region
from teravox.sections.settings import Hemisphere, Plane
from teravox.sections.targets import Points, Target
from teravox.volumes.orientation import axes_of

FOLDER = "sections"
ATLAS_RECORD = "atlas.json"


class StoredVolume(Frozen):
    """One gzip stream of little-endian voxels in RAS order, x fastest, which a browser can hold."""

    name: str
    file: Annotated[str, Field(pattern=r"^[a-z0-9-]+\.bin$")]
    size: tuple[int, int, int]
    dtype: Literal["uint8", "uint16"]


class AtlasRecord(Frozen):
    format_version: Literal[1] = 1
    target: Target
    orientation: str
    """Of the job's atlas files, and so of the volumes that are registered to them."""
    labels: StoredVolume | None
    templates: tuple[StoredVolume, ...]
    palette: tuple[Region, ...]

    @property
    def volumes(self) -> tuple[StoredVolume, ...]:
        return (self.labels, *self.templates) if self.labels else self.templates


class Cutting(Frozen):
    """What the user knows about how a series was cut."""

    plane: Plane = "coronal"
    flip: bool = False
    hemisphere: Hemisphere = "both"
    spacing_um: float | None = None


def along_axes_um(voxels: ArrayLike, target: Target, orientation: str) -> Points:
    """Points of the target, from the outer corner of a volume that fills it in `orientation`."""
    axes = axes_of(orientation)
    centred = np.asarray(voxels, dtype=np.float64) * target.voxel_size_um - target.extent_um / 2
    return centred @ axes + target.extent_um @ np.abs(axes) / 2
