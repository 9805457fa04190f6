"""Which slides a job's `files` name, in order, and which other files belong to each."""

import re
from collections.abc import Sequence

from teravox import storage, urls
from teravox.errors import InputError
from teravox.slides.files.zoomify import is_zoomify
from teravox.slides.records import PROPERTIES

_SUFFIXES = {
    *("avs", "bif", "czi", "dcm", "mrxs", "ndpi", "scn", "svs", "svslide", "vms", "vmu"),
    *("btf", "gif", "jpeg", "jpg", "png", "qptiff", "tf8", "tif", "tiff", "webp"),
    # Not readable, but a slide that is left out should fail by name rather than pass unseen.
    *("bmp", "isyntax", "jp2", "lif", "nd2", "vsi"),
}


def suffix(url: str) -> str:
    stem, _, ending = urls.name(url).rpartition(".")
    return ending.lower() if stem else ""


def find_slides(patterns: Sequence[str]) -> list[str]:
    """List slide files and Zoomify folders, skipping other files that a wildcard matches."""
    slides: dict[str, None] = {}
    for pattern in patterns:
        found = [slide for url in storage.glob(pattern) for slide in _slides_at(url, pattern)]
        if not found:
            raise InputError(
                f"{pattern}: no slide is there. Name slide files (.svs, .ndpi, .tif, .png, .jpg, "
                "…), Zoomify folders, or a folder that holds either."
            )
        slides |= dict.fromkeys(found)
    parts = {part for url in slides for part in companions(url)}
    kept = [url for url in slides if suffix(url) == "dcm" or url not in parts]
    return _one_per_dicom_folder(kept)


def _slides_at(url: str, pattern: str) -> list[str]:
    if urls.name(url) == PROPERTIES:
        return [urls.parent(url)]
    if re.search(r"/TileGroup\d+(/[^/]+)?$", url):
        return []
    if not storage.is_folder(url):
        return [url] if url == pattern or suffix(url) in _SUFFIXES else []
    if is_zoomify(url):
        return [url]
    return [
        entry.url
        for entry in storage.list_folder(url)
        if not urls.name(entry.url).startswith(".")
        and (is_zoomify(entry.url) if entry.is_folder else suffix(entry.url) in _SUFFIXES)
    ]


def companions(url: str) -> list[str]:
    """List the files and folders beside a slide that hold its pixels."""
    kind, base = suffix(url), urls.join(urls.parent(url), urls.stem(url))
    if kind == "mrxs":
        return [base] if storage.is_folder(base) else []
    if kind not in ("vms", "vmu", "dcm"):
        return []
    beside = [entry.url for entry in storage.list_folder(urls.parent(url)) if entry.url != url]
    if kind == "dcm":
        return [other for other in beside if suffix(other) == "dcm"]
    pixels = [other for other in beside if suffix(other) in ("jpg", "ngr", "opt")]
    return [other for other in pixels if other.startswith(base)]


def _one_per_dicom_folder(slides: list[str]) -> list[str]:
    """Keep one file of each DICOM series, since any of them opens the whole slide."""
    firsts = {urls.parent(url): url for url in reversed(slides) if suffix(url) == "dcm"}
    return [url for url in slides if suffix(url) != "dcm" or firsts[urls.parent(url)] == url]
