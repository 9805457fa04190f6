"""Terms: finding one by what was typed, and keeping their hierarchy a tree."""

from urllib.parse import quote

from sqlalchemy import func, or_, select
from sqlalchemy.orm import Session, aliased

from teravox.errors import InputError
from teravox_portal.db.models import Label, Term, search_key
from teravox_portal.labels.schemas import ExternalLink, TermBrief, TermListed, TermOut

_SEARCH_URLS = {
    "PubMed": "https://pubmed.ncbi.nlm.nih.gov/?term={}",
    "Connections in PubMed": "https://pubmed.ncbi.nlm.nih.gov/?term={}+AND+connections",
    "Gene expression in PubMed": "https://pubmed.ncbi.nlm.nih.gov/?term={}+AND+gene+expression",
    "Wikipedia": "https://en.wikipedia.org/w/index.php?search={}",
}


def find_term(session: Session, name: str, acronym: str = "") -> Term | None:
    """Find a term by name or acronym, or by both if both are given.

    Letter case counts only where it must: the Allen atlas has both CM and cm.
    """
    key = search_key(name)
    alike = or_(Term.folded_name == key, Term.folded_acronym == key)
    terms = session.scalars(select(Term).where(alike).order_by(Term.id)).all()
    if acronym:
        terms = [
            t for t in terms if (t.folded_name, t.folded_acronym) == (key, search_key(acronym))
        ]
    exact = [t for t in terms if t.name == name and t.acronym == acronym]
    terms = exact or [term for term in terms if name in (term.name, term.acronym)] or terms
    if len(terms) > 1:
        choices = "; ".join(f"{term.name} ({term.acronym})" for term in terms[:6])
        raise InputError(f"{name!r} names several terms. Give one of: {choices}.")
    return terms[0] if terms else None


def get_or_create_term(session: Session, name: str, acronym: str = "") -> Term:
    """Find a term by name, or add it at the top of the hierarchy."""
    if (term := find_term(session, name, acronym)) is None:
        term = Term(name=name, acronym=acronym)
        session.add(term)
        session.flush()
    return term


def ancestors(term: Term) -> list[Term]:
    """List the terms from the root down to the parent."""
    above: list[Term] = []
    # Two moves made at the same moment can close a cycle that neither could see.
    while term.parent is not None and term.parent not in above:
        term = term.parent
        above.insert(0, term)
    return above


def move_under(term: Term, parent: Term | None) -> None:
    if parent is not None and term in (parent, *ancestors(parent)):
        raise InputError(
            f"{term.name} cannot lie under {parent.name}, which is a part of it. Choose another "
            "parent."
        )
    term.parent = parent


def children_of(session: Session, parent_id: int | None) -> list[TermListed]:
    child = aliased(Term)
    rows = session.execute(
        select(
            *(Term.id, Term.name, Term.acronym, Term.colour),
            select(func.count()).where(child.parent_id == Term.id).label("children"),
            select(func.count()).where(Label.term_id == Term.id).label("labels"),
        )
        .where(Term.parent_id == parent_id)
        .order_by(Term.folded_name, Term.id)
    )
    return [TermListed.model_validate(row) for row in rows]


def term_out(term: Term) -> TermOut:
    return TermOut(
        **dict(TermBrief.model_validate(term)),
        parent_id=term.parent_id,
        version=term.version,
        links=[ExternalLink(**link) for link in term.links],
        look_ups=[
            ExternalLink(title=title, url=address.format(quote(term.name[:150], safe="")))
            for title, address in _SEARCH_URLS.items()
        ],
        ancestors=[TermBrief.model_validate(above) for above in ancestors(term)],
    )
