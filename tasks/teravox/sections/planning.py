"""From `[sections]` and `[atlas]` to stages, refusing at once what could not be done."""

import math
import re
from dataclasses import dataclass

from teravox import storage, urls
from teravox.atlas.files import describe_atlas, describe_atlas_image
from teravox.atlas.planned import PlannedAtlas
from teravox.atlas.settings import AtlasSettings
from teravox.errors import InputError
from teravox.registration.stages.labels import PublishAnnotation
from teravox.scans.files.folders import find_files
from teravox.sections.export import MAX_MAP_PIXELS
from teravox.sections.files import series as series_files
from teravox.sections.files.atlases import native_target
from teravox.sections.files.images import image_sizes
from teravox.sections.files.points import read_points, section_named
from teravox.sections.geometry import plane_of
from teravox.sections.records import FOLDER, Cutting
from teravox.sections.series import SectionSeries, SerialSection
from teravox.sections.settings import SectionsSettings
from teravox.sections.stages.anchoring import AnchorSeries
from teravox.sections.stages.counting import CountObjects, LocateObjects
from teravox.sections.stages.mapping import MapSections
from teravox.sections.stages.preparing import PrepareAtlas, PreviewImages, SectionImage
from teravox.sections.targets import TargetAtlas, choose_target, require_palette
from teravox.slides.files.finding import find_slides
from teravox.stage import Draft

_NO_ONTOLOGY = (
    "The atlas has no ontology, so the .flat files index sections/palette.json and not "
    "QuickNII's palette. Set atlas.ontology to its .label file for that."
)


@dataclass(frozen=True)
class _Inputs:
    settings: SectionsSettings
    series: SectionSeries
    images: dict[int, SectionImage]
    source: str
    """Where the series came from, for messages."""


def plan_sections(draft: Draft, sections: SectionsSettings, atlas: AtlasSettings | None) -> None:
    if atlas is None:
        raise InputError("[sections] needs an [atlas]. Give its annotation, its template or both.")
    planned, inputs = describe_atlas(atlas), _gather(sections)
    target = _target(inputs, planned)
    prepared = draft.add(_prepare(draft, sections, planned, target), "Reading the atlas")
    previews = None
    if inputs.images:
        fingerprint = storage.fingerprint(image.url for image in inputs.images.values())
        images = tuple(inputs.images.values())
        previews = PreviewImages(output=draft.output, images=images, fingerprint=fingerprint)
        draft.add(previews)
    anchored = draft.add(_anchor(inputs, prepared, previews), "Anchoring the sections")
    mapped = MapSections(
        output=draft.output,
        anchored=anchored.folder,
        atlas=prepared.stored,
        cutting=anchored.cutting,
        sizes=tuple(_map_size(section, inputs) for section in inputs.series.sections),
        previews=previews.folder if previews else None,
        previewed=tuple(inputs.images),
        warnings=(_NO_ONTOLOGY,) if planned.annotation and not planned.has_ontology else (),
    )
    draft.add(mapped, "Making the atlas maps")
    if sections.points or sections.masks:
        if planned.annotation is None:
            raise InputError("Counting points or masks by region needs atlas.annotation. Set it.")
        if "annotation" not in _published(draft):
            regions = PublishAnnotation(output=draft.output, atlas=planned, meshes=False)
            draft.add(regions, "Publishing the annotation")
        _plan_counts(draft, inputs, mapped)


def _published(draft: Draft) -> set[str]:
    return {name for stage in draft.stages for name in stage.publishes}


def _gather(settings: SectionsSettings) -> _Inputs:
    series = (
        series_files.read_series(settings.series) if settings.series else SectionSeries(sections=())
    )
    find_files(settings.images, "sections.images")  # Refuses a pattern that matches nothing.
    found, source = find_slides(settings.images), settings.series or "sections.images"
    if settings.series and not found and (settings.automatic or settings.map_size == "image"):
        found = series_files.images_beside(settings.series, series)
    series = series_files.with_images(series, found, settings.numbers, source)
    located = series_files.images_of(series, found)
    series, sizes = series_files.with_sizes(series, located)
    images = {n: SectionImage(url=url, number=n, size=sizes[n]) for n, url in located.items()}
    return _Inputs(settings, series, images, source)


def _target(inputs: _Inputs, atlas: PlannedAtlas) -> TargetAtlas:
    own, series = native_target(atlas), inputs.series
    name = inputs.settings.target or series.target
    target = choose_target(name, series.resolution, own, inputs.source)
    if atlas.ontology_url and own.palette_rows:
        require_palette(target, own.palette_rows, atlas.ontology_url)
    return target


