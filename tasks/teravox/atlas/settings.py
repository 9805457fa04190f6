"""The `[atlas]` section of a job."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from teravox.settings import Settings, Url
from teravox.volumes.settings import Orientation, VoxelSize


class AtlasSettings(Settings):
    """Files, or the name of a BrainGlobe atlas. A job names only the files that it uses."""

    name: Annotated[str, Field(pattern=r"^\w[\w.+-]*$")] | None = None
    template: Url | None = None
    annotation: Url | None = None
    ontology: Url | None = None
    orientation: Orientation | None = None
    voxel_size_um: VoxelSize | None = None
    meshes: bool = False
    """Publish a surface for each region. This needs the extra `teravox[meshes]`."""

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        if self.name and (self.template or self.annotation or self.ontology):
            raise ValueError("give either name, or template, annotation and ontology, not both")
        if not (self.name or self.template or self.annotation):
            raise ValueError('give template or annotation files, or name = "allen_mouse_25um"')
        return self
