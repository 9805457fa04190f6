"""Datasets, and their slides and volumes."""

from typing import Annotated

from fastapi import APIRouter, Query

from teravox_portal import catalogue
from teravox_portal.models import Dataset, Slide
from teravox_portal.refusals import require_version
from teravox_portal.schemas import DatasetEdit, DatasetListed, DatasetOut, SlideOut, VolumeOut
from teravox_portal.web import Db, Writer, found

router = APIRouter(prefix="/api", tags=["Catalogue"])


@router.get("/datasets")
def list_datasets(db: Db, filters: Annotated[catalogue.Filters, Query()]) -> list[DatasetListed]:
    return [dataset for dataset in catalogue.list_datasets(db) if filters.passes(dataset)]


@router.get("/datasets/{dataset_id}")
def read_dataset(db: Db, dataset_id: int) -> DatasetOut:
    return DatasetOut.model_validate(found(db, Dataset, dataset_id))


@router.patch("/datasets/{dataset_id}")
def edit_dataset(db: Db, _: Writer, dataset_id: int, edit: DatasetEdit) -> DatasetOut:
    dataset = found(db, Dataset, dataset_id)
    require_version(dataset.version, edit.version)
    catalogue.set_facts(db, dataset, edit)
    db.commit()
    return DatasetOut.model_validate(dataset)


@router.get("/datasets/{dataset_id}/slides")
def list_slides(db: Db, dataset_id: int) -> list[SlideOut]:
    """In series order."""
    return [catalogue.slide_out(slide) for slide in found(db, Dataset, dataset_id).slides]


@router.get("/datasets/{dataset_id}/volumes")
def list_volumes_and_tracts(db: Db, dataset_id: int) -> list[VolumeOut]:
    return [catalogue.volume_out(volume) for volume in found(db, Dataset, dataset_id).volumes]


@router.get("/slides/{slide_id}")
def read_slide(db: Db, slide_id: int) -> SlideOut:
    return catalogue.slide_out(found(db, Slide, slide_id))
