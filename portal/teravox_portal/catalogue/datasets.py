"""Listing datasets, slides and volumes as the API and the pages show them."""

from pydantic import BaseModel
from sqlalchemy import func, select
from sqlalchemy.orm import Session

from teravox.errors import InputError
from teravox_portal.catalogue.schemas import (
    DatasetFacts,
    DatasetListed,
    DatasetOut,
    SlideOut,
    VolumeOut,
)
from teravox_portal.db.models import Dataset, Label, Slide, Volume, search_key
from teravox_portal.web import links

FACETS = ("species", "stain", "plane")


class Filters(BaseModel):
    """An empty filter matches everything. Letter case and accents are ignored."""

    species: str = ""
    stain: str = ""
    plane: str = ""
    holds: str = ""
    """`slides`, `volumes` or `tracts`."""
    text: str = ""

    def matches(self, dataset: DatasetListed) -> bool:
        facts = [getattr(dataset, facet) for facet in FACETS]
        wanted = [getattr(self, facet) for facet in FACETS]
        searchable = search_key(
            " ".join([dataset.name, dataset.description, dataset.credit, *facts])
        )
        counts = dataset.slide_count, dataset.volume_count, dataset.tract_count
        contents = dict(zip(("slides", "volumes", "tracts"), counts, strict=True))
        return (
            all(
                search_key(w) in ("", search_key(fact))
                for w, fact in zip(wanted, facts, strict=True)
            )
            and all(word in searchable for word in search_key(self.text).split())
            and (not self.holds or contents.get(self.holds, 0) > 0)
        )


def list_datasets(session: Session) -> list[DatasetListed]:
    slides = select(func.count()).where(Slide.dataset_id == Dataset.id).label("slides")
    volumes = select(func.count()).where(Volume.dataset_id == Dataset.id)
    counts = [volumes.where(Volume.kind == kind).label(kind) for kind in ("volume", "tracts")]
    rows = session.execute(select(Dataset, slides, *counts)).all()
    middles = select(Slide.dataset_id, (func.max(Slide.position) // 2).label("position"))
    middle = middles.group_by(Slide.dataset_id).subquery()
    is_middle = (Slide.dataset_id == middle.c.dataset_id) & (Slide.position == middle.c.position)
    covers = {s.dataset_id: s for s in session.scalars(select(Slide).join(middle, is_middle))}
    listed = [
        DatasetListed(
            **dict(DatasetOut.model_validate(dataset)),
            slide_count=slide_count,
            volume_count=volume_count,
            tract_count=tract_count,
            cover=links.thumbnail_url(covers[dataset.id]) if dataset.id in covers else None,
        )
        for dataset, slide_count, volume_count, tract_count in rows
    ]
    return sorted(listed, key=lambda dataset: search_key(dataset.name))


def find_dataset(session: Session, name: str) -> Dataset:
    """Find a dataset by its name, in any letter case, or by its number."""
    datasets = session.scalars(select(Dataset).order_by(Dataset.name)).all()
    for spelling in (lambda d: d.name, lambda d: str(d.id), lambda d: search_key(d.name)):
        for dataset in datasets:
            if spelling(dataset) in (name, search_key(name)):
                return dataset
    known = ", ".join(dataset.name for dataset in datasets[:10]) or "none"
    raise InputError(f"There is no dataset {name!r}. The catalogue has: {known}.")


def set_facts(session: Session, dataset: Dataset, facts: DatasetFacts) -> None:
    same_name = session.scalar(select(Dataset).where(Dataset.name == facts.name))
    if same_name is not None and same_name is not dataset:
        raise InputError(f"Another dataset is called {facts.name!r}. Choose another name.")
    for field in DatasetFacts.model_fields:
        if (value := getattr(facts, field)) is not None:
            setattr(dataset, field, value)


def label_counts(session: Session, dataset: Dataset) -> dict[int, int]:
    """Count the labels by slide id, for the slides that have any."""
    query = select(Label.slide_id, func.count()).join(Label.slide).group_by(Label.slide_id)
    return dict(session.execute(query.where(Slide.dataset_id == dataset.id)).all())


def slide_out(slide: Slide) -> SlideOut:
    cells = links.dataset_url(slide.dataset, f"cells/{slide.name}") if slide.cells else None
    thumbnail = links.thumbnail_url(slide)
    addressed = {"tiles": links.tiles_url(slide), "thumbnail": thumbnail, "cells_folder": cells}
    stored = {field: getattr(slide, field) for field in SlideOut.model_fields.keys() - addressed}
    return SlideOut.model_validate(stored | addressed)


def volume_out(volume: Volume) -> VolumeOut:
    stored = {field: getattr(volume, field) for field in ("id", "name", "kind", "in_atlas_space")}
    source = links.dataset_url(volume.dataset, volume.path)
    return VolumeOut(**stored, source=source, page=f"/volumes/{volume.id}")
