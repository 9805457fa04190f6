"""The pages of terms and of search."""

from typing import Annotated

from fastapi import APIRouter, Query, Request, Response
from sqlalchemy import func, select
from starlette.responses import RedirectResponse

from teravox_portal.db.models import Term, search_key
from teravox_portal.labels import hierarchy, search
from teravox_portal.web.dependencies import MAX_ID, Db, get_or_404
from teravox_portal.web.pages import page

router = APIRouter(include_in_schema=False)

_SLIDES_PER_PAGE = 60
_MAX_HITS = 50


@router.get("/terms")
def hierarchy_page(request: Request, db: Db) -> Response:
    return page(
        request, "labels/templates/terms.html", count=db.scalar(select(func.count(Term.id)))
    )


@router.get("/terms/{term_id}")
def term_page(
    request: Request, db: Db, term_id: int, offset: Annotated[int, Query(ge=0, le=MAX_ID)] = 0
) -> Response:
    term, part = get_or_404(db, Term, term_id), slice(offset, offset + _SLIDES_PER_PAGE)
    return page(
        request,
        "labels/templates/term.html",
        term=hierarchy.term_out(term),
        parts=hierarchy.children_of(db, term.id),
        shown=search.slides_showing(db, term, None, part),
        part=part,
    )


@router.get("/search")
def search_page(
    request: Request, db: Db, q: Annotated[str, Query(max_length=300)] = ""
) -> Response:
    """List the matches. A single or an exact match redirects to its label."""
    hits = search.search_terms(db, q, _MAX_HITS)
    exact = [
        h for h in hits if search_key(q.strip()) in map(search_key, (h.term.name, h.term.acronym))
    ]
    exact = [hit for hit in exact if hit.term.acronym == q.strip()] or exact or hits
    if len(exact) == 1 and exact[0].spot:
        return RedirectResponse(exact[0].spot.page, 303)
    return page(request, "labels/templates/search.html", typed=q, hits=hits, most=_MAX_HITS)
