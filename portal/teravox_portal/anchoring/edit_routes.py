"""The routes that change a series. Each answers with the whole series, as its estimates follow."""

from fastapi import APIRouter
from sqlalchemy.orm import Session

from teravox.errors import InputError
from teravox.sections.descriptors import parse_series
from teravox.sections.files.atlases import load_atlas
from teravox.sections.files.images import resize_longest
from teravox.sections.records import Cutting
from teravox_portal.anchoring import ingest, stored_series
from teravox_portal.anchoring.models import SectionRow, SeriesRow
from teravox_portal.anchoring.read_routes import ATLAS_LOCK
from teravox_portal.anchoring.schemas import SectionEdit, SeriesIn, SeriesOut, series_out
from teravox_portal.db.models import Dataset
from teravox_portal.web.dependencies import FILE_BODY, CurrentUser, Db, Upload, get_or_404

router = APIRouter(prefix="/api", tags=["Serial sections"])

MAX_AUTOMATIC_SECTIONS = 200
"""About a minute of work, which is as long as a request should wait."""


@router.post("/series", status_code=201)
def add_series(db: Db, _: CurrentUser, new: SeriesIn) -> SeriesOut:
    """Make a series of a dataset's slides."""
    dataset, like = get_or_404(db, Dataset, new.dataset_id), get_or_404(db, SeriesRow, new.atlas_of)
    row = ingest.series_from_slides(db, dataset, like, Cutting(plane=new.plane))
    return _committed(db, row)


@router.put("/sections/{section_id}")
def edit_section(db: Db, _: CurrentUser, section_id: int, edit: SectionEdit) -> SeriesOut:
    """Store or clear a section's anchor and markers, or renumber it."""
    row = get_or_404(db, SectionRow, section_id, edit.version)
    section = row.section
    for other in row.series.sections:
        if other is not row and other.number == edit.number:
            name = other.section.stem
            raise InputError(f"Duplicate section number: {name} already has {edit.number}.")
    if edit.markers and not (edit.anchor and section.size):
        raise InputError("Markers need an anchor, and a section whose image size is known.")
    row.section = section.replace(number=edit.number, anchor=edit.anchor, markers=edit.markers)
    row.edited = True
    return _committed(db, row.series)


@router.post("/series/{series_id}/descriptor", openapi_extra=FILE_BODY)
def import_descriptor(db: Db, _: CurrentUser, series_id: int, data: Upload) -> SeriesOut:
    """Store the anchors and markers of the QuickNII, VisuAlign, WebAlign or DeepSlice file sent."""
    row = get_or_404(db, SeriesRow, series_id)
    ingest.import_anchors(row, parse_series(data, "The file"))
    return _committed(db, row)


@router.post("/series/{series_id}/estimates")
def anchor_automatically(
    db: Db, _: CurrentUser, series_id: int, modality: str = "template"
) -> SeriesOut:
    """Estimate all unverified sections from their images, guided by the verified ones."""
    from teravox.sections.automatic.search import anchor_series
    from teravox.sections.automatic.tissue import WORKING_PX

    row = get_or_404(db, SeriesRow, series_id)
    if modality not in {one.name for one in stored_series.atlas_record(row).templates}:
        raise InputError(f"The atlas has no {modality}. Add it to the job, and add the job again.")
    unverified = [
        one for one in row.sections if not one.fields["anchor"] and (one.preview or one.slide)
    ]
    if not 0 < len(unverified) <= MAX_AUTOMATIC_SECTIONS:
        raise InputError(
            f"{len(unverified)} unverified sections have an image, and the portal anchors 1 to "
            f"{MAX_AUTOMATIC_SECTIONS}. For more, give the exported series to a job."
        )
    previews = ((one.number, stored_series.section_image(one)) for one in unverified)
    images = {number: resize_longest(image, WORKING_PX) for number, image in previews if image}
    series, cutting = stored_series.propagated_series(row), Cutting.model_validate(row.cutting)
    db.commit()  # Others go on working meanwhile, and what they store is read afterwards.
    with ATLAS_LOCK:
        anchored = anchor_series(series, images, load_atlas(row.atlas_location), cutting, modality)
    db.expire_all()
    guesses = {section.stem: section.guess for section in anchored.sections}
    for one in row.sections:
        if not (section := one.section).anchor:
            one.section = section.replace(guess=guesses.get(section.stem))
    return _committed(db, row)


@router.delete("/series/{series_id}/estimates")
def forget_estimates(db: Db, _: CurrentUser, series_id: int) -> SeriesOut:
    """Drop the automatic estimates, so that sections follow the verified ones by propagation."""
    row = get_or_404(db, SeriesRow, series_id)
    for one in row.sections:
        one.section = one.section.replace(guess=None)
    return _committed(db, row)


def _committed(db: Session, row: SeriesRow) -> SeriesOut:
    db.commit()
    return series_out(row)
