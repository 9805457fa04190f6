"""The `[darkfield]` section of a job file."""

from typing import Self

from pydantic import Field, PositiveFloat, PositiveInt, model_validator

from teravox.settings import Settings, Url, Urls


class TractsSettings(Settings):
    """`[darkfield.tracts]`: where tracts start and stop."""

    threshold: float = Field(0.3, gt=0)
    """Tracts stay where a peak has this share of the typical fibre's strength."""
    max_angle_deg: float = Field(30, gt=0, lt=90)
    min_length_voxels: float = Field(8, ge=0)
    seeds: int = Field(20_000, ge=1, le=1_000_000)
    """At most; there is never more than one in a voxel."""


class DarkfieldSettings(Settings):
    """Phase steps from one HDF5 `file`, or from TIFF `steps` and `reference` with `poses`."""

    file: Url | None = None
    steps: Urls = ()
    reference: Urls = ()
    poses: Url | None = None

    pixel_size_um: PositiveFloat
    """On the detector, before binning."""
    source_to_sample_mm: PositiveFloat | None = None
    sample_to_detector_mm: float | None = Field(None, ge=0)
    binning: PositiveInt = 1
    min_visibility: float = Field(0.05, ge=0, lt=1)

    size: tuple[PositiveInt, PositiveInt, PositiveInt] | None = None
    """Voxels along x, y and z; absent: a cube as wide as the binned detector."""
    iterations: int = Field(20, ge=1, le=200)
    regularisation: float = Field(0, ge=0)
    """Tikhonov's weight, as a share of the operator's largest singular value."""
    smoothing_voxels: float = Field(0.7, ge=0, le=8)
    """The sigma of a Gaussian over the coefficients, before peaks are sought."""
    tasks: int | None = Field(None, ge=1, le=10_000)
    """Into how many each half of an iteration is cut; absent: a few seconds of work each."""
    tracts: TractsSettings = TractsSettings()

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        series = {"steps": self.steps, "reference": self.reference, "poses": self.poses}
        given = [key for key, value in series.items() if value]
        if self.file and given:
            raise ValueError(f"file and {given[0]} are both given. Keep one kind of input")
        if not self.file and len(given) < len(series):
            raise ValueError("give file (HDF5), or all of steps, reference (TIFF) and poses")
        if (self.source_to_sample_mm is None) != (self.sample_to_detector_mm is None):
            raise ValueError("a cone beam needs both source_to_sample_mm and sample_to_detector_mm")
        return self
