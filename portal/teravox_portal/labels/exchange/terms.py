"""The hierarchy of terms from a table or an atlas's ontology, and back to a table."""

from collections.abc import Iterable
from dataclasses import dataclass

from sqlalchemy import select
from sqlalchemy.orm import Session

from teravox import storage
from teravox.atlas.files.ontologies import read_ontology_file
from teravox.atlas.ontology import Ontology
from teravox.errors import InputError
from teravox.formats import text
from teravox_portal.db.models import Term
from teravox_portal.labels.exchange.parsing import error_context, is_json, named_rows
from teravox_portal.labels.hierarchy import find_term, move_under
from teravox_portal.labels.schemas import ImportCounts, TermIn

_COLUMNS = {
    "name": ("name", "term", "structure"),
    "acronym": ("acronym", "abbreviation"),
    "parent": ("parent", "parent_id", "parent_structure_id"),
    "colour": ("colour", "color", "color_hex_triplet"),
    "links": ("links", "link", "url"),
    "id": ("id", "structure_id"),
}


@dataclass(frozen=True)
class _TermRecord:
    where: str
    term: TermIn
    id: str
    parent: str
    """An id in the same file, or a name or an acronym."""


def as_csv(session: Session) -> bytes:
    rows: list[tuple[object, ...]] = [("id", "name", "acronym", "parent", "colour", "links")]
    for term in session.scalars(select(Term).order_by(Term.id)):
        links = "\n".join(f"{link['title']} {link['url']}" for link in term.links)
        rows.append((term.id, term.name, term.acronym, term.parent_id, term.colour, links))
    return text.csv_text(rows).encode("utf-8-sig")


def import_file(session: Session, url: str) -> ImportCounts:
    data = storage.read(url)
    if url.lower().endswith(".label") or is_json(text.decode(data, url)):
        return _import_ontology(session, read_ontology_file(url))
    return import_table(session, data, url)


def import_table(session: Session, data: bytes, name: str) -> ImportCounts:
    entries = []
    for where, cells in named_rows(text.decode(data, name), name, _COLUMNS):
        # A cell of links has one on each line: a title if wanted, then the address.
        lines = filter(None, map(str.strip, cells["links"].split("\n")))
        titled = (line.rpartition(" ") for line in lines)
        links = [{"title": title or url[:300], "url": url} for title, _, url in titled]
        colour = f"#{cells['colour'].removeprefix('#').zfill(6)}" if cells["colour"] else None
        with error_context(where):
            names = {"name": cells["name"], "acronym": cells["acronym"]}
            term = TermIn.model_validate({**names, "colour": colour, "links": links})
        entries.append(_TermRecord(where, term, cells["id"], cells["parent"]))
    return _merge(session, entries)


def _import_ontology(session: Session, ontology: Ontology) -> ImportCounts:
    entries = []
    for region in ontology.regions:
        where = f"{ontology.name}, region {region.id}"
        with error_context(where):
            term = TermIn(name=region.name, acronym=region.acronym, colour=region.colour)
        parent = str(region.parent) if region.parent in ontology.by_id else ""
        entries.append(_TermRecord(where, term, str(region.id), parent))
    return _merge(session, (entry for entry in entries if entry.id != "0"))  # 0 is the background


def _merge(session: Session, entries: Iterable[_TermRecord]) -> ImportCounts:
    """Add or update terms. What a file leaves empty stays as it is in the catalogue."""
    merged, added = [], 0
    for entry in entries:
        given = entry.term
        with error_context(entry.where):
            term = _existing_term(session, given)
        if term is None:
            term, added = Term(name=given.name, acronym=given.acronym, links=[]), added + 1
            session.add(term)
        term.acronym = term.acronym or given.acronym
        term.colour = given.colour or term.colour
        links = [link.model_dump() for link in given.links]
        term.links = term.links + [link for link in links if link not in term.links]
        merged.append((entry, term))
    by_id = {entry.id: term for entry, term in merged if entry.id}
    for entry, term in merged:
        if entry.parent:
            with error_context(entry.where):
                parent = by_id.get(entry.parent) or find_term(session, entry.parent)
                if parent is None:
                    raise InputError(f"the parent {entry.parent!r} is unknown. Add a row for it.")
                move_under(term, parent)
    return ImportCounts(added=added, known=len(merged) - added)


def _existing_term(session: Session, given: TermIn) -> Term | None:
    """Find the same term, also one that a label created from its name alone."""
    term = find_term(session, given.name, given.acronym)
    bare = select(Term).where(Term.name == given.name, Term.acronym == "")
    return term or session.scalar(bare)
