"""From a name or an acronym to the spots that show it."""

from collections.abc import Sequence

from sqlalchemy import case, exists, func, or_, select
from sqlalchemy.orm import Session

from teravox_portal.addresses import thumbnail_address
from teravox_portal.models import Dataset, Label, Slide, Term, folded
from teravox_portal.schemas import Hit, Spot, Spots, TermBrief

_MOST_WORDS = 8


def search_terms(session: Session, typed: str, limit: int) -> list[Hit]:
    """Terms that hold every word. Exact ones come first, and among equals those with labels."""
    typed = " ".join(typed.replace("\0", " ").split())
    key = folded(typed)
    if not key.strip():
        return []
    name, acronym = Term.folded_name, Term.folded_acronym
    holds_words = [
        or_(name.contains(word, autoescape=True), acronym.contains(word, autoescape=True))
        for word in key.split()[:_MOST_WORDS]
    ]
    closeness = case(
        (Term.acronym == typed, 0),
        (or_(acronym == key, name == key), 1),
        (or_(acronym.startswith(key, autoescape=True), name.startswith(key, autoescape=True)), 2),
        else_=3,
    )
    is_labelled = exists().where(Label.term_id == Term.id)
    order = closeness, is_labelled.desc(), func.length(name), Term.id
    terms = session.scalars(select(Term).where(*holds_words).order_by(*order).limit(limit)).all()
    return _hits(session, terms)


def _hits(session: Session, terms: Sequence[Term]) -> list[Hit]:
    tallies = session.execute(
        select(Label.term_id, func.count(), func.min(Label.id))
        .where(Label.term_id.in_([term.id for term in terms]))
        .group_by(Label.term_id)
    ).all()
    spots = _spots(session, [first for _, _, first in tallies])
    used = {term_id: (count, spots.get(first)) for term_id, count, first in tallies}
    return [
        Hit(term=TermBrief.model_validate(term), labels=count, spot=spot)
        for term in terms
        for count, spot in [used.get(term.id, (0, None))]
    ]


def slides_showing(session: Session, term: Term, beside: Slide | None, part: slice) -> Spots:
    """In series order; or, given a slide, all others, with its nearest neighbours first."""
    firsts = select(Label.slide_id, func.min(Label.id).label("label_id"))
    firsts = firsts.where(Label.term_id == term.id).group_by(Label.slide_id)
    if beside is not None:
        firsts = firsts.where(Label.slide_id != beside.id)
    shown = firsts.subquery()
    query = select(shown.c.label_id).join(Slide, Slide.id == shown.c.slide_id)
    if beside is not None:
        is_sibling = Slide.dataset_id == beside.dataset_id
        distance = case((is_sibling, func.abs(Slide.position - beside.position)), else_=2**30)
        query = query.order_by(distance)
    query = query.order_by(Slide.dataset_id, Slide.position).slice(part.start, part.stop)
    label_ids = session.scalars(query).all()
    spots = _spots(session, label_ids)
    total = session.execute(select(func.count()).select_from(shown)).scalar_one()
    return Spots(total=total, spots=[spots[i] for i in label_ids if i in spots])


def _spots(session: Session, label_ids: Sequence[int]) -> dict[int, Spot]:
    rows = session.execute(
        select(Label.id, Slide, Dataset.name)
        .join(Label.slide)
        .join(Slide.dataset)
        .where(Label.id.in_(label_ids))
    )
    return {
        label_id: Spot(
            label_id=label_id,
            slide_id=slide.id,
            slide=slide.name,
            dataset=dataset,
            thumbnail=thumbnail_address(slide),
            page=f"/slides/{slide.id}#label={label_id}",
        )
        for label_id, slide, dataset in rows
    }
