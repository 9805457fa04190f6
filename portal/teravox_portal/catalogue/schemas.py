"""What the catalogue's routes take and give."""

from typing import Literal

from pydantic import Field

from teravox.slides.records import CellReport
from teravox_portal.web.schemas import Input, LongText, Name, Output, ShortText, Versioned


class DatasetFacts(Input):
    """What is left out stays as it is."""

    name: Name | None = None
    species: ShortText | None = None
    stain: ShortText | None = None
    plane: ShortText | None = None
    credit: LongText | None = None
    description: LongText | None = None


class DatasetEdit(DatasetFacts, Versioned):
    """New facts for a dataset."""


class DatasetOut(Output):
    id: int
    name: str
    species: str
    stain: str
    plane: str
    credit: str
    description: str
    version: int


class DatasetListed(DatasetOut):
    slide_count: int
    volume_count: int
    tract_count: int
    cover: str | None


class VolumeOut(Output):
    id: int
    name: str
    kind: Literal["volume", "tracts"]
    in_atlas_space: bool
    source: str = Field(description="The address of its precomputed folder.")
    page: str = Field(description="Opens it in Neuroglancer.")


class SlideOut(Output):
    id: int
    dataset_id: int
    name: str
    position: int
    width_px: int
    height_px: int
    tile_px: int
    rounding: Literal["up", "down"]
    pixel_size_um: float | None
    tiles: str = Field(description="The address of its Zoomify folder.")
    thumbnail: str
    cells: CellReport | None
    cells_folder: str | None = Field(description="The address of the cell tables and overlays.")
