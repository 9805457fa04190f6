"""Datasets, and their slides and volumes."""

from typing import Annotated

from fastapi import APIRouter, Query

from teravox_portal.catalogue import datasets
from teravox_portal.catalogue.schemas import (
    DatasetEdit,
    DatasetListed,
    DatasetOut,
    SlideOut,
    VolumeOut,
)
from teravox_portal.db.models import Dataset, Slide
from teravox_portal.web.dependencies import CurrentUser, Db, get_or_404

router = APIRouter(prefix="/api", tags=["Catalogue"])


@router.get("/datasets")
def list_datasets(db: Db, filters: Annotated[datasets.Filters, Query()]) -> list[DatasetListed]:
    return [dataset for dataset in datasets.list_datasets(db) if filters.matches(dataset)]


@router.get("/datasets/{dataset_id}")
def read_dataset(db: Db, dataset_id: int) -> DatasetOut:
    return DatasetOut.model_validate(get_or_404(db, Dataset, dataset_id))


@router.patch("/datasets/{dataset_id}")
def edit_dataset(db: Db, _: CurrentUser, dataset_id: int, edit: DatasetEdit) -> DatasetOut:
    dataset = get_or_404(db, Dataset, dataset_id, edit.version)
    datasets.set_facts(db, dataset, edit)
    db.commit()
    return DatasetOut.model_validate(dataset)


@router.get("/datasets/{dataset_id}/slides")
def list_slides(db: Db, dataset_id: int) -> list[SlideOut]:
    """List a dataset's slides in series order."""
    return [datasets.slide_out(slide) for slide in get_or_404(db, Dataset, dataset_id).slides]


@router.get("/datasets/{dataset_id}/volumes")
def list_volumes_and_tracts(db: Db, dataset_id: int) -> list[VolumeOut]:
    return [datasets.volume_out(volume) for volume in get_or_404(db, Dataset, dataset_id).volumes]


@router.get("/slides/{slide_id}")
def read_slide(db: Db, slide_id: int) -> SlideOut:
    return datasets.slide_out(get_or_404(db, Slide, slide_id))
