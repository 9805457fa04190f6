"""Search for terms by name or acronym, and for the slides that are labelled with them."""

from collections.abc import Sequence

from sqlalchemy import case, func, or_, select
from sqlalchemy.orm import Session

from teravox_portal.db.models import Dataset, Label, Slide, Term, search_key
from teravox_portal.labels.schemas import LabelHit, LabelHits, TermBrief, TermHit
from teravox_portal.web.links import thumbnail_url

_MAX_WORDS = 8
_CANDIDATES = 1000
"""Of a query that matches more terms, such as one letter, only the closest are ranked."""


def search_terms(session: Session, typed: str, limit: int) -> list[TermHit]:
    """Find the terms that hold every word: exact ones first, and among equals those with labels."""
    typed = " ".join(typed.replace("\0", " ").split())
    key = search_key(typed)
    if not key.strip():
        return []
    name, acronym = Term.folded_name, Term.folded_acronym
    holds_words = [
        or_(name.contains(word, autoescape=True), acronym.contains(word, autoescape=True))
        for word in key.split()[:_MAX_WORDS]
    ]
    closeness = case(
        (Term.acronym == typed, 0),
        (or_(acronym == key, name == key), 1),
        (or_(acronym.startswith(key, autoescape=True), name.startswith(key, autoescape=True)), 2),
        else_=3,
    )
    matches = select(Term.id, closeness.label("closeness"), func.length(name).label("length"))
    near = matches.where(*holds_words).order_by("closeness", "length", Term.id)
    closest = near.limit(_CANDIDATES).subquery()
    # Not EXISTS, for which PostgreSQL reads every label.
    a_label = select(Label.term_id).where(Label.term_id == Term.id).limit(1).scalar_subquery()
    order = closest.c.closeness, a_label.is_(None), closest.c.length, Term.id
    query = select(Term).join(closest, closest.c.id == Term.id).order_by(*order)
    return _term_hits(session, session.scalars(query.limit(limit)).all())


def _term_hits(session: Session, terms: Sequence[Term]) -> list[TermHit]:
    tallies = session.execute(
        select(Label.term_id, func.count(), func.min(Label.id))
        .where(Label.term_id.in_([term.id for term in terms]))
        .group_by(Label.term_id)
    ).all()
    spots = _label_hits(session, [first for _, _, first in tallies])
    used = {term_id: (count, spots.get(first)) for term_id, count, first in tallies}
    return [
        TermHit(term=TermBrief.model_validate(term), labels=count, spot=spot)
        for term in terms
        for count, spot in [used.get(term.id, (0, None))]
    ]


def slides_showing(session: Session, term: Term, beside: Slide | None, part: slice) -> LabelHits:
    """List a term's slides in series order; given `beside`, all others, the nearest first."""
    shows = [Label.term_id == term.id]
    query = select(func.min(Label.id)).join(Label.slide).group_by(Slide.id)
    label_ids: Sequence[int] = []
    if beside is not None:
        shows.append(Label.slide_id != beside.id)
        is_sibling = Slide.dataset_id == beside.dataset_id
        distance = case((is_sibling, func.abs(Slide.position - beside.position)), else_=2**30)
        query = query.order_by(distance)
    query = query.where(*shows).order_by(Slide.dataset_id, Slide.position)
    if beside is not None:  # Its own series mostly has enough, and is quick to look through.
        label_ids = session.scalars(query.where(is_sibling).slice(part.start, part.stop)).all()
    if len(label_ids) < part.stop - part.start:
        label_ids = session.scalars(query.slice(part.start, part.stop)).all()
    spots = _label_hits(session, label_ids)
    total = session.execute(select(func.count(Label.slide_id.distinct())).where(*shows))
    return LabelHits(total=total.scalar_one(), spots=[spots[i] for i in label_ids if i in spots])


def _label_hits(session: Session, label_ids: Sequence[int]) -> dict[int, LabelHit]:
    rows = session.execute(
        select(Label.id, Slide, Dataset.name)
        .join(Label.slide)
        .join(Slide.dataset)
        .where(Label.id.in_(label_ids))
    )
    return {
        label_id: LabelHit(
            label_id=label_id,
            slide_id=slide.id,
            slide=slide.name,
            dataset=dataset,
            thumbnail=thumbnail_url(slide),
            page=f"/slides/{slide.id}#label={label_id}",
        )
        for label_id, slide, dataset in rows
    }
