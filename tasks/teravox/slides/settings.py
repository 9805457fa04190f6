"""The `[slides]` table of the job file."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, PositiveFloat, model_validator

from teravox.settings import Settings, Url


class CellsSettings(Settings):
    """`[slides.cells]`: granulometry and cell density. An empty table asks for the defaults."""

    diameter_um: tuple[PositiveFloat, PositiveFloat] = (4.0, 30.0)
    """The smallest and the largest body that counts as a cell."""
    appearance: Literal["auto", "dark", "bright"] = "auto"
    """Of cells against their background: dark in Nissl, bright in fluorescence."""
    min_contrast: float = Field(default=0.1, gt=0, lt=1)
    """How far a cell must stand out from the background, as a share of black to white."""
    bin_um: PositiveFloat = 100.0
    """The side of one square of the density map."""

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        smallest, largest = self.diameter_um
        if not smallest < largest <= 20 * smallest:
            raise ValueError(
                "diameter_um is [smallest, largest], with the largest at most 20 times the smallest"
            )
        return self


def _listed(files: Any) -> Any:
    return [files] if isinstance(files, str) else files


class SlidesSettings(Settings):
    files: Annotated[tuple[Url, ...], BeforeValidator(_listed), Field(min_length=1)]
    """Slides, Zoomify folders, or folders of either; globs are expanded in natural order."""
    pixel_size_um: PositiveFloat | None = None
    """Overrides what the files say."""
    quality: int = Field(default=85, ge=1, le=100)
    """Of the JPEG tiles."""
    deep_zoom: bool = False
    cells: CellsSettings | None = None
