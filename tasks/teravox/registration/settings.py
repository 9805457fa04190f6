"""The `[transform]` and `[registration]` sections of a job."""

from typing import Annotated, Literal, Self

from pydantic import Field, NonNegativeFloat, PositiveFloat, field_validator, model_validator

from teravox.atlas.settings import AtlasSettings as AtlasSettings  # Scripts import it from here.
from teravox.settings import Settings, Url
from teravox.volumes.planned import Xyz
from teravox.volumes.settings import VoxelSize

Trials = Annotated[tuple[NonNegativeFloat, ...], Field(min_length=1)]


class TransformSettings(Settings):
    elastix: Url | None = None
    """The last file of a chain of transform parameters, used in place of a registration."""
    unit_um: PositiveFloat = 1000.0
    """The length of one unit in those files."""
    voxel_size_um: VoxelSize | None = None
    """Of the warped volume. Absent: the source's finest."""
    interpolation: Literal["linear", "cubic"] = "linear"


class LandmarkSettings(Settings):
    """Corresponding points: one file for each space, or one table that holds both."""

    atlas: Url | None = None
    sample: Url | None = None
    pairs: Url | None = None
    atlas_unit_um: PositiveFloat | None = None
    sample_unit_um: PositiveFloat | None = None

    @model_validator(mode="after")
    def _has_both_spaces(self) -> Self:
        if not bool(self.atlas) == bool(self.sample) != bool(self.pairs):
            raise ValueError("give both atlas and sample, or only pairs")
        return self


class SearchSettings(Settings):
    """The values that cross-validation tries, in every combination."""

    gradient_weight: Trials = (0.0, 1.0)
    mask_weight: Trials = (0.0, 1.0)
    landmark_weight: Trials = (0.0, 1.0, 10.0)
    bending_weight: Trials = (0.1, 1.0, 10.0)
    grid_spacing_um: Annotated[tuple[PositiveFloat, ...], Field(min_length=1)] | None = None
    """Absent: the registration's spacing, and twice that."""


class RefineSettings(Settings):
    """A part of the atlas that is registered again, more finely."""

    region: str | None = None
    box_mm: tuple[Xyz, Xyz] | None = None
    voxel_size_um: PositiveFloat | None = None
    """Absent: half the registration's, if the template is that fine."""
    grid_spacing_um: PositiveFloat | None = None
    """Absent: half the registration's."""

    @model_validator(mode="after")
    def _names_one_place(self) -> Self:
        if (self.region is None) == (self.box_mm is None):
            raise ValueError('give either region = "CP" or box_mm = [[x, y, z], [x, y, z]]')
        if self.box_mm and any(low >= high for low, high in zip(*self.box_mm, strict=True)):
            raise ValueError("give box_mm as its lower corner, then its upper corner")
        return self


class RegistrationSettings(Settings):
    """Lengths are in the atlas. Weights are multiples of the default, and 0 drops the term."""

    voxel_size_um: PositiveFloat | None = None
    grid_spacing_um: PositiveFloat | None = None
    deformable: bool = True
    gradient_weight: NonNegativeFloat = 1.0
    mask_weight: NonNegativeFloat = 1.0
    landmark_weight: PositiveFloat = 1.0
    bending_weight: NonNegativeFloat = 1.0
    mask: Url | None = None
    """A volume over the sample's extent, at any resolution, that is not zero in the brain."""
    start: Url | None = None
    """A manual alignment from ITK-SNAP, with the atlas as its main image."""
    start_unit_um: PositiveFloat | None = None
    landmarks: LandmarkSettings | None = None
    search: SearchSettings | None = None
    """`search = true` tries the default values."""
    refine: tuple[RefineSettings, ...] = ()

    @field_validator("search", mode="before")
    @classmethod
    def _switch_to_table(cls, search: object) -> object:
        return ({} if search else None) if isinstance(search, bool) else search

    @model_validator(mode="after")
    def _can_be_searched(self) -> Self:
        if self.search and not self.landmarks:
            raise ValueError("search judges by landmarks, so give [registration.landmarks] too")
        return self
