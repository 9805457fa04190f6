"""Labels, one at a time and as files."""

from typing import Annotated, Literal

from fastapi import APIRouter, Query, Response
from sqlalchemy import select
from sqlalchemy.orm import Session, joinedload

from teravox_portal.db.models import Dataset, Label, Slide, Term
from teravox_portal.labels.exchange import labels as files
from teravox_portal.labels.geometry import validate_geometry
from teravox_portal.labels.hierarchy import get_or_create_term
from teravox_portal.labels.schemas import ImportCounts, LabelEdit, LabelIn, LabelOut
from teravox_portal.web.dependencies import FILE_BODY, CurrentUser, Db, Upload, download, get_or_404

router = APIRouter(prefix="/api", tags=["Labels"])

SlideName = Annotated[str | None, Query(alias="slide", description="A slide's name.")]


@router.get("/slides/{slide_id}/labels")
def list_labels(db: Db, slide_id: int) -> list[LabelOut]:
    query = select(Label).where(Label.slide_id == get_or_404(db, Slide, slide_id).id)
    labels = db.scalars(query.options(joinedload(Label.term)).order_by(Label.id))
    return [LabelOut.model_validate(label) for label in labels]


@router.post("/slides/{slide_id}/labels", status_code=201)
def add_label(db: Db, _: CurrentUser, slide_id: int, given: LabelIn) -> LabelOut:
    return _save(db, Label(), get_or_404(db, Slide, slide_id), given)


@router.get("/labels/{label_id}")
def read_label(db: Db, label_id: int) -> LabelOut:
    return LabelOut.model_validate(get_or_404(db, Label, label_id))


@router.put("/labels/{label_id}")
def edit_label(db: Db, _: CurrentUser, label_id: int, edit: LabelEdit) -> LabelOut:
    label = get_or_404(db, Label, label_id, edit.version)
    return _save(db, label, label.slide, edit)


@router.delete("/labels/{label_id}", status_code=204)
def remove_label(db: Db, _: CurrentUser, label_id: int, version: int) -> None:
    label = get_or_404(db, Label, label_id, version)
    db.delete(label)
    db.commit()


def _save(db: Session, label: Label, slide: Slide, given: LabelIn) -> LabelOut:
    geometry = validate_geometry(slide, given.geometry)
    term = (
        get_or_404(db, Term, given.term)
        if isinstance(given.term, int)
        else get_or_create_term(db, given.term)
    )
    label.slide, label.term, label.geometry, label.note = slide, term, geometry, given.note
    db.add(label)
    db.commit()
    return LabelOut.model_validate(label)


@router.get("/datasets/{dataset_id}/labels.{form}")
def export_labels(
    db: Db, dataset_id: int, form: Literal["csv", "geojson"], slide_name: SlideName = None
) -> Response:
    """Download the labels of a dataset, or of one of its slides."""
    dataset = get_or_404(db, Dataset, dataset_id)
    slide = files.find_slide(dataset, slide_name) if slide_name else None
    write = files.as_csv if form == "csv" else files.as_geojson
    name = f"{(slide or dataset).name} labels.{form}"
    return download(write(files.labels_of(db, dataset, slide)), name)


@router.post("/datasets/{dataset_id}/labels", openapi_extra=FILE_BODY)
def import_labels(
    db: Db, _: CurrentUser, dataset_id: int, data: Upload, slide_name: SlideName = None
) -> ImportCounts:
    """Import the CSV or GeoJSON file in the body. Labels that name no slide go on `slide`."""
    dataset = get_or_404(db, Dataset, dataset_id)
    imported = files.import_labels(db, dataset, data, "The file", slide_name)
    db.commit()
    return imported
