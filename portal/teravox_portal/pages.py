"""The pages that people read."""

from itertools import groupby
from pathlib import Path
from typing import Annotated

from fastapi import APIRouter, HTTPException, Query, Request, Response
from fastapi.responses import RedirectResponse
from sqlalchemy import func, select

from teravox_portal import addresses, catalogue, hierarchy, search
from teravox_portal.models import Dataset, Slide, Term, folded
from teravox_portal.schemas import DatasetOut
from teravox_portal.web import MAX_ID, Db, found, page

router = APIRouter(include_in_schema=False)

STATIC = Path(__file__).parent / "static"
_SPOTS_A_PAGE = 60
_HITS = 50


@router.get("/")
def catalogue_page(
    request: Request, db: Db, filters: Annotated[catalogue.Filters, Query()]
) -> Response:
    every = catalogue.list_datasets(db)
    choices = {
        facet: sorted({folded(v): v for d in every if (v := getattr(d, facet))}.items())
        for facet in catalogue.FACETS
    }
    return page(
        request,
        "templates/catalogue.html",
        every=every,
        datasets=[dataset for dataset in every if filters.passes(dataset)],
        choices=choices,
        filters=filters,
        folded=folded,
    )


@router.get("/datasets/{dataset_id}")
def dataset_page(request: Request, db: Db, dataset_id: int) -> Response:
    dataset = found(db, Dataset, dataset_id)
    return page(
        request,
        "templates/dataset.html",
        dataset=DatasetOut.model_validate(dataset),
        slides=dataset.slides,
        volumes=[catalogue.volume_out(volume) for volume in dataset.volumes],
        report=dataset.location and addresses.dataset_address(dataset, "index.html"),
        labels=catalogue.label_counts(db, dataset),
        thumbnail=addresses.thumbnail_address,
    )


@router.get("/slides/{slide_id}")
def slide_page(request: Request, db: Db, slide_id: int) -> Response:
    if not (STATIC / "vendor" / "ol.js").is_file():
        raise HTTPException(
            503,
            "This Teravox was installed without the viewer. Install it again with npm in reach.",
        )
    slide = found(db, Slide, slide_id)
    in_series = Slide.dataset_id == slide.dataset_id
    previous, following = (
        db.scalar(select(Slide).where(in_series, Slide.position == slide.position + step))
        for step in (-1, 1)
    )
    return page(
        request,
        "templates/slide.html",
        slide=catalogue.slide_out(slide),
        dataset=slide.dataset,
        previous=previous,
        following=following,
        count=db.scalar(select(func.count()).where(in_series)),
    )


@router.get("/terms")
def hierarchy_page(request: Request, db: Db) -> Response:
    return page(request, "templates/terms.html", count=db.scalar(select(func.count(Term.id))))


@router.get("/terms/{term_id}")
def term_page(
    request: Request, db: Db, term_id: int, offset: Annotated[int, Query(ge=0, le=MAX_ID)] = 0
) -> Response:
    term, part = found(db, Term, term_id), slice(offset, offset + _SPOTS_A_PAGE)
    return page(
        request,
        "templates/term.html",
        term=hierarchy.described(term),
        parts=hierarchy.children_of(db, term.id),
        shown=search.slides_showing(db, term, None, part),
        part=part,
    )


@router.get("/search")
def search_page(
    request: Request, db: Db, q: Annotated[str, Query(max_length=300)] = ""
) -> Response:
    """A single or an exact match leads straight to its spot."""
    hits = search.search_terms(db, q, _HITS)
    exact = [h for h in hits if folded(q.strip()) in map(folded, (h.term.name, h.term.acronym))]
    exact = [hit for hit in exact if hit.term.acronym == q.strip()] or exact or hits
    if len(exact) == 1 and exact[0].spot:
        return RedirectResponse(exact[0].spot.page, 303)
    return page(request, "templates/search.html", typed=q, hits=hits, most=_HITS)


@router.get("/login")
def login_page(request: Request) -> Response:
    return page(request, "templates/login.html")


@router.get("/api")
def api_page(request: Request) -> Response:
    routes = [
        {"group": route.get("tags", ["Other"])[0], "method": method.upper(), "path": path, **route}
        for path, methods in request.app.openapi()["paths"].items()
        for method, route in methods.items()
    ]
    routes.sort(key=lambda route: route["group"])
    groups = [(name, list(members)) for name, members in groupby(routes, lambda r: r["group"])]
    return page(request, "templates/api.html", groups=groups)
