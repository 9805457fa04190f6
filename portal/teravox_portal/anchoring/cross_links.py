"""Link a point of the atlas to the volumes and slides that share that atlas."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from fastapi import Request
from sqlalchemy import select
from sqlalchemy.orm import Session

from teravox.sections.linking import nearest_position, orientation_in, section_view
from teravox.sections.series import Anchoring
from teravox.sections.targets import Points, TargetAtlas
from teravox.summary import View
from teravox_portal.anchoring.models import SeriesRow
from teravox_portal.anchoring.schemas import AtlasPoint, NearSection, VolumeLink
from teravox_portal.anchoring.stored_series import atlas_record, propagated_rows, target_of
from teravox_portal.db.models import Volume
from teravox_portal.web import links

_MAX_NEAREST = 8


@dataclass(frozen=True)
class RegisteredVolume:
    row: Volume
    view: View
    orientation: str


def shared_volumes(session: Session, series: SeriesRow) -> list[RegisteredVolume]:
    """List the registered volumes that fill the same box as the atlas, the series' own first."""
    record, shared = atlas_record(series), []
    query = select(Volume).where(Volume.in_atlas_space, Volume.kind == "volume").order_by(Volume.id)
    for row in session.scalars(query):
        view = View.model_validate(row.scene["view"])
        if orientation := orientation_in(view, record):
            shared.append(RegisteredVolume(row, view, orientation))
    return sorted(shared, key=lambda one: one.row.dataset_id != series.dataset_id)


def atlas_point(
    session: Session, series: SeriesRow, point: Points, anchoring: Anchoring, request: Request
) -> AtlasPoint:
    """Describe a point in voxels of the atlas. Its links open in the plane of `anchoring`."""
    target, volumes = target_of(series), []
    for volume in shared_volumes(session, series):
        view = section_view(volume.view, volume.orientation, target, anchoring, point)
        link = links.neuroglancer_url(request, volume.row, view)
        volumes.append(VolumeLink(id=volume.row.id, name=volume.row.dataset.name, link=link))
    near = sorted(_sections_near(session, target, point), key=lambda one: one.distance_um)
    return AtlasPoint(
        voxel=tuple(point.tolist()),
        physical=dict(zip(target.physical_columns, target.physical(point).tolist(), strict=True)),
        volumes=volumes,
        nearest=near[:_MAX_NEAREST],
    )


def _sections_near(session: Session, target: TargetAtlas, point: Points) -> Iterator[NearSection]:
    for series in session.scalars(select(SeriesRow).order_by(SeriesRow.id)):
        other = target_of(series)
        # With fewer than two anchors a series is only spread out, and its planes mean nothing.
        placed = sum(bool(one.fields["anchor"] or one.fields["guess"]) for one in series.sections)
        if placed < min(2, len(series.sections)) or not target.covers(other.extent_um):
            continue
        there = point * np.divide(other.size, target.size)
        for row, section in propagated_rows(series):
            (x, y), distance_um = nearest_position(section, other, there)
            link = f"/anchoring/{series.id}#section={row.id}"
            if slide := row.slide:
                zoom = max(1, slide.width_px / 3000)
                place = f"x={x * slide.width_px:.0f}&y={y * slide.height_px:.0f}&z={zoom:.3g}"
                link = f"/slides/{slide.id}#{place}"
            yield NearSection(
                series_id=series.id,
                series=series.dataset.name,
                name=section.stem,
                status=section.status,
                distance_um=round(distance_um, 1),
                link=link,
            )
