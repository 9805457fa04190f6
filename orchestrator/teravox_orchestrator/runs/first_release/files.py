"""The files that release 0.1.0 published, as its stages' kinds and their descriptions imply."""

import itertools
import re
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from typing import Any
from urllib.parse import unquote

from teravox import storage, urls
from teravox.parallel import in_threads
from teravox.reporting import viewer
from teravox.reporting.stages import Outcome
from teravox.storage.checksums import Checksum
from teravox_orchestrator.runs.receipts import Objects

ITEM_FOLDERS = ("public/slides", "public/cells")
ITEM_FILES = (
    r"TileGroup\d+/\d+-\d+-\d+\.jpg|slide_files/\d+/\d+_\d+\.jpeg|ImageProperties\.xml"
    r"|slide\.(json|dzi)|thumbnail\.jpeg|cells\.json|(cells|sizes|density)\.csv"
    r"|(density|diameter)\.png"
)
SHARDS = r"[\d.e+_]+/[0-9a-f]+\.shard"
_LABELS = rf"info|properties/info|regions\.json|{SHARDS}"
_FILES = {
    "publishing.shards": SHARDS,
    "warping.warp": SHARDS,
    "publishing.upper_levels": "info",
    "publishing.ome_zarr": r"(\d+/)?zarr\.json|\d+/c(/\d+){3}",
    "publishing.tiff_stack": r"slice_\d+\.tif",
    "registration.annotation": _LABELS,
    "registration.sample_annotation": _LABELS,
    "registration.measure": f"info|{SHARDS}",
    "registration.meshes": r"mesh/(info|\d+(\.mesh|:0))",
    "registration.siibra_overlay": r"transform\.json",
    "darkfield.publish": r"about\.json|(coefficients|odf|peaks|absorption)\.nii\.gz"
    r"|tracts(\.trk|\.tck|/info|/\d+)"
    rf"|(absorption|directions)/(info|{SHARDS})",
    "sections.map_sections": r"series\.(json|xml)|palette\.json|[^/]+\.flat"
    r"|atlas/([a-z0-9-]+\.bin|atlas\.json)|images/[^/]+\.jpg|templates/[^/]+\.png",
    "sections.count_objects": r"counts/(regions|hierarchy|regions_by_section|(points|objects)"
    r"(_meshview)?)(\.csv|\.json|/info|/spatial0/0_0_0|/by_id/0\.shard)",
    "reporting.finish": r"\d+-[^/]+\.(png|jpg|svg)|neuroglancer/[^/]+",
}
"""What each kind of stage wrote into a part that is a folder."""
_ALWAYS = {
    "registration.annotation": "info properties/info regions.json",
    "registration.sample_annotation": "info properties/info",
    "registration.measure": "info",
    "registration.meshes": "mesh/info",
    "registration.siibra_overlay": "transform.json",
    "darkfield.publish": "about.json coefficients.nii.gz odf.nii.gz peaks.nii.gz absorption.nii.gz "
    "tracts.trk tracts.tck absorption/info directions/info",
    "sections.map_sections": "series.json series.xml atlas/atlas.json",
    "sections.count_objects": "counts/regions.csv counts/hierarchy.csv",
}
_DESCRIPTIONS = ("result.json", "outcome.json", "slides.json", "regions.json", "series.json")
_CUT_OFF = Checksum(-1, None)


_UNREADABLE = (FileNotFoundError, ValueError, LookupError, TypeError)


def kind_of(key: str) -> str:
    return key.rpartition("-")[0]


def writes_shards(key: str) -> bool:
    return _FILES.get(kind_of(key)) == SHARDS


def written_by(authors: Iterable[str], part: str, paths: Collection[str]) -> list[str]:
    """Pick the paths that stages with these keys wrote. With none, any stage may have."""
    pattern = "|".join(_FILES.get(kind, ".*") for kind in [*map(kind_of, authors)] or _FILES)
    pattern = ITEM_FILES if urls.parent(part) in ITEM_FOLDERS else pattern

    def name_of(path: str) -> str:
        flat = re.sub(r"\.png$", ".flat", path)  # A section's picture goes with its map.
        return (flat if flat in paths else path)[len(part) + 1 :]

    return [path for path in paths if path == part or re.fullmatch(pattern, name_of(path))]


def upper_shards(paths: Iterable[str]) -> set[str]:
    """Pick the shards of all levels but the two finest."""
    sizes = {p: float(p.split("/")[-2].split("_")[0]) for p in paths if p.endswith(".shard")}
    finest = sorted({*sizes.values()})[:2]
    return {path for path in sizes if sizes[path] not in finest}


