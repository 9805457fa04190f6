"""The `[sections]` table of the job file."""

from typing import Annotated, Literal, Self

from pydantic import Field, PositiveFloat, model_validator

from teravox.settings import Settings, Url, Urls

Plane = Literal["coronal", "sagittal", "horizontal"]
Hemisphere = Literal["both", "left", "right"]
Channel = Annotated[int, Field(ge=0, le=255)]


class SectionsSettings(Settings):
    series: Url | None = None
    """A descriptor: QuickNII, VisuAlign, WebAlign or DeepSlice."""
    images: Urls = ()
    """Globs or URLs. Sections that have an image and no anchor are anchored automatically."""
    numbers: Literal["names", "order"] | dict[str, int] = "names"
    """From `_s001` in the names, from the names' order, or by name for those that differ."""
    plane: Plane | None = None
    """Absent: that of the series' anchors, or else coronal."""
    flip: bool = False
    """The images are mirrored: a coronal image's left is the atlas's right."""
    hemisphere: Hemisphere = "both"
    """The part of the brain that the sections hold."""
    spacing_um: PositiveFloat | None = None
    """The distance from one section number to the next; absent: found from the images."""
    automatic: bool | None = None
    """False propagates the anchors as QuickNII does; absent: true where `images` is given."""
    target: str | None = None
    """The atlas in whose voxels the anchors count, in place of the one in the descriptor."""
    modalities: dict[str, Url] = Field(default_factory=dict)
    """Further templates on the atlas's axes, by name."""
    modality: str = "template"
    """The one that automatic anchoring compares the images with."""
    map_size: Literal["atlas", "image"] = "atlas"
    points: Urls = ()
    """CSV files of points on the images."""
    masks: Urls = ()
    """Images of segmented objects, one per section."""
    mask_colour: tuple[Channel, Channel, Channel] | None = None
    """Red, green and blue of the objects; absent: all that differs from the commonest value."""

    @model_validator(mode="after")
    def _names_its_sections(self) -> Self:
        if self.series is None and not self.images:
            raise ValueError('give series = "series.json", images = ["brain_s*.png"], or both')
        return self
