"""QuickNII's export as named files, for a job's output, a dated folder or a download."""

import json
from collections.abc import Iterator
from datetime import datetime

from teravox.figures import png
from teravox.sections.atlas import Atlas
from teravox.sections.descriptors import format_series
from teravox.sections.maps import colours, cut, encode_flat, laid_over, palette_json
from teravox.sections.series import Section, Series

File = tuple[str, bytes]

MAX_MAP_PIXELS = 150 * 10**6

_QUICKNII_NAMES = {1328: "Rainbow 2017", 1288: "Rainbow 2015"}


def map_files(section: Section, atlas: Atlas, size: tuple[int, int] | None) -> Iterator[File]:
    """The `.flat` and `.png` of the regions, and `<modality>.png` of each template, by ending."""
    assert section.anchoring is not None
    if atlas.labels is not None:
        regions = laid_over(cut(atlas.labels, atlas.target, section.anchoring), section, size)
        yield ".flat", encode_flat(regions, len(atlas.palette))
        yield ".png", png(colours(atlas.palette)[regions])
    for name, grey in atlas.templates.items():
        yield (
            f"{name}.png",
            png(laid_over(cut(grey, atlas.target, section.anchoring), section, size)),
        )


def palette_file(atlas: Atlas) -> bytes:
    return json.dumps(palette_json(atlas.palette)).encode()


def dated_name(moment: datetime) -> str:
    return f"Slices-{moment:%Y%m%d%H%M%S}"


def quicknii_folder(series: Series, atlas: Atlas) -> Iterator[File]:
    """The files of "Export Slices" by QuickNII's names, and VisuAlign's where there are markers."""
    regions = _QUICKNII_NAMES.get(len(atlas.palette), "Segmentation")
    yield "series.json", format_series(series, "json")
    yield "series.xml", format_series(series, "xml")
    if atlas.labels is not None:
        yield f"{regions}.json", palette_file(atlas)
    for section in series.sections:
        for ending, data in map_files(section.changed(markers=()), atlas, None):
            kind = regions.replace(" ", "_") if ending.startswith(".") else ""
            yield f"{section.stem}-{kind}{ending}", data
        if section.markers:
            for ending, data in map_files(section, atlas, None):
                if ending.startswith("."):
                    yield f"{section.stem}_nl{ending}", data