def _prepare(
    draft: Draft, settings: SectionsSettings, atlas: PlannedAtlas, target: TargetAtlas
) -> PrepareAtlas:
    for name in settings.modalities:
        if name == "template" or not re.fullmatch(r"\w[\w .+-]{0,39}", name):
            raise InputError(
                f"sections.modalities: {name!r} cannot name a modality, as it becomes part of "
                'file names. Use letters and digits, and not "template", which is the atlas\'s.'
            )
    images = {
        name: describe_atlas_image(url, atlas.grid) for name, url in settings.modalities.items()
    }
    fingerprint = storage.fingerprint(settings.modalities.values())
    return PrepareAtlas(
        output=draft.output, atlas=atlas, modalities=images, fingerprint=fingerprint, target=target
    )


def _anchor(
    inputs: _Inputs, prepared: PrepareAtlas, previews: PreviewImages | None
) -> AnchorSeries:
    settings, target = inputs.settings, prepared.target
    series = inputs.series.model_copy(update={"target": target.name, "resolution": target.size})
    plane = settings.plane or plane_of(one.anchoring for one in series.sections if one.anchoring)
    cutting = Cutting(
        plane=plane, **settings.model_dump(include={"flip", "hemisphere", "spacing_um"})
    )
    stage = AnchorSeries(output=prepared.output, series=series, target=target, cutting=cutting)
    modalities = ["template"] * bool(prepared.atlas.template) + list(prepared.modalities)
    by_default = bool(settings.images and (modalities or not settings.series))
    unanchored = [section for section in series.sections if not section.anchor]
    if not (unanchored and (by_default if settings.automatic is None else settings.automatic)):
        return stage
    if settings.modality not in modalities:
        raise InputError(
            f"Automatic anchoring compares the images with the atlas's {settings.modality}, which "
            f"the job does not give (it has: {', '.join(modalities) or 'none'}). Set "
            "atlas.template, or name one of sections.modalities in sections.modality."
        )
    for section in unanchored:
        if section.number not in inputs.images:
            raise _missing(inputs, section, "to anchor it", "sections.automatic = false")
    assert previews is not None
    automatic = {
        "atlas": prepared.stored,
        "previews": previews.folder,
        "modality": settings.modality,
    }
    return stage.model_copy(update=automatic)


def _missing(inputs: _Inputs, section: SerialSection, purpose: str, instead: str) -> InputError:
    return InputError(
        f"{inputs.source}: the image {section.filename} of section {section.number} is missing, "
        f"and is needed {purpose}. Add it to sections.images, or set {instead}."
    )


def _map_size(section: SerialSection, inputs: _Inputs) -> tuple[int, int] | None:
    if inputs.settings.map_size == "atlas":
        return None
    image, instead = inputs.images.get(section.number), 'sections.map_size = "atlas"'
    size = image.size if image else section.size
    if size is None:
        raise _missing(inputs, section, "for the size of its maps", instead)
    _require_small(size, section.filename, f"Scale it down, or set {instead}")
    return size


def _require_small(size: tuple[int, int], name: str, remedy: str) -> None:
    if math.prod(size) > MAX_MAP_PIXELS:
        raise InputError(
            f"{name} has {size[0]:,} × {size[1]:,} pixels, and a map or mask may have "
            f"{MAX_MAP_PIXELS // 10**6} million. {remedy}."
        )


def _masks(inputs: _Inputs) -> tuple[SectionImage, ...]:
    found = find_files(inputs.settings.masks, "sections.masks")
    masks: dict[int, SectionImage] = {}
    for url, size in zip(found, image_sizes(found), strict=True):
        _require_small(size, url, "Scale it down")
        if (section := section_named(inputs.series, urls.name(url))) is None:
            raise InputError(f"{url} is the mask of no section. Name it like the section's image.")
        if section.number in masks:
            raise InputError(
                f"{masks[section.number].url} and {url} are both masks of section "
                f"{section.number}. Give one for each section."
            )
        masks[section.number] = SectionImage(url=url, number=section.number, size=size)
    return tuple(masks.values())


def _plan_counts(draft: Draft, inputs: _Inputs, mapped: MapSections) -> None:
    masks, tables = _masks(inputs), find_files(inputs.settings.points, "sections.points")
    counts = {
        url: {number: len(points) for number, points in read_points(url, inputs.series).items()}
        for url in tables
    }
    located = LocateObjects(
        output=draft.output,
        anchored=mapped.anchored,
        atlas=mapped.atlas,
        count=len(inputs.series.sections),
        tables={url: tuple(numbers) for url, numbers in counts.items()},
        table_bytes=max(map(storage.size, tables), default=0),
        masks=masks,
        mask_colour=inputs.settings.mask_colour,
        fingerprint=storage.fingerprint([*tables, *(mask.url for mask in masks)]),
    )
    draft.add(located, "Finding the objects")
    objects = sum(min(math.prod(mask.size) // 2000, 5000) for mask in masks)
    counted = CountObjects(
        output=draft.output,
        anchored=mapped.anchored,
        atlas=mapped.atlas.folder,
        located=located.folder,
        count=located.count,
        expected_points=objects + sum(sum(one.values()) for one in counts.values()),
        view="registered" if "registered" in _published(draft) else FOLDER,
    )
    draft.add(counted, "Counting the objects")
