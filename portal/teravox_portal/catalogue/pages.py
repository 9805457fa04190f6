"""The catalogue, a dataset's page and the slide viewer."""

from typing import Annotated

from fastapi import APIRouter, HTTPException, Query, Request, Response
from sqlalchemy import func, select

from teravox_portal.catalogue import datasets
from teravox_portal.catalogue.schemas import DatasetOut
from teravox_portal.db.models import Dataset, Slide, search_key
from teravox_portal.web import links
from teravox_portal.web.dependencies import Db, get_or_404
from teravox_portal.web.pages import STATIC, page

router = APIRouter(include_in_schema=False)


@router.get("/")
def catalogue_page(
    request: Request, db: Db, filters: Annotated[datasets.Filters, Query()]
) -> Response:
    every = datasets.list_datasets(db)
    choices = {
        facet: sorted({search_key(v): v for d in every if (v := getattr(d, facet))}.items())
        for facet in datasets.FACETS
    }
    return page(
        request,
        "catalogue/templates/catalogue.html",
        every=every,
        datasets=[dataset for dataset in every if filters.matches(dataset)],
        choices=choices,
        filters=filters,
        search_key=search_key,
    )


@router.get("/datasets/{dataset_id}")
def dataset_page(request: Request, db: Db, dataset_id: int) -> Response:
    dataset = get_or_404(db, Dataset, dataset_id)
    return page(
        request,
        "catalogue/templates/dataset.html",
        dataset=DatasetOut.model_validate(dataset),
        slides=dataset.slides,
        volumes=[datasets.volume_out(volume) for volume in dataset.volumes],
        report=dataset.location and links.dataset_url(dataset, "index.html"),
        labels=datasets.label_counts(db, dataset),
        thumbnail=links.thumbnail_url,
    )


@router.get("/slides/{slide_id}")
def slide_page(request: Request, db: Db, slide_id: int) -> Response:
    if not (STATIC / "vendor" / "ol.js").is_file():
        advice = "Install it again with npm in reach."
        raise HTTPException(503, f"This Teravox was installed without the viewer. {advice}")
    slide = get_or_404(db, Slide, slide_id)
    in_series = Slide.dataset_id == slide.dataset_id
    previous, following = (
        db.scalar(select(Slide).where(in_series, Slide.position == slide.position + step))
        for step in (-1, 1)
    )
    return page(
        request,
        "catalogue/templates/slide.html",
        slide=datasets.slide_out(slide),
        dataset=slide.dataset,
        previous=previous,
        following=following,
        count=db.scalar(select(func.count()).where(in_series)),
    )
