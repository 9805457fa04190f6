"""How a series enters the catalogue: from a finished job, from slides, or from a descriptor."""

from sqlalchemy import select
from sqlalchemy.orm import Session

from teravox import storage, urls
from teravox.errors import InputError
from teravox.reporting.stages import read_outcome
from teravox.sections.files.atlases import read_record
from teravox.sections.files.series import read_series
from teravox.sections.records import FOLDER, Cutting
from teravox.sections.series import (
    SectionSeries,
    SerialSection,
    numbers_from_names,
    require_distinct,
    stem,
)
from teravox.sections.targets import short_name
from teravox_portal.anchoring.models import SectionRow, SeriesRow
from teravox_portal.anchoring.stored_series import target_of
from teravox_portal.db.models import Dataset, Slide


def register_job(session: Session, dataset: Dataset, output: str) -> None:
    """Add a job's series, if it has one. What people have stored in the portal is kept."""
    result = read_outcome(output).summary.result.get(FOLDER)
    if result is None:
        return
    folder = f"{output}/public/{FOLDER}"
    series, target = read_series(f"{folder}/series.json"), read_record(f"{folder}/atlas").target
    row = _series_of(session, dataset) or SeriesRow(dataset=dataset)
    edited = {one.section.stem: one.section for one in row.sections if one.edited}
    if edited and target_of(row).size != target.size:
        raise InputError(
            f"{dataset.name} has anchors that were stored for another atlas. Add this job under "
            "another name."
        )
    row.atlas_location, row.target = f"{folder}/atlas", target.model_dump(mode="json")
    cutting = Cutting(plane=result["plane"], flip=result["flip"], hemisphere=result["hemisphere"])
    row.cutting = cutting.model_dump()
    from_job = {one.stem: one for one in series.sections}
    _set_sections(session, row, series.with_sections((from_job | edited).values()))
    files = storage.list_folder(f"{folder}/images")
    previews = {urls.name(file.url): file.url for file in files}
    for one in row.sections:
        one.preview = previews.get(f"{one.section.stem}.jpg")


def series_from_slides(
    session: Session, dataset: Dataset, same_atlas: SeriesRow, cutting: Cutting
) -> SeriesRow:
    """Make a series of a dataset's slides, numbered by their names or else by their order."""
    if _series_of(session, dataset):
        raise InputError(f"{dataset.name} already has a series.")
    if not dataset.slides:
        raise InputError(f"{dataset.name} has no slides to anchor.")
    names = [f"{slide.name}.jpg" for slide in dataset.slides]
    numbers = numbers_from_names(names)
    if None in numbers or len(set(numbers)) < len(numbers):
        numbers = [*range(1, len(names) + 1)]
    sections = (
        SerialSection(
            filename=name, number=number or 0, width=slide.width_px, height=slide.height_px
        )
        for slide, name, number in zip(dataset.slides, names, numbers, strict=True)
    )
    target = target_of(same_atlas)
    series = SectionSeries(
        name=dataset.name, target=target.name, resolution=target.size, sections=()
    )
    row = SeriesRow(dataset=dataset, cutting=cutting.model_dump())
    row.atlas_location, row.target = same_atlas.atlas_location, same_atlas.target
    _set_sections(session, row, series.with_sections(sections))
    return row


def import_anchors(row: SeriesRow, descriptor: SectionSeries) -> None:
    """Store a descriptor's own anchors and markers in the sections of the same name."""
    target = target_of(row)
    names = {
        short_name(name).casefold() for name in (descriptor.target or target.name, target.name)
    }
    if len(names) > 1 or descriptor.resolution not in (None, target.size):
        raise InputError(
            f"This file is anchored to {descriptor.target}, and the series to {target.name}."
        )
    anchored = {one.stem.casefold(): one for one in descriptor.sections if one.anchor}
    pairs = [(one, one.section) for one in row.sections]
    pairs = [(one, stored) for one, stored in pairs if stored.stem.casefold() in anchored]
    if not pairs:
        raise InputError("This file anchors no image of the series. Check the names in it.")
    for one, stored in pairs:
        imported = anchored[stored.stem.casefold()]
        # Markers count in the pixels of their own file.
        width, height = imported.size or (stored.width, stored.height)
        kept = stored.replace(width=width, height=height, extra=stored.extra | imported.extra)
        one.section = kept.replace(anchor=imported.anchor, markers=imported.markers)
        one.edited = True


def _series_of(session: Session, dataset: Dataset) -> SeriesRow | None:
    return session.scalar(select(SeriesRow).where(SeriesRow.dataset_id == dataset.id))


def _set_sections(session: Session, row: SeriesRow, series: SectionSeries) -> None:
    """Store a series in `row`. Sections keep their rows, so that links to them stay valid."""
    require_distinct(series, row.dataset.name)
    with session.no_autoflush:
        own = session.scalars(select(Slide).where(Slide.dataset_id == row.dataset.id))
        slides = {stem(f"{slide.name}.jpg").casefold(): slide for slide in own}
        before = {one.section.stem: one for one in row.sections}
    row.head = series.model_dump(mode="json", exclude={"sections"})
    row.sections = [before.get(section.stem) or SectionRow() for section in series.sections]
    for one, section in zip(row.sections, series.sections, strict=True):
        one.section = section
        one.slide = slides.get(section.stem.casefold())
    session.add(row)
