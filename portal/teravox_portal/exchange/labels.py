"""Labels to and from CSV and GeoJSON. An import adds all of a file or none of it."""

import json
from collections.abc import Iterator, Sequence
from functools import cache, partial
from typing import Any

from sqlalchemy import select
from sqlalchemy.orm import Session, contains_eager, joinedload

from teravox.errors import InputError
from teravox.formats import text
from teravox_portal.exchange.reading import blaming, is_json, named_rows, parsed_json
from teravox_portal.geometry import Geometry, middle, placed_on
from teravox_portal.hierarchy import term_for
from teravox_portal.models import Dataset, Label, Slide, folded
from teravox_portal.schemas import Imported, Input, Name, Prose, Word

FORMAT_VERSION = 1
_COLUMNS = {
    "term": ("term", "name", "label", "structure", "acronym"),
    "acronym": ("acronym", "abbreviation"),
    "slide": ("slide", "section", "image", "file"),
    "x": ("x_px", "x"),
    "y": ("y_px", "y"),
    "note": ("note", "notes", "comment"),
    "geometry": ("geometry",),
}


class _Entry(Input):
    slide: Word
    term: Name
    acronym: Word
    note: Prose
    geometry: Geometry


_Unchecked = Iterator[tuple[str, dict[str, Any]]]


def labels_of(session: Session, dataset: Dataset, slide: Slide | None = None) -> Sequence[Label]:
    query = select(Label).join(Label.slide).where(Slide.dataset_id == dataset.id)
    query = query.where(Slide.id == slide.id) if slide else query
    query = query.options(contains_eager(Label.slide), joinedload(Label.term))
    return session.scalars(query.order_by(Slide.position, Label.id)).all()


def as_csv(labels: Sequence[Label]) -> bytes:
    """With a byte-order mark, without which Excel misreads UTF-8."""
    rows: list[Sequence[object]] = [
        ("slide", "term", "acronym", "x_px", "y_px", "note", "geometry")
    ]
    for label in labels:
        is_point = label.geometry["type"] == "Point"
        outline = "" if is_point else json.dumps(label.geometry, separators=(",", ":"))
        term, place = label.term, middle(label.geometry["coordinates"])
        rows.append((label.slide.name, term.name, term.acronym, *place, label.note, outline))
    return text.csv_text(rows).encode("utf-8-sig")


def as_geojson(labels: Sequence[Label]) -> bytes:
    features = [
        {
            "type": "Feature",
            "geometry": label.geometry,
            "properties": {
                "objectType": "annotation",  # for QuPath, as is `name`
                "name": label.term.name,
                "acronym": label.term.acronym,
                "slide": label.slide.name,
                "note": label.note,
            },
        }
        for label in labels
    ]
    whole = {"type": "FeatureCollection", "format_version": FORMAT_VERSION, "features": features}
    return json.dumps(whole, ensure_ascii=False).encode()


def import_labels(
    session: Session, dataset: Dataset, data: bytes, name: str, slide: Slide | None = None
) -> Imported:
    """Labels that name no slide go on `slide`. One that is there already is not added again."""
    content = text.decode(data, name)
    entries = _from_geojson(content, name) if is_json(content) else _from_csv(content, name)
    slide_named = cache(partial(find_slide, dataset))
    term_named = cache(partial(term_for, session))
    held = {_identity(label) for label in labels_of(session, dataset)}
    added, known = [], 0
    for place, unchecked in entries:
        with blaming(place):
            entry = _Entry.model_validate(unchecked)
            target = slide if slide and not entry.slide else slide_named(entry.slide)
            term = term_named(entry.term, "" if entry.acronym == entry.term else entry.acronym)
            shape = placed_on(target, entry.geometry)
        label = Label(slide_id=target.id, term_id=term.id, geometry=shape, note=entry.note)
        if _identity(label) in held:
            known += 1
        else:
            added.append(label)
    session.add_all(added)
    return Imported(added=len(added), known=known)


def _identity(label: Label) -> tuple[int, int, str, str]:
    return label.slide_id, label.term_id, json.dumps(label.geometry, sort_keys=True), label.note


def find_slide(dataset: Dataset, name: str) -> Slide:
    """Also by its file's name, in another case, or without the zeros that a spreadsheet drops."""
    if not name and len(dataset.slides) == 1:
        return dataset.slides[0]
    for spelled in (str, folded, lambda words: folded(words).lstrip("0")):
        for typed in filter(None, (name, name.rpartition(".")[0])):
            slides = [slide for slide in dataset.slides if spelled(slide.name) == spelled(typed)]
            if len(slides) == 1:
                return slides[0]
    known = ", ".join(slide.name for slide in dataset.slides[:4]) or "none"
    fault = f"{dataset.name} has no slide {name!r}" if name else "no slide is named"
    raise InputError(f"{fault}. Name one of the dataset's slides, such as: {known}.")


def _from_csv(content: str, name: str) -> _Unchecked:
    for place, cells in named_rows(content, name, _COLUMNS):
        x, y, outline = (cells.pop(field) for field in ("x", "y", "geometry"))
        with blaming(place):
            point = None if outline else {"type": "Point", "coordinates": [_pixel(x), _pixel(y)]}
            geometry = point or parsed_json(outline)
        yield place, {**cells, "term": cells["term"] or cells["acronym"], "geometry": geometry}


def _pixel(cell: str) -> float:
    if (value := text.to_number(cell)) is None:
        raise InputError(
            f"{cell!r} is not a position. Give x_px and y_px like 1250.5, with no unit or "
            "thousands separator."
        )
    return value


def _from_geojson(content: str, name: str) -> _Unchecked:
    with blaming(name):
        whole = parsed_json(content)
        if isinstance(whole, dict) and whole.get("format_version", 1) != FORMAT_VERSION:
            raise InputError("a newer Teravox wrote this file. Upgrade Teravox.")
    features = whole.get("features", [whole]) if isinstance(whole, dict) else whole
    for number, feature in enumerate(features if isinstance(features, list) else [None], 1):
        place = f"{name}, feature {number}"
        if not isinstance(feature, dict) or "geometry" not in feature:
            raise InputError(f"{place} has no geometry. Give a GeoJSON FeatureCollection.")
        facts = _properties(feature.get("properties"))
        classed = _properties(facts.get("classification")).get("name")  # as QuPath writes it
        names = (facts.get("term"), facts.get("name"), classed, facts.get("acronym"))
        words = {field: str(facts.get(field, "")) for field in ("slide", "acronym", "note")}
        term = str(next(filter(None, names), "Unnamed"))
        yield place, {**words, "term": term, "geometry": feature["geometry"]}


def _properties(value: object) -> dict[str, Any]:
    given = value if isinstance(value, dict) else {}
    return {key.lower(): fact for key, fact in given.items() if fact is not None}
