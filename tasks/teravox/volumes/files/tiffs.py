"""TIFF stacks: a folder or glob of slices, or files of many pages."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import numpy as np
from tifffile import TiffFile

from teravox import storage, urls
from teravox.boxes import Box
from teravox.errors import InputError
from teravox.formats import series, units
from teravox.formats.tiff import check_complete, full_pages, input_errors, ome_size_um
from teravox.parallel import in_threads
from teravox.volumes.files.record import VolumeFile, checked_dtype
from teravox.volumes.headers import HeaderGeometry, lengths_um
from teravox.volumes.pyramid import Voxels

SUFFIXES = (".tif", ".tiff", ".btf", ".tf8")


@dataclass(frozen=True)
class _StackHeader:
    pages: int
    plane: tuple[int, ...]
    dtype: str
    geometry: HeaderGeometry
    contiguous_at: int | None
    """The offset of slices that follow a single page unlisted, as ImageJ writes beyond 4 GB."""


def inspect_tiffs(url: str, files: Sequence[str]) -> VolumeFile:
    series.require_no_missing_slice(files)
    headers = list(in_threads(_header, files, 1 if urls.is_local(url) else 16))
    first = headers[0]
    for file, header in zip(files, headers, strict=True):
        if (header.plane, header.dtype[1:]) != (first.plane, first.dtype[1:]):
            raise InputError(
                f"{file}: its slices are {_format_of(header)}, but those of {urls.name(files[0])} "
                f"are {_format_of(first)}. Give a glob that matches one stack only."
            )
        if header.contiguous_at is not None and len(files) > 1:
            raise InputError(f"{file}: it is a whole stack by itself. Give it alone.")
    pages = tuple(header.pages for header in headers)
    return VolumeFile(
        **dict(first.geometry),
        url=url, kind="tiff" if first.contiguous_at is None else "raw",
        shape=(sum(pages), *first.plane), stored_dtype=first.dtype, files=tuple(files),
        pages=pages, offset=first.contiguous_at or 0,
    )  # fmt: skip


def _format_of(header: _StackHeader) -> str:
    return f"{header.plane[1]} × {header.plane[0]} {np.dtype(header.dtype).name}"


@contextmanager
def _open(url: str) -> Iterator[Any]:
    with input_errors(url), storage.open_file(url) as file, TiffFile(file, name="slices") as tiff:
        yield tiff


def _header(url: str) -> _StackHeader:
    with _open(url) as tiff:
        first = tiff.pages.first
        imagej = tiff.imagej_metadata or {}
        _require_one_channel(url, tiff)
        pages = full_pages(tiff)
        check_complete(tiff, pages)
        if any((page.shape, page.dtype) != (first.shape, first.dtype) for page in pages):
            raise InputError(f"{url}: its pages differ in size or type. Save one stack alone.")
        dtype = np.dtype(checked_dtype(url, first.dtype)).newbyteorder(tiff.byteorder).str
        count = int(imagej.get("images", len(pages)))
        if len(pages) == 1 < count and first.is_contiguous:
            return _StackHeader(count, first.shape, dtype, _geometry(tiff), first.dataoffsets[0])
        return _StackHeader(len(pages), first.shape, dtype, _geometry(tiff), None)


def _require_one_channel(url: str, tiff: Any) -> None:
    imagej, ome = tiff.imagej_metadata or {}, tiff.ome_metadata or ""
    stacked = sum(imagej.get(axis, 1) > 1 for axis in ("channels", "slices", "frames"))
    stacked += sum(f' Size{axis}="1"' not in ome for axis in "CZT") if ome else 0
    if len(tiff.pages.first.shape) != 2 or stacked > 1:
        raise InputError(f"{url}: it has colours, channels or times. Save one as grey slices.")


def _geometry(tiff: Any) -> HeaderGeometry:
    if tiff.ome_metadata:
        sizes_um = [ome_size_um(tiff.ome_metadata, axis) for axis in "XYZ"]
        return HeaderGeometry(voxel_size_um=lengths_um(sizes_um, 1.0))
    imagej = tiff.imagej_metadata or {}
    x, y = tiff.pages.first.resolution
    if not (x and y and "spacing" in imagej):
        return HeaderGeometry()
    unit = units.micrometres(str(imagej.get("unit")))
    return HeaderGeometry(voxel_size_um=lengths_um((1 / x, 1 / y, imagej["spacing"]), unit))


def read_tiffs(file: VolumeFile, boxes: Iterable[Box]) -> Iterator[Voxels]:
    stops = list(accumulate(file.pages))
    for box in boxes:
        voxels = np.empty(box.shape, np.dtype(file.stored_dtype).newbyteorder("="))
        for url, count, stop in zip(file.files, file.pages, stops, strict=True):
            wanted = range(max(stop - count, box.start[0]), min(stop, box.stop[0]))
            if not wanted:
                continue
            with _open(url) as tiff:
                # Without thumbnails, which is usual, no other page need be parsed.
                pages = tiff.pages if len(tiff.pages) == count else full_pages(tiff)
                for z in wanted:
                    plane = pages[z - (stop - count)].asarray(maxworkers=1)
                    voxels[z - box.start[0]] = plane[box.slices[1:]]
        yield voxels
        del voxels
