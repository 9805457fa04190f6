"""The shapes of labels: GeoJSON in pixels of the full-size slide, with y downwards."""

from collections.abc import Iterator
from statistics import fmean
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BaseModel, Field, FiniteFloat

from teravox.errors import InputError
from teravox_portal.db.models import Slide

MAX_VERTICES = 100_000

Position = tuple[FiniteFloat, FiniteFloat]


def _closed(ring: list[Position]) -> list[Position]:
    return ring if ring[0] == ring[-1] else [*ring, ring[0]]


Ring = Annotated[list[Position], Field(min_length=3), AfterValidator(_closed)]
Rings = Annotated[list[Ring], Field(min_length=1)]


class Point(BaseModel):
    type: Literal["Point"]
    coordinates: Position


class MultiPoint(BaseModel):
    type: Literal["MultiPoint"]
    coordinates: Annotated[list[Position], Field(min_length=1)]


class LineString(BaseModel):
    type: Literal["LineString"]
    coordinates: Annotated[list[Position], Field(min_length=2)]


class Polygon(BaseModel):
    type: Literal["Polygon"]
    coordinates: Rings


class MultiPolygon(BaseModel):
    type: Literal["MultiPolygon"]
    coordinates: Annotated[list[Rings], Field(min_length=1)]


LabelGeometry = Annotated[
    Point | MultiPoint | LineString | Polygon | MultiPolygon, Field(discriminator="type")
]


def vertices(coordinates: Any) -> Iterator[Position]:
    if isinstance(coordinates[0], int | float):
        yield coordinates[0], coordinates[1]
    else:
        for part in coordinates:
            yield from vertices(part)


def centroid(coordinates: Any) -> Position:
    """Return the mean of a shape's distinct vertices."""
    xs, ys = zip(*dict.fromkeys(vertices(coordinates)), strict=True)
    return fmean(xs), fmean(ys)


def validate_geometry(slide: Slide, geometry: LabelGeometry) -> dict[str, Any]:
    """Return the shape as it is stored. It may cross the slide's edge, but not lie beyond it."""
    points = list(vertices(geometry.coordinates))
    if len(points) > MAX_VERTICES:
        raise InputError(f"A label has at most {MAX_VERTICES:,} vertices. Simplify this one.")
    xs, ys = zip(*points, strict=True)
    spans = (min(xs), max(xs), slide.width_px), (min(ys), max(ys), slide.height_px)
    if not all(-side <= low <= side and -0.5 <= high <= 2 * side for low, high, side in spans):
        raise InputError(
            f"The label at ({xs[0]:g}, {ys[0]:g}) lies off the slide {slide.name}, which has "
            f"{slide.width_px} × {slide.height_px} pixels. Give pixels of the full-size slide, "
            "from its top left."
        )
    return geometry.model_dump(mode="json")
