"""The routes that read a series: its anchors, atlas and images, its exports, and what lies near."""

import io
import zipfile
from datetime import datetime
from threading import Lock
from typing import Annotated, Literal

import numpy as np
from fastapi import APIRouter, Depends, HTTPException, Query, Request, Response
from pydantic import TypeAdapter, ValidationError
from sqlalchemy import select

from teravox import storage
from teravox.errors import InputError
from teravox.figures import grey, png
from teravox.sections.descriptors import Format, format_series
from teravox.sections.export import dated_name, quicknii_folder
from teravox.sections.files.atlases import load_atlas
from teravox.sections.files.images import jpeg
from teravox.sections.files.volumes import virtual_section
from teravox.sections.geometry import UPRIGHT, as_anchoring
from teravox.sections.objects import atlas_voxels
from teravox.sections.records import AtlasRecord
from teravox.sections.series import Anchoring
from teravox_portal.anchoring import cross_links, stored_series
from teravox_portal.anchoring.models import SectionRow, SeriesRow
from teravox_portal.anchoring.schemas import (
    AtlasPoint,
    SeriesListed,
    SeriesOut,
    series_listed,
    series_out,
)
from teravox_portal.db.models import Slide
from teravox_portal.web.dependencies import Db, download, get_or_404

router = APIRouter(prefix="/api", tags=["Serial sections"])

ATLAS_LOCK = Lock()
"""An atlas takes hundreds of megabytes, so requests that load one take turns."""

Coordinate = Annotated[float, Query(ge=-1e7, le=1e7)]


def _parse_anchoring(
    anchoring: Annotated[str | None, Query(description="ox,oy,oz,ux,uy,uz,vx,vy,vz")] = None,
) -> Anchoring | None:
    if anchoring is None:
        return None
    try:
        return TypeAdapter(Anchoring).validate_python(anchoring.split(","))
    except ValidationError as error:
        raise InputError(f"anchoring: {error.errors()[0]['msg']}") from None


AnchoringQuery = Annotated[Anchoring | None, Depends(_parse_anchoring)]


@router.get("/series")
def list_series(db: Db) -> list[SeriesListed]:
    return [series_listed(row) for row in db.scalars(select(SeriesRow).order_by(SeriesRow.id))]


@router.get("/series/{series_id}")
def read_series(db: Db, series_id: int) -> SeriesOut:
    """List every section, with its anchor or estimate in the voxels of the target."""
    return series_out(get_or_404(db, SeriesRow, series_id))


@router.get("/series/{series_id}/atlas")
def read_atlas(db: Db, series_id: int) -> AtlasRecord:
    return stored_series.atlas_record(get_or_404(db, SeriesRow, series_id))


@router.get("/series/{series_id}/atlas/{file}", response_class=Response)
def read_atlas_volume(db: Db, request: Request, series_id: int, file: str) -> Response:
    """Download a volume that the atlas lists, as a gzip stream of its voxels."""
    row = get_or_404(db, SeriesRow, series_id)
    if file not in {volume.file for volume in stored_series.atlas_record(row).volumes}:
        raise HTTPException(404, "The atlas has no such volume.")
    headers = {
        "ETag": f'"{stored_series.atlas_version(row)}"',
        "Cache-Control": "private, no-cache",
    }
    if request.headers.get("if-none-match") == headers["ETag"]:
        return Response(status_code=304, headers=headers)
    return Response(storage.read(f"{row.atlas_location}/{file}"), 200, headers, "application/gzip")


@router.get("/sections/{section_id}/image", response_class=Response)
def read_section_image(db: Db, section_id: int, small: bool = False) -> Response:
    """Download the whole section as a JPEG, at most 1,600 pixels a side."""
    image = stored_series.section_image(get_or_404(db, SectionRow, section_id))
    if image is None:
        raise HTTPException(404, "The job had no image for this section.")
    if small:
        image.thumbnail((200, 200))
    return Response(jpeg(image), 200, {"Cache-Control": "private, max-age=300"}, "image/jpeg")


@router.get("/series/{series_id}/export", response_class=Response)
def export_series(
    db: Db, series_id: int, format: Format | Literal["zip"] = "json", verified: bool = False
) -> Response:
    """Export a descriptor, without estimates if `verified`; `zip` is QuickNII's folder of maps."""
    row = get_or_404(db, SeriesRow, series_id)
    series = stored_series.propagated_series(row)
    if format != "zip":
        return download(format_series(series, format, not verified), f"series.{format}")
    stored_series.atlas_record(row)
    folder, buffer = dated_name(datetime.now()), io.BytesIO()
    archive = zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED, compresslevel=1)
    with ATLAS_LOCK, archive:
        for name, data in quicknii_folder(series, load_atlas(row.atlas_location)):
            archive.writestr(f"{folder}/{name}", data)
    return download(buffer.getvalue(), f"{folder}.zip")


@router.get("/series/{series_id}/spot")
def read_spot(
    db: Db,
    request: Request,
    series_id: int,
    x: Coordinate,
    y: Coordinate,
    z: Coordinate,
    plane: AnchoringQuery,
) -> AtlasPoint:
    """List the volumes and the nearest slides at a point, in voxels of the series' atlas."""
    row = get_or_404(db, SeriesRow, series_id)
    u, v = UPRIGHT[row.cutting["plane"]] * stored_series.target_of(row).size
    point = np.array([x, y, z])
    return cross_links.atlas_point(db, row, point, plane or as_anchoring(point, u, v), request)


@router.get("/slides/{slide_id}/spot")
def read_slide_spot(
    db: Db, request: Request, slide_id: int, x: Coordinate, y: Coordinate
) -> AtlasPoint | None:
    """List the volumes and the nearest slides at a slide's pixel; null if it is in no series."""
    slide = get_or_404(db, Slide, slide_id)
    row = db.scalar(select(SectionRow).where(SectionRow.slide_id == slide.id))
    if row is None:
        return None
    section = dict(stored_series.propagated_rows(row.series))[row]
    point = atlas_voxels(section, (x / slide.width_px, y / slide.height_px))
    return cross_links.atlas_point(db, row.series, point, section.known_anchoring, request)


@router.get("/series/{series_id}/volumes/{volume_id}/section", response_class=Response)
def read_virtual_section(db: Db, series_id: int, volume_id: int, plane: AnchoringQuery) -> Response:
    """Resample a registered volume in the plane of an anchoring, as a PNG."""
    row = get_or_404(db, SeriesRow, series_id)
    volume = next(
        (one for one in cross_links.shared_volumes(db, row) if one.row.id == volume_id), None
    )
    if volume is None:
        raise HTTPException(404, f"No volume {volume_id} is registered to this series' atlas.")
    if plane is None:
        raise InputError("Give the plane, as anchoring=ox,oy,oz,ux,uy,uz,vx,vy,vz.")
    url = f"{volume.row.dataset.location}/{volume.view.name}"
    image = virtual_section(url, volume.orientation, stored_series.target_of(row), plane)
    # Beyond the volume all is 0, which must not take up the display window.
    low, high = np.percentile(image[image != 0] if image.any() else 0, (0.5, 99.5))
    return Response(png(grey(image, (low, high))), media_type="image/png")
