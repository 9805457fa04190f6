"""NRRD and NIfTI: a header, then one contiguous array that may be compressed."""

import bz2
import io
import math
import re
import struct
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from isal import igzip, isal_zlib

from teravox import storage, urls
from teravox.boxes import Box
from teravox.errors import InputError, damaged_file
from teravox.formats import text
from teravox.volumes.files.record import VolumeFile, checked_dtype, spatial_shape
from teravox.volumes.headers import nifti_geometry, nrrd_geometry
from teravox.volumes.pyramid import Voxels

GZIP_MAGIC = b"\x1f\x8b"
_READ_BYTES = 2**23
_HEADER_BYTES = 2**20
_GZIP_BEST_RATIO = 1032
_DECOMPRESSION_ERRORS: tuple[Any, ...] = (EOFError, zlib.error, isal_zlib.error, igzip.BadGzipFile)
_DECOMPRESSORS: dict[str, Any] = {"gzip": igzip.open, "bzip2": bz2.open}
_ENCODINGS = {
    "raw": "raw", "gzip": "gzip", "gz": "gzip", "bzip2": "bzip2", "bz2": "bzip2",
    "ascii": "text", "text": "text", "txt": "text",
}  # fmt: skip


def inspect_nrrd(url: str) -> VolumeFile:
    import nrrd

    start = storage.read(url, 0, _HEADER_BYTES)
    blank_line = re.search(rb"\n\r?\n", start)
    offset = blank_line.end() if blank_line else len(start)
    try:
        header = nrrd.read_header(_header_lines(text.decode(start[:offset], url)))
        dtype = nrrd.reader._determine_datatype(header)
        kind = _ENCODINGS[header["encoding"].lower()]
        shape = spatial_shape(url, tuple(header["sizes"][::-1]))
    except InputError:
        raise
    except (nrrd.NRRDError, KeyError, ValueError) as error:
        raise damaged_file(url, f"its NRRD header fails at {error}") from None
    data = url
    if detached := header.get("data file", header.get("datafile")):
        data, offset = urls.absolute(detached, urls.parent(url)), 0
        if not storage.exists(data):
            raise InputError(f"{url}: its data file {data} is missing. Copy it there.")
    if lines := int(header.get("line skip", header.get("lineskip", 0))):
        skipped = storage.read(data, offset, offset + _HEADER_BYTES).split(b"\n")[:lines]
        offset += sum(len(line) + 1 for line in skipped)
    skip = int(header.get("byte skip", header.get("byteskip", 0)))
    if skip < 0:  # the voxels are the end of the file
        spare = storage.size(data) - offset - math.prod(shape) * dtype.itemsize
        skip = max(0, spare) if kind == "raw" else 0
    return VolumeFile(
        **dict(nrrd_geometry(header, shape)),
        url=url, kind=kind, shape=shape, stored_dtype=checked_dtype(url, dtype),
        files=(data,), offset=offset, skip=skip,
    )  # fmt: skip


def _header_lines(header: str) -> list[str]:
    """Normalise the header as text: from bytes pynrrd drops non-ASCII, and reads µm as m."""
    magic, *fields = (line.strip() for line in header.splitlines() if line.strip())
    parts = (field.partition(":") for field in fields)
    return [magic.upper()] + [
        key.lower() + colon + (value if key.lower().endswith("file") else value.lower())
        for key, colon, value in parts
    ]


