"""The hierarchy of terms, and search."""

from typing import Annotated

from fastapi import APIRouter, HTTPException, Query, Response
from sqlalchemy import exists, select
from sqlalchemy.orm import Session

from teravox.errors import InputError
from teravox_portal.db.models import Label, Slide, Term
from teravox_portal.labels import hierarchy, search
from teravox_portal.labels.exchange import terms as files
from teravox_portal.labels.schemas import (
    ImportCounts,
    LabelHits,
    TermEdit,
    TermHit,
    TermIn,
    TermListed,
    TermOut,
)
from teravox_portal.web.dependencies import (
    FILE_BODY,
    MAX_ID,
    CurrentUser,
    Db,
    Upload,
    download,
    get_or_404,
)

router = APIRouter(prefix="/api", tags=["Terms"])

Limit = Annotated[int, Query(ge=1, le=200)]


@router.get("/search")
def search_terms(
    db: Db, q: Annotated[str, Query(max_length=300)], limit: Limit = 20
) -> list[TermHit]:
    """Search by name or acronym, the closest first, each with a label that shows it."""
    return search.search_terms(db, q, limit)


@router.get("/terms")
def list_terms(db: Db, parent: int | None = None) -> list[TermListed]:
    """List the terms directly under `parent`, or else those at the top."""
    return hierarchy.children_of(db, None if parent is None else get_or_404(db, Term, parent).id)


@router.post("/terms", status_code=201)
def add_term(db: Db, _: CurrentUser, given: TermIn) -> TermOut:
    return _save(db, Term(), given)


@router.get("/terms.csv")
def export_terms(db: Db) -> Response:
    return download(files.as_csv(db), "terms.csv")


@router.post("/terms.csv", openapi_extra=FILE_BODY)
def import_terms(db: Db, _: CurrentUser, data: Upload) -> ImportCounts:
    """Import the CSV file in the body. Known terms take its parent, colour and links."""
    imported = files.import_table(db, data, "The file")
    db.commit()
    return imported


@router.get("/terms/{term_id}")
def read_term(db: Db, term_id: int) -> TermOut:
    """Read a term with its place in the hierarchy and related links."""
    return hierarchy.term_out(get_or_404(db, Term, term_id))


@router.get("/terms/{term_id}/slides")
def list_slides_that_show_a_term(
    db: Db,
    term_id: int,
    beside: int | None = None,
    offset: Annotated[int, Query(ge=0, le=MAX_ID)] = 0,
    limit: Limit = 50,
) -> LabelHits:
    """List them in series order. `beside` leaves one slide out and puts its neighbours first."""
    slide = None if beside is None else get_or_404(db, Slide, beside)
    return search.slides_showing(
        db, get_or_404(db, Term, term_id), slide, slice(offset, offset + limit)
    )


@router.put("/terms/{term_id}")
def edit_term(db: Db, _: CurrentUser, term_id: int, edit: TermEdit) -> TermOut:
    term = get_or_404(db, Term, term_id, edit.version)
    return _save(db, term, edit)


@router.delete("/terms/{term_id}", status_code=204)
def remove_term(db: Db, _: CurrentUser, term_id: int, version: int) -> None:
    """Remove a term that has no labels and no parts."""
    term = get_or_404(db, Term, term_id, version)
    uses = exists().where(Label.term_id == term.id) | exists().where(Term.parent_id == term.id)
    if db.scalar(select(uses)):
        raise HTTPException(409, f"{term.name} has labels or parts. Remove or move those first.")
    db.delete(term)
    db.commit()


def _save(db: Session, term: Term, given: TermIn) -> TermOut:
    duplicate = db.scalar(
        select(Term).where(Term.name == given.name, Term.acronym == given.acronym)
    )
    if duplicate is not None and duplicate is not term:
        raise InputError(f"There is a term {given.name!r} already. Change the name or acronym.")
    hierarchy.move_under(term, get_or_404(db, Term, given.parent_id) if given.parent_id else None)
    term.name, term.acronym, term.colour = given.name, given.acronym, given.colour
    term.links = [link.model_dump() for link in given.links]
    db.add(term)
    db.commit()
    return hierarchy.term_out(term)
