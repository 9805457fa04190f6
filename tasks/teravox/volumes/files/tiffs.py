"""TIFF stacks: a folder or glob of slices, or files of many pages."""

import re
import statistics
import struct
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import tifffile

from teravox import storage, urls
from teravox.boxes import Box
from teravox.errors import InputError
from teravox.parallel import in_threads
from teravox.volumes.files.record import VolumeFile, cut_off, numeric
from teravox.volumes.headers import Geometry, lengths_um, ome_tiff_geometry, unit_um
from teravox.volumes.pyramid import Voxels

SUFFIXES = (".tif", ".tiff", ".btf", ".tf8")


@dataclass(frozen=True)
class _Header:
    pages: int
    plane: tuple[int, ...]
    dtype: str
    geometry: Geometry
    run_at: int | None
    """Where the slices lie end to end behind a single page, as ImageJ writes beyond 4 GB."""


def inspect_tiffs(url: str, files: Sequence[str]) -> VolumeFile:
    _require_no_gap(files)
    headers = list(in_threads(_header, files, 1 if urls.is_local(url) else 16))
    first = headers[0]
    for file, header in zip(files, headers, strict=True):
        if (header.plane, header.dtype[1:]) != (first.plane, first.dtype[1:]):
            raise InputError(
                f"{file}: its slices are {_words(header)}, but those of {urls.name(files[0])} are "
                f"{_words(first)}. Give a glob that matches one stack only."
            )
        if header.run_at is not None and len(files) > 1:
            raise InputError(f"{file}: it is a whole stack by itself. Give it alone.")
    pages = tuple(header.pages for header in headers)
    return VolumeFile(
        **dict(first.geometry),
        url=url, kind="tiff" if first.run_at is None else "raw", shape=(sum(pages), *first.plane),
        stored_dtype=first.dtype, files=tuple(files), pages=pages, offset=first.run_at or 0,
    )  # fmt: skip


def _require_no_gap(files: Sequence[str]) -> None:
    """Where slices are numbered in even steps, a longer step is a slice that was lost."""
    names = [re.split(r"(\d+)", urls.name(file)) for file in files]
    if len({len(name) for name in names}) > 1 or len(files) < 3:
        return
    varying = [column for column in zip(*names, strict=True) if len(set(column)) > 1]
    if len(varying) != 1 or not varying[0][0].isdigit():
        return
    steps = [int(b) - int(a) for a, b in pairwise(varying[0])]
    usual = statistics.mode(sorted(steps))
    for step, (before, after) in zip(steps, pairwise(files), strict=True):
        if usual and step > 1.5 * usual:
            raise InputError(
                f"{urls.parent(before)}: slices are missing between {urls.name(before)} and "
                f"{urls.name(after)}. Copy them there, or number the slices without a gap."
            )


def _words(header: _Header) -> str:
    return f"{header.plane[1]} × {header.plane[0]} {np.dtype(header.dtype).name}"


@contextmanager
def _open(url: str) -> Iterator[Any]:
    try:
        with storage.open_file(url) as file, tifffile.TiffFile(file, name="slices") as tiff:
            yield tiff
    except InputError:
        raise
    except (ValueError, IndexError, RuntimeError, struct.error) as error:  # codecs raise the third
        raise cut_off(url, str(error)) from None


def _header(url: str) -> _Header:
    with _open(url) as tiff:
        first, size = tiff.pages.first, tiff.filehandle.size
        imagej = tiff.imagej_metadata or {}
        _require_one_channel(url, tiff)
        pages = _slices(tiff)
        for page in pages:
            ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))
            if max(ends, default=size + 1) > size:
                raise cut_off(url, f"slice {page.index} ends beyond its {size:,} bytes")
            if (page.shape, page.dtype) != (first.shape, first.dtype):
                raise InputError(f"{url}: its pages differ in size or type. Save one stack alone.")
        tiff.filehandle.seek(tiff.pages.next_page_offset)
        if any(tiff.filehandle.read(tiff.tiff.offsetsize) or b"\1"):
            raise cut_off(url, f"its pages break off after {len(pages)}")
        dtype = np.dtype(numeric(url, first.dtype)).newbyteorder(tiff.byteorder).str
        count = int(imagej.get("images", len(pages)))
        if len(pages) == 1 < count and first.is_contiguous:
            return _Header(count, first.shape, dtype, _geometry(tiff), first.dataoffsets[0])
        return _Header(len(pages), first.shape, dtype, _geometry(tiff), None)


def _slices(tiff: Any) -> list[Any]:
    """The pages that are not thumbnails."""
    return [page for page in tiff.pages if not page.is_reduced or not page.index]


def _require_one_channel(url: str, tiff: Any) -> None:
    imagej, ome = tiff.imagej_metadata or {}, tiff.ome_metadata or ""
    stacked = sum(imagej.get(axis, 1) > 1 for axis in ("channels", "slices", "frames"))
    stacked += sum(f' Size{axis}="1"' not in ome for axis in "CZT") if ome else 0
    if len(tiff.pages.first.shape) != 2 or stacked > 1:
        raise InputError(f"{url}: it has colours, channels or times. Save one as grey slices.")


def _geometry(tiff: Any) -> Geometry:
    if tiff.ome_metadata:
        return ome_tiff_geometry(tiff.ome_metadata)
    imagej = tiff.imagej_metadata or {}
    x, y = tiff.pages.first.resolution
    if not (x and y and "spacing" in imagej):
        return Geometry()
    unit = unit_um(str(imagej.get("unit")))
    return Geometry(voxel_size_um=lengths_um((1 / x, 1 / y, imagej["spacing"]), unit))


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
                pages = tiff.pages if len(tiff.pages) == count else _slices(tiff)
                for z in wanted:
                    plane = pages[z - (stop - count)].asarray(maxworkers=1)
                    voxels[z - box.start[0]] = plane[box.slices[1:]]
        yield voxels
        del voxels
