"""Add finished jobs and existing Zoomify folders to the catalogue, or update them."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from typing import Any, TypeVar
from urllib.parse import quote

from pydantic import BaseModel, ValidationError
from sqlalchemy import select
from sqlalchemy.orm import Session

from teravox import storage, urls
from teravox.errors import InputError
from teravox.parallel import in_threads
from teravox.reporting.stages import public_address, read_outcome
from teravox.slides.files.finding import find_slides
from teravox.slides.files.zoomify import TileFolder, is_zoomify, recorded_pixel_size_um
from teravox.slides.pyramid import TileIndex
from teravox.slides.records import (
    CELL_REPORT,
    SERIES,
    THUMBNAIL,
    CellReport,
    SlideIndex,
    SlideRecord,
)
from teravox.summary import Summary
from teravox_portal.anchoring.ingest import register_job
from teravox_portal.catalogue.datasets import label_counts, set_facts
from teravox_portal.catalogue.schemas import DatasetFacts
from teravox_portal.db.models import Dataset, Slide, Volume
from teravox_portal.web.dependencies import Row

Record = TypeVar("Record", bound=BaseModel)
Fields = dict[str, Any]


@dataclass(frozen=True)
class IngestResult:
    dataset: Dataset
    warnings: list[str]


def add_job(
    session: Session, output: str, facts: DatasetFacts, relay: bool = False
) -> IngestResult:
    """Add a job's slides, volumes and tracts, or bring them up to date. Labels are kept.

    With `relay` the portal reads a bucket on its visitors' behalf, so the bucket can be private.
    """
    outcome, public = read_outcome(output), f"{output}/public"
    dataset = _dataset_at(session, public, facts)
    dataset.base_url = None if relay else outcome.address
    series = _read_record(f"{public}/{SERIES}", SlideIndex)
    records = series.slides if series else ()
    base_url = dataset.base_url
    slides = list(in_threads(lambda record: _slide_fields(record, public, base_url), records, 16))
    warnings = _set_slides(session, dataset, slides)
    if outcome.verdict == "doubtful":
        failed = ", ".join(check.name for check in outcome.summary.checks if check.failed)
        warnings.append(f"The job's verdict is doubtful ({failed}). Its report says why.")
    before, volumes = {one.name: one for one in dataset.volumes}, _volume_fields(outcome.summary)
    dataset.volumes = [_assign(before.get(one["name"]) or Volume(), one) for one in volumes]
    session.flush()
    register_job(session, dataset, output)
    return IngestResult(dataset, warnings)


def _dataset_at(session: Session, public: str, facts: DatasetFacts) -> Dataset:
    """Find the dataset at this location, or one of that name that has moved, or else add one."""
    dataset = session.scalar(select(Dataset).where(Dataset.location == public))
    if dataset is None:
        facts = facts.model_copy(update={"name": facts.name or _name_for(urls.parent(public))})
        dataset = session.scalar(select(Dataset).where(Dataset.name == facts.name))
        if dataset is None or dataset.location is None or storage.exists(dataset.location):
            dataset = Dataset()
    set_facts(session, dataset, facts)
    dataset.location = public
    session.add(dataset)
    session.flush()
    return dataset


def _name_for(output: str) -> str:
    is_generic = urls.name(output).lower() in ("out", "output", "results")
    return urls.name(urls.parent(output) if is_generic else output) or "dataset"


def _read_record(url: str, kind: type[Record]) -> Record | None:
    try:
        return storage.read_model(url, kind)
    except FileNotFoundError:
        return None
    except ValidationError:
        raise InputError(
            f"{url} is damaged, or a newer Teravox wrote it. Upgrade, or run the job again."
        ) from None


def _slide_fields(record: SlideRecord, public: str, base_url: str | None) -> Fields:
    cells = _read_record(f"{public}/cells/{record.name}/{CELL_REPORT}", CellReport)
    return record.model_dump(exclude={"format_version"}) | {
        "location": f"{public}/slides/{record.name}",
        "base_url": base_url and f"{base_url}/slides/{quote(record.name)}",
        "thumbnail": THUMBNAIL,
        "cells": cells and cells.model_dump(mode="json"),
    }


def adopt_zoomify(
    session: Session,
    folder: str,
    facts: DatasetFacts,
    pixel_size_um: float | None = None,
    relay: bool = False,
) -> IngestResult:
    """List a Zoomify folder, or a folder of them, where it lies. Nothing is copied or changed."""

    def describe(url: str) -> Fields:
        pyramid = TileFolder.open(url).pyramid
        has_thumbnail = storage.exists(f"{url}/{THUMBNAIL}")
        bucket_address = None if relay else public_address(url, None)
        return asdict(pyramid) | {
            "name": urls.name(url),
            "location": url,
            "base_url": bucket_address and bucket_address.removesuffix("/public"),
            "thumbnail": THUMBNAIL if has_thumbnail else pyramid.zoomify_path(TileIndex(0, 0, 0)),
            "pixel_size_um": pixel_size_um or recorded_pixel_size_um(url),
        }

    found = [url for url in find_slides([folder]) if is_zoomify(url)]
    if not found:
        raise InputError(f"{folder} holds no Zoomify folder. Convert slides with a [slides] job.")
    if len({urls.name(url) for url in found}) < len(found):
        raise InputError(f"{folder}: two slides have the same name. Adopt each series by itself.")
    slides = list(in_threads(describe, found, 16))
    facts = facts.model_copy(update={"name": facts.name or urls.name(folder)})
    # Names alone do not show that this is the same series; a slide at the same place does.
    same = Dataset.slides.any(Slide.location.in_(found[:500]))
    dataset = session.scalar(select(Dataset).where(Dataset.location.is_(None), same)) or Dataset()
    set_facts(session, dataset, facts)
    session.add(dataset)
    session.flush()
    return IngestResult(dataset, _set_slides(session, dataset, slides))


def _set_slides(session: Session, dataset: Dataset, slides: Sequence[Fields]) -> list[str]:
    labelled, before = label_counts(session, dataset), {s.name: s for s in dataset.slides}
    series, warnings = [], []
    for fields in slides:
        slide = before.pop(fields["name"], None) or Slide()
        resized = (slide.width_px, slide.height_px) != (fields["width_px"], fields["height_px"])
        if resized and slide.id in labelled:
            warnings.append(f"{slide.name} has changed its size. Check where its labels lie.")
        series.append(_assign(slide, fields))
    for unpublished in before.values():
        if unpublished.id in labelled:
            warnings.append(
                f"{unpublished.name} is no longer published, but is kept for its labels."
            )
            series.append(unpublished)
    dataset.slides = [_assign(slide, {"position": i}) for i, slide in enumerate(series)]
    return warnings


def _volume_fields(summary: Summary) -> Iterator[Fields]:
    for view in summary.views:
        layers = [layer for layer in summary.layers if layer.view == view.name]
        scene = {
            "view": view.model_dump(mode="json"),
            "layers": [layer.model_dump(mode="json") for layer in layers],
        }
        shared = {"scene": scene, "in_atlas_space": view.name == "registered"}
        images = [layer for layer in layers if layer.type == "image"]
        if images:
            image = next((layer for layer in images if layer.name == view.name), images[0])
            yield {"name": view.name, "kind": "volume", "path": image.path, **shared}
        if tracts := next((layer for layer in layers if layer.name == "tracts"), None):
            yield {"name": f"{view.name} tracts", "kind": "tracts", "path": tracts.path, **shared}


def _assign(row: Row, fields: Fields) -> Row:
    for field, value in fields.items():
        setattr(row, field, value)
    return row
