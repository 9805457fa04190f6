"""A series from a descriptor, from images, or from both."""

from collections.abc import Mapping, Sequence

from teravox import storage, urls
from teravox.errors import InputError
from teravox.sections.descriptors import MAX_BYTES, parse_series
from teravox.sections.files.images import image_sizes
from teravox.sections.series import (
    SectionSeries,
    SerialSection,
    base_name,
    numbers_from_names,
    renumbered,
    require_distinct,
    stem,
)


def read_series(url: str) -> SectionSeries:
    if not storage.exists(url) or storage.is_folder(url):
        raise InputError(f"{url}: there is no such file. Give the series' descriptor.")
    return parse_series(storage.read(url, 0, MAX_BYTES + 1), url)


def with_images(
    series: SectionSeries, images: Sequence[str], numbers: str | Mapping[str, int], source: str
) -> SectionSeries:
    """Add a section for each image that the descriptor does not list, and number them all."""
    listed = {section.stem.casefold() for section in series.sections}
    by_hand = set() if isinstance(numbers, str) else {stem(name).casefold() for name in numbers}
    sections = list(series.sections)
    for url, number in zip(images, numbers_from_names(images), strict=True):
        name = stem(url).casefold()
        if name in listed:
            continue
        if number is None and numbers != "order" and name not in by_hand:
            raise InputError(
                f"{url} has no section number in its name. End each name with one, like _s001, "
                'or set sections.numbers = "order" to count the images in the order of their names.'
            )
        sections.append(SerialSection(filename=urls.name(url), number=number or 0))
    numbered = renumbered(series.with_sections(sections), numbers)
    require_distinct(numbered, source)
    return numbered


def images_of(series: SectionSeries, images: Sequence[str]) -> dict[int, str]:
    """Match images to section numbers: by exact name, or else by stem in any letter case."""
    by_name = {urls.name(url): url for url in images}
    by_stem = {stem(url).casefold(): url for url in images}
    found = {
        one.number: by_name.get(base_name(one.filename)) or by_stem.get(one.stem.casefold())
        for one in series.sections
    }
    return {number: url for number, url in found.items() if url}


def images_beside(descriptor: str, series: SectionSeries) -> list[str]:
    """List the images that a descriptor names in its own folder, where QuickNII looks."""
    names = {base_name(section.filename).casefold() for section in series.sections}
    beside = storage.list_folder(urls.parent(descriptor))
    return [entry.url for entry in beside if urls.name(entry.url).casefold() in names]


def with_sizes(
    series: SectionSeries, images: Mapping[int, str]
) -> tuple[SectionSeries, dict[int, tuple[int, int]]]:
    """Fill in the sizes that the descriptor lacks, and return each image's true size too."""
    sizes = dict(zip(images, image_sizes(list(images.values())), strict=True))
    sections = (
        one.replace(width=sizes[one.number][0], height=sizes[one.number][1])
        if one.number in sizes and not one.size
        else one
        for one in series.sections
    )
    return series.with_sections(sections), sizes
