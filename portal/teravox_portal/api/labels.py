"""Labels, one at a time and as files."""

from typing import Annotated, Literal

from fastapi import APIRouter, Query, Response
from sqlalchemy import select
from sqlalchemy.orm import Session, joinedload

from teravox_portal.exchange import labels as files
from teravox_portal.geometry import placed_on
from teravox_portal.hierarchy import term_for
from teravox_portal.models import Dataset, Label, Slide, Term
from teravox_portal.refusals import require_version
from teravox_portal.schemas import Imported, LabelEdit, LabelIn, LabelOut
from teravox_portal.web import FILE_BODY, Db, Upload, Writer, download, found

router = APIRouter(prefix="/api", tags=["Labels"])

SlideName = Annotated[str | None, Query(alias="slide", description="A slide's name.")]


@router.get("/slides/{slide_id}/labels")
def list_labels(db: Db, slide_id: int) -> list[LabelOut]:
    query = select(Label).where(Label.slide_id == found(db, Slide, slide_id).id)
    labels = db.scalars(query.options(joinedload(Label.term)).order_by(Label.id))
    return [LabelOut.model_validate(label) for label in labels]


@router.post("/slides/{slide_id}/labels", status_code=201)
def add_label(db: Db, _: Writer, slide_id: int, given: LabelIn) -> LabelOut:
    return _saved(db, Label(), found(db, Slide, slide_id), given)


@router.get("/labels/{label_id}")
def read_label(db: Db, label_id: int) -> LabelOut:
    return LabelOut.model_validate(found(db, Label, label_id))


@router.put("/labels/{label_id}")
def edit_label(db: Db, _: Writer, label_id: int, edit: LabelEdit) -> LabelOut:
    label = found(db, Label, label_id)
    require_version(label.version, edit.version)
    return _saved(db, label, label.slide, edit)


@router.delete("/labels/{label_id}", status_code=204)
def remove_label(db: Db, _: Writer, label_id: int, version: int) -> None:
    label = found(db, Label, label_id)
    require_version(label.version, version)
    db.delete(label)
    db.commit()


def _saved(db: Session, label: Label, slide: Slide, given: LabelIn) -> LabelOut:
    geometry = placed_on(slide, given.geometry)
    term = found(db, Term, given.term) if isinstance(given.term, int) else term_for(db, given.term)
    label.slide, label.term, label.geometry, label.note = slide, term, geometry, given.note
    db.add(label)
    db.commit()
    return LabelOut.model_validate(label)


@router.get("/datasets/{dataset_id}/labels.{form}")
def export_labels(
    db: Db, dataset_id: int, form: Literal["csv", "geojson"], slide_name: SlideName = None
) -> Response:
    """Of a dataset, or of one of its slides."""
    dataset = found(db, Dataset, dataset_id)
    slide = files.find_slide(dataset, slide_name) if slide_name else None
    write = files.as_csv if form == "csv" else files.as_geojson
    name = f"{(slide or dataset).name} labels.{form}"
    return download(write(files.labels_of(db, dataset, slide)), name)


@router.post("/datasets/{dataset_id}/labels", openapi_extra=FILE_BODY)
def import_labels(
    db: Db, _: Writer, dataset_id: int, data: Upload, slide_name: SlideName = None
) -> Imported:
    """The body is a CSV or GeoJSON file. Labels that name no slide go on `slide`."""
    dataset = found(db, Dataset, dataset_id)
    slide = files.find_slide(dataset, slide_name) if slide_name else None
    imported = files.import_labels(db, dataset, data, "The file", slide)
    db.commit()
    return imported
