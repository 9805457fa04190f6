"""The routes that change a series. Each answers with the whole series, as its estimates follow."""

from fastapi import APIRouter, Request
from starlette.concurrency import run_in_threadpool

from teravox.errors import InputError
from teravox.sections.descriptors import parse_series
from teravox.sections.files.atlases import load_atlas
from teravox.sections.files.images import shrunk
from teravox.sections.records import Cutting
from teravox_portal.anchoring import intake, rows
from teravox_portal.anchoring.models import SectionRow, SeriesRow
from teravox_portal.anchoring.reading import HOLDING_ATLAS
from teravox_portal.anchoring.schemas import SectionEdit, SeriesIn, SeriesOut, series_out
from teravox_portal.models import Dataset
from teravox_portal.refusals import require_version
from teravox_portal.web import Db, Writer, found

router = APIRouter(prefix="/api", tags=["Serial sections"])

MAX_AUTOMATIC_SECTIONS = 200
"""About a minute of work, which is as long as a request should wait."""


@router.post("/series", status_code=201)
def add_series(db: Db, _: Writer, new: SeriesIn) -> SeriesOut:
    """Make a series of a dataset's slides."""
    dataset, like = found(db, Dataset, new.dataset_id), found(db, SeriesRow, new.atlas_of)
    row = intake.series_from_slides(db, dataset, like, Cutting(plane=new.plane))
    db.commit()
    return series_out(row)


@router.put("/sections/{section_id}")
def edit_section(db: Db, _: Writer, section_id: int, edit: SectionEdit) -> SeriesOut:
    """Store or clear a section's anchor and markers, or renumber it."""
    row = found(db, SectionRow, section_id)
    require_version(row.version, edit.version)
    section = rows.stored_section(row)
    for other in row.series.sections:
        if other is not row and other.number == edit.number:
            name = rows.stored_section(other).stem
            raise InputError(f"Duplicate section number: {name} already has {edit.number}.")
    if edit.markers and not (edit.anchor and section.size):
        raise InputError("Markers need an anchor, and a section whose image size is known.")
    rows.store_section(
        row, section.changed(number=edit.number, anchor=edit.anchor, markers=edit.markers)
    )
    row.edited = True
    db.commit()
    return series_out(row.series)


@router.post("/series/{series_id}/descriptor")
async def import_descriptor(db: Db, _: Writer, request: Request, series_id: int) -> SeriesOut:
    """Store the anchors and markers of the QuickNII, VisuAlign, WebAlign or DeepSlice file sent."""
    data = await request.body()

    def adopt() -> SeriesOut:
        row = found(db, SeriesRow, series_id)
        intake.adopt_anchors(row, parse_series(data, "The file"))
        db.commit()
        return series_out(row)

    return await run_in_threadpool(adopt)


@router.post("/series/{series_id}/estimates")
def anchor_automatically(
    db: Db, _: Writer, series_id: int, modality: str = "template"
) -> SeriesOut:
    """Estimate all unverified sections from their images, guided by the verified ones."""
    from teravox.sections.automatic.search import anchor_series
    from teravox.sections.automatic.tissue import WORKING_PX

    row = found(db, SeriesRow, series_id)
    if modality not in {one.name for one in rows.atlas_record(row).templates}:
        raise InputError(f"The atlas has no {modality}. Add it to the job, and add the job again.")
    unverified = [
        one for one in row.sections if not one.fields["anchor"] and (one.preview or one.slide)
    ]
    if not 0 < len(unverified) <= MAX_AUTOMATIC_SECTIONS:
        raise InputError(
            f"{len(unverified)} unverified sections have an image, and the portal anchors 1 to "
            f"{MAX_AUTOMATIC_SECTIONS}. For more, give the exported series to a job."
        )
    pictures = ((one.number, rows.picture(one)) for one in unverified)
    images = {number: shrunk(picture, WORKING_PX) for number, picture in pictures if picture}
    series, cutting = rows.placed_series(row), Cutting.model_validate(row.cutting)
    db.commit()  # Others go on working meanwhile, and what they store is read afterwards.
    with HOLDING_ATLAS:
        anchored = anchor_series(series, images, load_atlas(row.atlas_location), cutting, modality)
    db.expire_all()
    guesses = {section.stem: section.guess for section in anchored.sections}
    for one in row.sections:
        if not (section := rows.stored_section(one)).anchor:
            rows.store_section(one, section.changed(guess=guesses.get(section.stem)))
    db.commit()
    return series_out(row)


@router.delete("/series/{series_id}/estimates")
def forget_estimates(db: Db, _: Writer, series_id: int) -> SeriesOut:
    """Drop the automatic estimates, so that sections follow the verified ones by propagation."""
    row = found(db, SeriesRow, series_id)
    for one in row.sections:
        rows.store_section(one, rows.stored_section(one).changed(guess=None))
    db.commit()
    return series_out(row)
