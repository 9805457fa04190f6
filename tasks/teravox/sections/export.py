"""QuickNII's export as named files, for a job's output, a dated folder or a download."""

import json
from collections.abc import Iterator
from datetime import datetime

from teravox.figures import png
from teravox.sections.atlas import Atlas
from teravox.sections.descriptors import format_series
from teravox.sections.maps import colours, encode_flat, palette_json, section_map
from teravox.sections.series import SectionSeries, SerialSection

File = tuple[str, bytes]

MAX_MAP_PIXELS = 150 * 10**6

_QUICKNII_NAMES = {1328: "Rainbow 2017", 1288: "Rainbow 2015"}


def map_files(section: SerialSection, atlas: Atlas, size: tuple[int, int] | None) -> Iterator[File]:
    """Yield by ending the regions' `.flat` and `.png`, and each template's `<modality>.png`."""
    if atlas.labels is not None:
        regions = section_map(atlas.labels, atlas.target, section, size)
        yield ".flat", encode_flat(regions, len(atlas.palette))
        yield ".png", png(colours(atlas.palette)[regions])
    for name, grey in atlas.templates.items():
        yield f"{name}.png", png(section_map(grey, atlas.target, section, size))


def dated_name(moment: datetime) -> str:
    return f"Slices-{moment:%Y%m%d%H%M%S}"


def quicknii_folder(series: SectionSeries, atlas: Atlas) -> Iterator[File]:
    """Yield the files of QuickNII's "Export Slices", and VisuAlign's where there are markers."""
    regions = _QUICKNII_NAMES.get(len(atlas.palette), "Segmentation")
    yield "series.json", format_series(series, "json")
    yield "series.xml", format_series(series, "xml")
    if atlas.labels is not None:
        yield f"{regions}.json", json.dumps(palette_json(atlas.palette)).encode()
    for section in series.sections:
        for ending, data in map_files(section.replace(markers=()), atlas, None):
            kind = regions.replace(" ", "_") if ending.startswith(".") else ""
            yield f"{section.stem}-{kind}{ending}", data
        if section.markers:
            for ending, data in map_files(section, atlas, None):
                if ending.startswith("."):
                    yield f"{section.stem}_nl{ending}", data
