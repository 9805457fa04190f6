"""What the routes of labels and terms take and give."""

from typing import Annotated, Any

from pydantic import AfterValidator, Field, StringConstraints

from teravox_portal.labels.geometry import LabelGeometry
from teravox_portal.web.schemas import (
    Id,
    Input,
    LongText,
    Name,
    Output,
    ShortText,
    Versioned,
    text_limits,
)


def _web_address(url: str) -> str:
    if not url.lower().startswith(("http://", "https://")):
        raise ValueError("a link must start with http:// or https://")
    return url


class ExternalLink(Input):
    title: Name
    url: Annotated[str, text_limits(2000), AfterValidator(_web_address)]


class TermIn(Input):
    name: Name
    acronym: ShortText = ""
    parent_id: Id | None = None
    colour: Annotated[str, StringConstraints(pattern=r"^#[0-9a-fA-F]{6}$")] | None = None
    links: Annotated[list[ExternalLink], Field(max_length=50)] = []


class TermEdit(TermIn, Versioned):
    """A term's new fields."""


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
    links: list[ExternalLink]
    look_ups: list[ExternalLink] = Field(description="Searches for the term in public databases.")
    ancestors: list[TermBrief] = Field(description="From the root down to the parent.")


class LabelIn(Input):
    term: Id | Name = Field(description="A term's id, name or acronym. A new name makes a term.")
    geometry: LabelGeometry
    note: LongText = ""


class LabelEdit(LabelIn, Versioned):
    """A label's new fields."""


class LabelOut(Output):
    id: int
    slide_id: int
    term: TermBrief
    geometry: dict[str, Any]
    note: str
    version: int


class LabelHit(Output):
    """A slide that shows a term."""

    label_id: int
    slide_id: int
    slide: str
    dataset: str
    thumbnail: str
    page: str = Field(description="Opens the slide at the label.")


class LabelHits(Output):
    total: int
    spots: list[LabelHit]


class TermHit(Output):
    term: TermBrief
    labels: int
    spot: LabelHit | None


class ImportCounts(Output):
    added: int
    known: int = Field(description="Rows that the catalogue already held.")
