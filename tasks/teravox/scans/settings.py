"""The `[scan]` table of a job file."""

from typing import Annotated, Any, Literal, Self, get_args

from pydantic import (
    BeforeValidator,
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    model_validator,
)

from teravox.settings import Settings, Url, Urls
from teravox.volumes.settings import Orientation


def _listed(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


def _none_is_no_files(value: Any) -> Any:
    return [] if isinstance(value, str) and value.strip().lower() == "none" else _listed(value)


def _as_range(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value, value]


Calibrated = Literal["angle offset", "displacement", "drift", "distortion", "jitter"]
FilesOrNone = Annotated[tuple[Url, ...], BeforeValidator(_none_is_no_files)]
FrameRange = Annotated[tuple[NonNegativeInt, NonNegativeInt], BeforeValidator(_as_range)]


class DatasetSettings(Settings):
    """Paths inside HDF5 files, for layouts that are not detected."""

    frames: str | None = None
    angles: str | None = None
    image_key: str | None = None
    flats: str | None = None
    darks: str | None = None


class OutlineSettings(Settings):
    """A scan that has not been taken, or is not at hand: enough to plan it, not to run it."""

    frames: int = Field(ge=2, le=1_000_000)
    """Per tile."""
    frame_size_px: tuple[PositiveInt, PositiveInt]
    """Columns and rows of the detector."""
    rotation_deg: float = Field(360, ge=180, le=720)
    axis_offsets_mm: tuple[float, ...] = Field((0.0,), min_length=1, max_length=64)
    """One per annulus: where the axis lies, from the middle of the detector."""
    heights: int = Field(1, ge=1, le=1000)
    height_step_mm: PositiveFloat | None = None
    flats: PositiveInt = 50
    """In each of the sets before and after a tile; there are as many darks."""

    @model_validator(mode="after")
    def _heights_have_a_step(self) -> Self:
        if self.heights > 1 and self.height_step_mm is None:
            raise ValueError("several heights need height_step_mm")
        return self


class ScanSettings(Settings):
    files: Urls = ()
    """Globs or URLs of files or tile folders."""
    layout: Url | None = None
    """A file that describes a beamline which is not known."""
    outline: OutlineSettings | None = None

    pixel_size_um: PositiveFloat | None = None
    energy_kev: PositiveFloat | None = None
    distance_mm: Annotated[tuple[NonNegativeFloat, ...], BeforeValidator(_listed)] = ()
    """From sample to detector. With several, the tiles are listed distance by distance."""
    source_distance_mm: Annotated[tuple[PositiveFloat, ...], BeforeValidator(_listed)] = ()
    """From source to sample, which makes the beam a cone: one value, or one per distance."""
    centre_px: float | None = None
    tilt_deg: float | None = Field(None, ge=-5, le=5)
    """Of the axis in the plane of the detector. Absent: measured."""
    calibrate: Annotated[tuple[Calibrated, ...], BeforeValidator(_listed)] = get_args(Calibrated)
    """What is fitted to the data, besides the tiles' offsets and the tilt."""
    distortion: Url | None = None
    """Of the detector's optics: Discorpy's coefficients, or a picture of a dot grid."""
    orientation: Orientation | None = None

    flats: FilesOrNone | None = None
    """Absent: found in or beside the frames' files. Empty, typed "none": there are none."""
    darks: FilesOrNone | None = None
    flat_frames: tuple[FrameRange, ...] = ()
    """Where one series holds all kinds of frame: numbers from 0, or [first, last] pairs."""
    dark_frames: tuple[FrameRange, ...] = ()
    dark_value: NonNegativeFloat | None = None
    """The count of every pixel with no beam, in place of darks."""
    values: Literal["intensities", "line-integrals"] | None = None
    signed: bool | None = None
    """Whether signed integers can really be negative. Absent: seen from a few frames."""
    axis: Literal["vertical", "horizontal"] | None = None
    """Of rotation, in the stored frames."""
    angles: Urls = ()
    """A list of angles as text or in an HDF5 file: one for all tiles, or one for each."""
    angle_range_deg: tuple[float, float] | None = None
    """Of the first and the last frame, with even steps between them."""
    angle_unit: Literal["degrees", "radians"] | None = None
    rotation_sense: Literal["normal", "reversed"] = "normal"
    row_order: Literal["top-first", "bottom-first"] | None = None
    positions: Url | None = None
    """A table of the tiles' motor positions."""
    rise_mm_per_turn: float | None = None
    """Of a helical scan. Absent: from the vertical motor, if the files record it frame by frame."""
    shifts: Urls = ()
    """How far right and down each projection has moved: a table for all tiles, or one for each."""
    saturation: PositiveFloat | None = None
    """The count at which the camera saturates."""
    exclude_frames: tuple[FrameRange, ...] = ()
    """Projections counted from 0 in every tile: numbers, or [first, last] pairs."""
    datasets: DatasetSettings = DatasetSettings()

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if bool(self.files) == (self.outline is not None):
            raise ValueError("give either files or, to plan without data, a [scan.outline] table")
        if self.outline is not None and self.pixel_size_um is None:
            raise ValueError("an outline needs pixel_size_um")
        if self.angles and self.angle_range_deg:
            raise ValueError("give angles or angle_range_deg, not both")
        if len(self.source_distance_mm) not in (0, 1, len(self.distance_mm)):
            raise ValueError("give one source_distance_mm, or one for each distance_mm")
        for key in ("exclude_frames", "flat_frames", "dark_frames"):
            if any(first > last for first, last in getattr(self, key)):
                raise ValueError(f"a pair in {key} is [first, last], in that order")
        if self.darks and self.dark_value is not None:
            raise ValueError("give darks or dark_value, not both")
        if self.values == "line-integrals" and (self.flats or self.darks or self.dark_value):
            raise ValueError("line integrals take no flats or darks")
        return self
