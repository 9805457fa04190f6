"""From the `[slides]` table to stages."""

from teravox import storage, urls
from teravox.errors import InputError
from teravox.parallel import in_threads
from teravox.slides.blocks import SMALLEST_CELL_PX
from teravox.slides.files.finding import companions, find_slides, suffix
from teravox.slides.records import PROPERTIES
from teravox.slides.settings import CellsSettings, SlidesSettings
from teravox.slides.stages import ConvertSlides, FindCells, SlideInput, TabulateCells
from teravox.slides.stages.cells import block_bytes
from teravox.stage import Draft

_PIXELS_PER_BYTE = 4  # BrainMaps' slides: 8 gigapixels in 2 GB
_USUAL_PIXEL_UM = 0.46
_BLOCKS_PX = (2048, 1024, 512, 256)


def plan_slides(draft: Draft, slides: SlidesSettings, strict: bool = False) -> None:
    found = find_slides(slides.files)
    inputs = tuple(in_threads(_describe, found, storage.transfer_threads(*found)))
    _check_names(inputs)
    convert = ConvertSlides(
        output=draft.output,
        slides=inputs,
        pixel_size_um=slides.pixel_size_um,
        quality=slides.quality,
        deep_zoom=slides.deep_zoom,
        strict=strict,
    )
    draft.add(convert, "Converting the widest slide")
    if slides.cells is not None:
        _plan_cells(draft, convert, slides.cells)


def _describe(url: str) -> SlideInput:
    is_zoomify = storage.is_folder(url)
    if is_zoomify:  # Listing 100,000 tiles would take minutes, so the first group stands for all.
        name, parts = urls.name(url), [urls.join(url, PROPERTIES)]
        entries = storage.list_folder(url)
        parts += [entry.url for entry in entries if urls.name(entry.url) == "TileGroup0"]
        size_bytes = len(entries) * 256 * 256**2 // _PIXELS_PER_BYTE
    else:
        name = urls.name(urls.parent(url)) if suffix(url) == "dcm" else urls.stem(url)
        parts = [url, *companions(url)]
        size_bytes = sum(map(_size_bytes, parts))
    return SlideInput(
        name=name,
        url=url,
        fingerprint=storage.fingerprint(parts),
        is_zoomify=is_zoomify,
        size_bytes=size_bytes,
        pixels=size_bytes * _PIXELS_PER_BYTE,
    )


def _size_bytes(url: str) -> int:
    entry = storage.stat(url)
    return sum(file.size for file in storage.walk(url)) if entry.is_folder else entry.size


def _check_names(inputs: tuple[SlideInput, ...]) -> None:
    taken: dict[str, SlideInput] = {}
    for slide in inputs:
        if not slide.name.strip("."):
            raise InputError(f"{slide.url}: a slide's folder cannot be named so. Rename the file.")
        other = taken.setdefault(slide.name.casefold(), slide)
        if other is not slide:
            raise InputError(
                f"{other.url} and {slide.url} would both be published as slides/{slide.name}. "
                "Rename one, or put them in separate jobs."
            )


def _plan_cells(draft: Draft, convert: ConvertSlides, cells: CellsSettings) -> None:
    draft.require(block_bytes(_BLOCKS_PX[-1], cells), "Finding cells")
    pixel_um = convert.pixel_size_um or _USUAL_PIXEL_UM
    share = min(1, pixel_um * SMALLEST_CELL_PX / cells.diameter_um[0]) ** 2
    find = FindCells(
        output=draft.output,
        converted=convert.folder,
        settings=cells,
        block_px=next(side for side in _BLOCKS_PX if block_bytes(side, cells) <= draft.task_bytes),
        pixels=tuple(int(slide.pixels * share) for slide in convert.slides),
    )
    draft.add(find)
    names = tuple(slide.name for slide in convert.slides)
    draft.add(TabulateCells(**dict(find), found=find.folder, names=names))
