"""What `public/sections/atlas/atlas.json` says, for the portal and its pages."""

from dataclasses import asdict
from typing import Annotated, Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from pydantic import BeforeValidator, Field, PlainSerializer

from teravox.atlas.ontology import Region
from teravox.frozen import Frozen, Versioned
from teravox.sections.settings import Hemisphere, Plane
from teravox.sections.targets import Points, TargetAtlas
from teravox.volumes.orientation import axes_of

FOLDER = "sections"
ATLAS_RECORD = "atlas.json"


def _renamed(fields: Any, old: str, new: str) -> Any:
    return {new if key == old else key: value for key, value in fields.items()}


StoredRegion = Annotated[
    Region,
    BeforeValidator(lambda row: _renamed(row, "colour", "rgb") if isinstance(row, dict) else row),
    PlainSerializer(lambda region: _renamed(asdict(region), "rgb", "colour")),
]
"""A region as the file and the anchoring page have it, with its `rgb` called `colour`."""


class StoredVolume(Frozen):
    """One gzip stream of little-endian voxels in RAS order, x fastest, which a browser can hold."""

    name: str
    file: Annotated[str, Field(pattern=r"^[a-z0-9-]+\.bin$")]
    size: tuple[int, int, int]
    dtype: Literal["uint8", "uint16"]


class AtlasRecord(Versioned):
    target: TargetAtlas
    orientation: str
    """Of the job's atlas files, and so of the volumes that are registered to them."""
    labels: StoredVolume | None
    templates: tuple[StoredVolume, ...]
    palette: tuple[StoredRegion, ...]

    @property
    def volumes(self) -> tuple[StoredVolume, ...]:
        return (self.labels, *self.templates) if self.labels else self.templates


class Cutting(Frozen):
    """What the user knows about how a series was cut."""

    plane: Plane = "coronal"
    flip: bool = False
    hemisphere: Hemisphere = "both"
    spacing_um: float | None = None


def along_axes_um(voxels: ArrayLike, target: TargetAtlas, orientation: str) -> Points:
    """Convert voxels of the target to µm from the outer corner of a volume in `orientation`."""
    axes = axes_of(orientation)
    centred = np.asarray(voxels, dtype=np.float64) * target.voxel_size_um - target.extent_um / 2
    return centred @ axes + target.extent_um @ np.abs(axes) / 2
