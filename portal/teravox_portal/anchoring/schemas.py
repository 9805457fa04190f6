"""What the routes of serial sections take and give."""

from pydantic import BaseModel, Field

from teravox.sections.records import Cutting
from teravox.sections.series import Anchoring, Marker
from teravox.sections.settings import Plane
from teravox.sections.targets import TargetAtlas
from teravox_portal.anchoring.models import SeriesRow
from teravox_portal.anchoring.stored_series import propagated_rows, target_of
from teravox_portal.web import links

MAX_MARKERS = 2000


class SectionOut(BaseModel):
    id: int
    version: int
    number: int
    name: str
    size: tuple[int, int] | None
    """In the pixels that markers count in."""
    status: str
    """`verified`, `automatic` or `propagated`."""
    confidence: float | None
    anchoring: Anchoring
    markers: tuple[Marker, ...]
    slide_id: int | None
    image: str | None
    thumbnail: str | None


class SeriesListed(BaseModel):
    id: int
    dataset_id: int
    name: str
    plane: Plane
    target: TargetAtlas
    section_count: int
    verified_count: int


class SeriesOut(SeriesListed):
    sections: list[SectionOut]


class SectionEdit(BaseModel):
    version: int
    number: int = Field(gt=-(10**9), lt=10**9)
    anchor: Anchoring | None
    """None clears it."""
    markers: tuple[Marker, ...] = Field(default=(), max_length=MAX_MARKERS)


class SeriesIn(BaseModel):
    dataset_id: int
    atlas_of: int
    """A series whose atlas the new one shares."""
    plane: Plane = "coronal"


class VolumeLink(BaseModel):
    id: int
    name: str
    link: str
    """Neuroglancer, at the point and in the section's plane."""


class NearSection(BaseModel):
    series_id: int
    series: str
    name: str
    status: str
    distance_um: float
    link: str
    """The slide at that point, or else the section on the anchoring page."""


class AtlasPoint(BaseModel):
    voxel: tuple[float, float, float]
    physical: dict[str, float]
    volumes: list[VolumeLink]
    nearest: list[NearSection]


def series_listed(row: SeriesRow) -> SeriesListed:
    return SeriesListed(
        id=row.id,
        dataset_id=row.dataset_id,
        name=row.dataset.name,
        plane=Cutting.model_validate(row.cutting).plane,
        target=target_of(row),
        section_count=len(row.sections),
        verified_count=sum(one.fields["anchor"] is not None for one in row.sections),
    )


def series_out(row: SeriesRow) -> SeriesOut:
    sections = []
    for one, section in propagated_rows(row):
        image = f"/api/sections/{one.id}/image" if one.preview or one.slide else None
        small = links.thumbnail_url(one.slide) if one.slide else image and f"{image}?small=true"
        sections.append(
            SectionOut(
                id=one.id,
                version=one.version,
                number=section.number,
                name=section.stem,
                size=section.size,
                status=section.status,
                confidence=section.confidence,
                anchoring=section.known_anchoring,
                markers=section.markers,
                slide_id=one.slide_id,
                image=image,
                thumbnail=small,
            )
        )
    return SeriesOut(**dict(series_listed(row)), sections=sections)
