"""Labels to and from CSV and GeoJSON. An import adds all of a file or none of it."""

import json
from collections.abc import Iterator, Sequence
from functools import cache, partial
from typing import Any

from sqlalchemy import select
from sqlalchemy.orm import Session, contains_eager, joinedload

from teravox import storage
from teravox.errors import InputError
from teravox.formats import text
from teravox.formats.documents import parse_json
from teravox_portal.db.models import Dataset, Label, Slide, search_key
from teravox_portal.labels.exchange.parsing import error_context, is_json, named_rows
from teravox_portal.labels.geometry import LabelGeometry, centroid, validate_geometry
from teravox_portal.labels.hierarchy import get_or_create_term
from teravox_portal.labels.schemas import ImportCounts
from teravox_portal.web.schemas import Input, LongText, Name, ShortText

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


class _LabelRecord(Input):
    slide: ShortText
    term: Name
    acronym: ShortText
    note: LongText
    geometry: LabelGeometry


_RawRecords = Iterator[tuple[str, dict[str, Any]]]


def labels_of(session: Session, dataset: Dataset, slide: Slide | None = None) -> Sequence[Label]:
    query = select(Label).join(Label.slide).where(Slide.dataset_id == dataset.id)
    query = query.where(Slide.id == slide.id) if slide else query
    query = query.options(contains_eager(Label.slide), joinedload(Label.term))
    return session.scalars(query.order_by(Slide.position, Label.id)).all()


def as_csv(labels: Sequence[Label]) -> bytes:
    """Encode labels as CSV with a byte-order mark, without which Excel misreads UTF-8."""
    header = ("slide", "term", "acronym", "x_px", "y_px", "note", "geometry")
    rows: list[Sequence[object]] = [header]
    for label in labels:
        is_point = label.geometry["type"] == "Point"
        outline = "" if is_point else json.dumps(label.geometry, separators=(",", ":"))
        term, centre = label.term, centroid(label.geometry["coordinates"])
        rows.append((label.slide.name, term.name, term.acronym, *centre, label.note, outline))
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


def export_file(session: Session, dataset: Dataset, url: str, slide_name: str | None) -> None:
    """Write a dataset's labels, or one slide's, in the format that the file's suffix names."""
    writers = {"csv": as_csv, "geojson": as_geojson, "json": as_geojson}
    if (write := writers.get(url.rpartition(".")[2].lower())) is None:
        raise InputError(
            f"{url}: labels are written as CSV or GeoJSON. End it in .csv or .geojson."
        )
    slide = find_slide(dataset, slide_name) if slide_name else None
    storage.write(url, write(labels_of(session, dataset, slide)))


def import_labels(
    session: Session, dataset: Dataset, data: bytes, name: str, slide_name: str | None = None
) -> ImportCounts:
    """Add a file's labels, except duplicates. Those that name no slide go on `slide_name`."""
    slide = find_slide(dataset, slide_name) if slide_name else None
    content = text.decode(data, name)
    entries = _from_geojson(content, name) if is_json(content) else _from_csv(content, name)
    slide_named = cache(partial(find_slide, dataset))
    term_named = cache(partial(get_or_create_term, session))
    existing = {_identity(label) for label in labels_of(session, dataset)}
    added, known = [], 0
    for where, unchecked in entries:
        with error_context(where):
            entry = _LabelRecord.model_validate(unchecked)
            target = slide if slide and not entry.slide else slide_named(entry.slide)
            term = term_named(entry.term, "" if entry.acronym == entry.term else entry.acronym)
            shape = validate_geometry(target, entry.geometry)
        label = Label(slide_id=target.id, term_id=term.id, geometry=shape, note=entry.note)
        if _identity(label) in existing:
            known += 1
        else:
            added.append(label)
    session.add_all(added)
    return ImportCounts(added=len(added), known=known)


def _identity(label: Label) -> tuple[int, int, str, str]:
    return label.slide_id, label.term_id, json.dumps(label.geometry, sort_keys=True), label.note


def find_slide(dataset: Dataset, name: str) -> Slide:
    """Find a slide by name: also with a suffix, in another case or without leading zeros."""
    if not name and len(dataset.slides) == 1:
        return dataset.slides[0]
    for spelled in (str, search_key, lambda words: search_key(words).lstrip("0")):
        for typed in filter(None, (name, name.rpartition(".")[0])):
            slides = [slide for slide in dataset.slides if spelled(slide.name) == spelled(typed)]
            if len(slides) == 1:
                return slides[0]
    known = ", ".join(slide.name for slide in dataset.slides[:4]) or "none"
    fault = f"{dataset.name} has no slide {name!r}" if name else "no slide is named"
    raise InputError(f"{fault}. Name one of the dataset's slides, such as: {known}.")


def _from_csv(content: str, name: str) -> _RawRecords:
    for where, cells in named_rows(content, name, _COLUMNS):
        x, y, outline = (cells.pop(field) for field in ("x", "y", "geometry"))
        with error_context(where):
            point = None if outline else {"type": "Point", "coordinates": [_pixel(x), _pixel(y)]}
            geometry = point or parse_json(outline, "the geometry")
        yield where, {**cells, "term": cells["term"] or cells["acronym"], "geometry": geometry}


def _pixel(cell: str) -> float:
    if (value := text.to_number(cell)) is None:
        raise InputError(
            f"{cell!r} is not a position. Give x_px and y_px like 1250.5, with no unit or "
            "thousands separator."
        )
    return value


def _from_geojson(content: str, name: str) -> _RawRecords:
    whole = parse_json(content, name)
    if isinstance(whole, dict) and whole.get("format_version", 1) != FORMAT_VERSION:
        raise InputError(f"{name}: a newer Teravox wrote this file. Upgrade Teravox.")
    features = whole.get("features", [whole]) if isinstance(whole, dict) else whole
    for number, feature in enumerate(features if isinstance(features, list) else [None], 1):
        where = f"{name}, feature {number}"
        if not isinstance(feature, dict) or "geometry" not in feature:
            raise InputError(f"{where} has no geometry. Give a GeoJSON FeatureCollection.")
        facts = _properties(feature.get("properties"))
        classed = _properties(facts.get("classification")).get("name")  # as QuPath writes it
        names = (facts.get("term"), facts.get("name"), classed, facts.get("acronym"))
        words = {field: str(facts.get(field, "")) for field in ("slide", "acronym", "note")}
        term = str(next(filter(None, names), "Unnamed"))
        yield where, {**words, "term": term, "geometry": feature["geometry"]}


def _properties(value: object) -> dict[str, Any]:
    given = value if isinstance(value, dict) else {}
    return {key.lower(): fact for key, fact in given.items() if fact is not None}
