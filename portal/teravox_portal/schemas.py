"""What the API takes and gives."""

from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, StringConstraints

from teravox.slides.records import CellReport
from teravox_portal.geometry import Geometry


def _text(most: int, least: int = 0) -> StringConstraints:
    # PostgreSQL cannot store a NUL.
    return StringConstraints(
        strip_whitespace=True, min_length=least, max_length=most, pattern=r"^[^\x00]*$"
    )


def _web_address(url: str) -> str:
    if not url.lower().startswith(("http://", "https://")):
        raise ValueError("a link must start with http:// or https://")
    return url


Name = Annotated[str, _text(300, least=1)]
Word = Annotated[str, _text(300)]
Prose = Annotated[str, _text(10_000)]
Id = Annotated[int, Field(gt=0, lt=2**31)]


class Input(BaseModel):
    model_config = ConfigDict(extra="forbid")


class Output(BaseModel):
    model_config = ConfigDict(from_attributes=True)


class Versioned(Input):
    version: int = Field(description="Of the copy that was edited. An outdated one gets 409.")


class DatasetFacts(Input):
    """What is left out stays as it is."""

    name: Name | None = None
    species: Word | None = None
    stain: Word | None = None
    plane: Word | None = None
    credit: Prose | None = None
    description: Prose | None = None


class DatasetEdit(DatasetFacts, Versioned):
    pass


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


class Link(Input):
    title: Name
    url: Annotated[str, _text(2000), AfterValidator(_web_address)]


class TermIn(Input):
    name: Name
    acronym: Word = ""
    parent_id: Id | None = None
    colour: Annotated[str, StringConstraints(pattern=r"^#[0-9a-fA-F]{6}$")] | None = None
    links: Annotated[list[Link], Field(max_length=50)] = []


class TermEdit(TermIn, Versioned):
    pass


class TermBrief(Output):
    id: int
    name: str
    acronym: str
    colour: str | None


class TermListed(TermBrief):
    children: int
    labels: int


class TermOut(TermBrief):
    parent_id: int | None
    version: int
    links: list[Link]
    look_ups: list[Link] = Field(description="Searches for the term in public databases.")
    ancestors: list[TermBrief] = Field(description="From the root down to the parent.")


class LabelIn(Input):
    term: Id | Name = Field(description="A term's id, name or acronym. A new name makes a term.")
    geometry: Geometry
    note: Prose = ""


class LabelEdit(LabelIn, Versioned):
    pass


class LabelOut(Output):
    id: int
    slide_id: int
    term: TermBrief
    geometry: dict[str, Any]
    note: str
    version: int


class Spot(Output):
    """A slide that shows a term."""

    label_id: int
    slide_id: int
    slide: str
    dataset: str
    thumbnail: str
    page: str = Field(description="Opens the slide at the label.")


class Spots(Output):
    total: int
    spots: list[Spot]


class Hit(Output):
    term: TermBrief
    labels: int
    spot: Spot | None


class Imported(Output):
    added: int
    known: int = Field(description="Rows that the catalogue already held.")
