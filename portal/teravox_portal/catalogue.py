"""Listing datasets, slides and volumes as the API and the pages show them."""

from pydantic import BaseModel
from sqlalchemy import func, select
from sqlalchemy.orm import Session

from teravox.errors import InputError
from teravox_portal import addresses
from teravox_portal.models import Dataset, Label, Slide, Volume, folded
from teravox_portal.schemas import DatasetFacts, DatasetListed, DatasetOut, SlideOut, VolumeOut

FACETS = ("species", "stain", "plane")


class Filters(BaseModel):
    """An empty one lets all pass. Letter case and accents do not count."""

    species: str = ""
    stain: str = ""
    plane: str = ""
    holds: str = ""
    """`slides`, `volumes` or `tracts`."""
    text: str = ""

    def passes(self, dataset: DatasetListed) -> bool:
        facts = [getattr(dataset, facet) for facet in FACETS]
        wanted = [getattr(self, facet) for facet in FACETS]
        prose = folded(" ".join([dataset.name, dataset.description, dataset.credit, *facts]))
        counts = dataset.slide_count, dataset.volume_count, dataset.tract_count
        held = dict(zip(("slides", "volumes", "tracts"), counts, strict=True))
        return (
            all(folded(w) in ("", folded(fact)) for w, fact in zip(wanted, facts, strict=True))
            and all(word in prose for word in folded(self.text).split())
            and (not self.holds or held.get(self.holds, 0) > 0)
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
            cover=addresses.thumbnail_address(covers[dataset.id]) if dataset.id in covers else None,
        )
        for dataset, slide_count, volume_count, tract_count in rows
    ]
    return sorted(listed, key=lambda dataset: folded(dataset.name))


def find_dataset(session: Session, name: str) -> Dataset:
    """By its name, in any letter case, or by its number."""
    datasets = session.scalars(select(Dataset).order_by(Dataset.name)).all()
    for spelling in (lambda d: d.name, lambda d: str(d.id), lambda d: folded(d.name)):
        for dataset in datasets:
            if spelling(dataset) in (name, folded(name)):
                return dataset
    known = ", ".join(dataset.name for dataset in datasets[:10]) or "none"
    raise InputError(f"There is no dataset {name!r}. The catalogue has: {known}.")


def set_facts(session: Session, dataset: Dataset, facts: DatasetFacts) -> None:
    namesake = session.scalar(select(Dataset).where(Dataset.name == facts.name))
    if namesake is not None and namesake is not dataset:
        raise InputError(f"Another dataset is called {facts.name!r}. Choose another name.")
    for field in DatasetFacts.model_fields:
        if (value := getattr(facts, field)) is not None:
            setattr(dataset, field, value)


def label_counts(session: Session, dataset: Dataset) -> dict[int, int]:
    """By the slide's id, for slides that have any."""
    query = select(Label.slide_id, func.count()).join(Label.slide).group_by(Label.slide_id)
    return dict(session.execute(query.where(Slide.dataset_id == dataset.id)).all())


def slide_out(slide: Slide) -> SlideOut:
    addressed = {
        "tiles": addresses.tiles_address(slide),
        "thumbnail": addresses.thumbnail_address(slide),
        "cells_folder": addresses.dataset_address(slide.dataset, f"cells/{slide.name}")
        if slide.cells
        else None,
    }
    stored = {field: getattr(slide, field) for field in SlideOut.model_fields.keys() - addressed}
    return SlideOut.model_validate(stored | addressed)


def volume_out(volume: Volume) -> VolumeOut:
    return VolumeOut.model_validate(
        {field: getattr(volume, field) for field in ("id", "name", "kind", "in_atlas_space")}
        | {
            "source": addresses.dataset_address(volume.dataset, volume.path),
            "page": f"/volumes/{volume.id}",
        }
    )