def completed(output: str, part: str, authors: tuple[str, ...], files: Objects) -> Objects:
    """Add what a finished part must hold, with a size that no file has if it is lost or cut off."""
    implied = [part] if re.search(r"\.(html|json|csv)$", part) else []
    for kind in map(kind_of, authors) if not implied else ():
        with suppress(*_UNREADABLE):  # What was named before that stays, its description too.
            implied += (f"{part}/{name}" for name in _names(output, part, kind))
    broken = [path for path in files if not _is_whole(f"{output}/{path}")]
    found = dict.fromkeys(implied, _CUT_OFF) | files | dict.fromkeys(broken, _CUT_OFF)
    return found | _shards(output, part, authors, files)


def _is_whole(url: str) -> bool:
    """Say whether a file that describes others can be parsed. Any other file passes."""
    if urls.name(url) in _DESCRIPTIONS:
        with suppress(*_UNREADABLE):
            return storage.read_json(url) is not None
        return False
    return True


def _stems(output: str) -> set[str]:
    from teravox.sections.series import stem

    series = storage.read_json(f"{output}/public/sections/series.json")
    return {stem(section["filename"]) for section in series["slices"]}


def of_sections(output: str, paths: Collection[str]) -> list[str]:
    """Leave out the pictures that are named after no section of the published series."""
    try:
        names = "|".join(map(re.escape, _stems(output)))
    except _UNREADABLE:
        return [*paths]  # What is then replaced is set aside, as it has no checksum.
    pattern = rf"public/sections/((images/)?({names})\.\w+|templates/({names})-[^/]+)"
    return [p for p in paths if not p.endswith((".png", ".jpg")) or re.fullmatch(pattern, p)]


def with_tiles(part: str, slide: dict[str, Any], files: Objects) -> Objects:
    from teravox.slides.records import PROPERTIES, SlideRecord

    pyramid = SlideRecord.model_validate(slide).pyramid
    names = [PROPERTIES, *map(pyramid.zoomify_path, pyramid.tiles())]
    return {f"{part}/{name}": _CUT_OFF for name in names} | files


def _names(output: str, part: str, kind: str) -> Iterator[str]:
    """Name what a kind of stage always writes into a folder, but for shards."""
    url = f"{output}/{part}"
    yield from _ALWAYS.get(kind, "").split()
    if kind == "sections.map_sections" and storage.exists(f"{url}/palette.json"):
        yield from (stem + ending for stem in _stems(output) for ending in (".flat", ".png"))
    if kind == "reporting.finish":
        summary = storage.read_model(f"{output}/work/outcome.json", Outcome).summary
        if part == "public/report":
            yield from (unquote(urls.name(figure.file)) for figure in summary.figures)
        elif summary.views:
            yield from (f"neuroglancer/{name}" for name in ("index.html", *viewer.client_files()))
    if kind == "publishing.tiff_stack":
        depth = storage.read_json(f"{url.removesuffix('_tiff')}/info")["scales"][0]["size"][2]
        yield from (f"slice_{z:0{max(5, len(str(depth)))}}.tif" for z in range(depth))
    if kind == "publishing.ome_zarr":
        yield "zarr.json"
        group = storage.read_json(f"{url}/zarr.json")["attributes"]["ome"]["multiscales"][0]
        for level in (dataset["path"] for dataset in group["datasets"]):
            yield f"{level}/zarr.json"
            array = storage.read_json(f"{url}/{level}/zarr.json")
            sides = zip(
                array["shape"], array["chunk_grid"]["configuration"]["chunk_shape"], strict=True
            )
            for z, y, x in itertools.product(*(range(-(-size // side)) for size, side in sides)):
                yield f"{level}/c/{z}/{y}/{x}"


def _shards(output: str, part: str, authors: tuple[str, ...], files: Objects) -> Objects:
    """Give each shard that an `info` implies the size that its own index states."""
    from teravox.publishing.sharding import shard_files
    from teravox.publishing.stages.pyramids import read_publication

    folders = {urls.parent(urls.parent(p)) for p in files if re.search(f"/{SHARDS}$", p)}
    folders |= {part for key in authors if writes_shards(key)}
    folders |= {urls.parent(path) for path in files if urls.name(path) == "info"}
    found: Objects = {}
    index_bytes: dict[str, int] = {}
    for folder in folders:
        shards: dict[str, int] = {}
        try:
            shards = shard_files(storage.read_json(f"{output}/{folder}/info"))
        except _UNREADABLE:
            found[f"{folder}/info"] = _CUT_OFF
            with suppress(*_UNREADABLE):  # Without this either, all is redone anyway.
                publication = read_publication(f"{output}/work/stages/{authors[0]}")
                shards = shard_files(publication.pyramid.info())
        index_bytes |= {f"{folder}/{name}": size for name, size in shards.items()}

    def by_index(path: str) -> Checksum:
        if path not in files or files[path].size <= (size := index_bytes[path]):
            return _CUT_OFF
        end = int.from_bytes(storage.read(f"{output}/{path}", size - 8, size), "little")
        return Checksum(size + end, None)

    sizes = in_threads(by_index, index_bytes, storage.transfer_threads(output))
    return found | dict(zip(index_bytes, sizes, strict=True))
