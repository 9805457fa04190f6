"""The job file's `[flats]`, `[rings]`, `[phase]` and `[reconstruction]`."""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, NonNegativeInt, PositiveFloat, model_validator

from teravox.settings import Settings


def _rising(pair: tuple[float, float]) -> tuple[float, float]:
    if pair[0] >= pair[1]:
        raise ValueError(f"{pair[0]:g} is not below {pair[1]:g}. Give the lower end first")
    return pair


Span = Annotated[tuple[NonNegativeInt, NonNegativeInt], AfterValidator(_rising)]
"""The first index, and the one after the last."""


class FlatsSettings(Settings):
    mode: Literal["mean", "median", "interpolated", "pca"] = "mean"
    components: int | None = Field(default=None, ge=1, le=32)
    """Eigenflats for `pca`. Absent: those that stand above the noise."""
    exposure: PositiveFloat | Literal["air"] | None = None
    """The flats' exposure over the projections'. Absent: each view's air is put at zero.

    `air` vouches that an even edge which is darker than the flats is air too.
    """
    zingers: bool = True
    """Replace bright spots and tracks that the neighbouring frames do not show."""


class RingsSettings(Settings):
    method: Literal["detector", "mean-projection", "none"] = "detector"
    """`detector` keeps real concentric structure; `mean-projection` is the mosaic paper's."""
    sigma_px: float | None = Field(default=None, gt=0, le=1000)
    """The scale of the widest ring artefacts to remove. Absent: 16, or 50 for `mean-projection`."""
    stripes: tuple[Literal["dead", "wide", "partial"], ...] = ()
    """Further treatment of each sinogram."""


class PhaseSettings(Settings):
    method: Literal["none", "paganin", "gaussian", "ctf", "bac"] = "none"
    delta_beta: PositiveFloat | None = None
    """δ/β of the material. Absent with `ctf`: a pure phase object."""
    sigma_px: PositiveFloat | None = None
    """The width of `gaussian`."""
    alpha_low: float = Field(default=1e-3, ge=0)
    alpha_high: float = Field(default=1e-1, ge=0)
    """The regularisation of `ctf` below and above the first maximum of its transfer function."""
    alpha: PositiveFloat | None = None
    gamma: PositiveFloat | None = None
    """The regularisation and the strength of `bac`."""

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        needs = {"paganin": ("delta_beta",), "gaussian": ("sigma_px",), "bac": ("alpha", "gamma")}
        for key in needs.get(self.method, ()):
            if getattr(self, key) is None:
                raise ValueError(f'method = "{self.method}" needs phase.{key}')
        if "method" not in self.model_fields_set and (self.delta_beta or self.sigma_px):
            raise ValueError('no method is named. Add method = "paganin", or another')
        return self


class ReconstructionSettings(Settings):
    range: Annotated[tuple[float, float], AfterValidator(_rising)] | None = None
    """1/mm at grey 0 and 65535. Absent: chosen from the data."""
    algorithm: Literal["gridding", "tomopy-gridrec"] = "gridding"
    """For a parallel beam. A cone beam is always reconstructed by FDK."""
    filter: Literal["ramp", "shepp-logan", "cosine", "hann"] = "ramp"
    binning: int = Field(default=1, ge=1, le=64)
    """Detector pixels to a voxel, along each axis."""
    crop_x_px: Span | None = None
    crop_y_px: Span | None = None
    crop_z_px: Span | None = None
    """The part to keep, in voxels of the volume that the job gives with no crop."""