def inspect_nifti(url: str, compressed: bool) -> VolumeFile | None:
    """Read the header; None if the file is not NIfTI."""
    from nibabel import Nifti1Header, Nifti2Header

    with _stream(url, "gzip" if compressed else "raw", 0) as stream:
        block = stream.read(540)
    if block[344:347] == b"n+1":
        header: Any = Nifti1Header(block[:348], check=False)
    elif block[4:7] == b"n+2" and len(block) == 540:
        header = Nifti2Header(block, check=False)
    else:
        return None
    shape = spatial_shape(url, header.get_data_shape()[::-1])
    try:
        dtype, (slope, intercept) = header.get_data_dtype(), header.get_slope_inter()
        geometry = nifti_geometry(header, shape)
    except Exception as error:  # nibabel's have no common base
        raise damaged_file(url, f"its NIfTI header fails at {error}") from None
    return VolumeFile(
        **dict(geometry),
        url=url, kind="gzip" if compressed else "raw", shape=shape,
        stored_dtype=checked_dtype(url, dtype), files=(url,),
        skip=max(int(header["vox_offset"]), header.single_vox_offset),
        slope=slope or 1.0, intercept=intercept or 0.0,
    )  # fmt: skip


def check_length(file: VolumeFile) -> None:
    """Refuse a file with fewer voxels than its header says, if possible without reading it."""
    url, voxels = file.files[0], math.prod(file.shape)
    size = storage.size(url)
    needed = file.skip + voxels * np.dtype(file.stored_dtype).itemsize
    found = size - file.offset
    if file.kind == "text":
        needed, found = voxels, len(storage.read(url, file.offset).replace(b",", b" ").split())
    elif file.kind == "gzip" and found * _GZIP_BEST_RATIO < needed:
        raise damaged_file(url, f"{found:,} compressed bytes cannot hold {needed:,}")
    elif file.kind == "gzip" and storage.read(url, size - 4) == struct.pack("<I", needed % 2**32):
        return  # gzip ends with the length of its content
    elif file.kind != "raw":
        with _stream(url, file.kind, file.offset) as stream:
            found = sum(map(len, iter(lambda: stream.read(_READ_BYTES), b"")))
    if found < needed:
        unit = "values" if file.kind == "text" else "bytes"
        raise damaged_file(
            url, f"{max(found, 0):,} {unit} of the {needed:,} that its header promises"
        )


@contextmanager
def _stream(url: str, kind: str, offset: int) -> Iterator[Any]:
    with storage.open_file(url) as file:
        file.seek(offset)
        if kind == "raw":
            yield file
            return
        source = file if urls.is_local(url) else io.BufferedReader(file, _READ_BYTES)  # type: ignore[type-var]
        try:
            with _DECOMPRESSORS[kind](source) as stream:
                yield stream
        except _DECOMPRESSION_ERRORS as error:
            raise damaged_file(url, str(error)) from None
        except OSError as error:
            if str(error) == "Invalid data stream":  # bz2 has no error of its own
                raise damaged_file(url, str(error)) from None
            raise


def read_flat(file: VolumeFile, boxes: Iterable[Box]) -> Iterator[Voxels]:
    """Read boxes of whole rows. For a compressed file they must come in the file's order."""
    url, (_, ny, nx), dtype = file.files[0], file.shape, np.dtype(file.stored_dtype)
    if file.kind == "text":
        words = storage.read(url, file.offset).replace(b",", b" ").split()
        whole = np.array(words[: math.prod(file.shape)]).astype(dtype).reshape(file.shape)
        yield from (whole[box.slices] for box in boxes)
        return
    with _stream(url, file.kind, file.offset) as stream:
        start = file.skip + (file.offset if file.kind == "raw" else 0)
        for box in boxes:
            voxels = np.empty(box.shape, dtype)
            for z, plane in enumerate(voxels, box.start[0]):
                position = start + (z * ny + box.start[1]) * nx * dtype.itemsize
                if file.kind == "raw":
                    stream.seek(position)
                elif ahead := position - stream.tell():
                    stream.read(ahead)
                _read_exactly(stream, plane.reshape(-1).view(np.uint8), url)
            if file.is_sequential and box.stop == file.shape:
                stream.read(1)  # which reaches the checksum
            yield voxels
            del voxels, plane


def _read_exactly(stream: Any, target: Voxels, url: str) -> None:
    done = 0
    while done < len(target):
        count = stream.readinto(target[done : done + _READ_BYTES].data)
        if not count:
            raise damaged_file(url, "it ends before its last voxel")
        done += count
