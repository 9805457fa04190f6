"""Opening a user's volume in any format, recognised by its content."""

from collections.abc import Iterable, Iterator

import numpy as np

from teravox import storage, urls
from teravox.boxes import Box
from teravox.errors import InputError
from teravox.formats import tiff
from teravox.volumes.files import chunked, flat, tiffs
from teravox.volumes.files.record import VolumeFile
from teravox.volumes.pyramid import Voxels

_FORMATS = "Give an NRRD, NIfTI or TIFF file, a folder or glob of TIFF slices, Zarr or precomputed."


def inspect_volume(url: str) -> VolumeFile:
    """Read the headers, and refuse what is missing, cut off or not a volume."""
    if url.startswith(("http://", "https://")) and (file := chunked.inspect_chunked(url)):
        return file  # a web server lists no folders, so there is no fingerprint to take
    found = storage.glob(url)
    if not found:
        raise InputError(f"{url}: there is no such file or folder. {_FORMATS}")
    if found != [url]:
        file = tiffs.inspect_tiffs(url, found) if len(found) > 1 else inspect_volume(found[0])
    else:
        file = _inspect_folder(url) if storage.is_folder(url) else _inspect_file(url)
    if file.kind in ("raw", "gzip", "bzip2", "text"):
        flat.check_length(file)
    read = file.files if file.kind == "tiff" else dict.fromkeys((file.url, *file.files[:1]))
    return file.model_copy(update={"fingerprint": storage.fingerprint(read)})


def _inspect_folder(url: str) -> VolumeFile:
    if file := chunked.inspect_chunked(url):
        return file
    slices = [
        entry.url
        for entry in storage.list_folder(url)
        if entry.url.lower().endswith(tiffs.SUFFIXES) and not urls.name(entry.url).startswith(".")
    ]
    if not slices:
        raise InputError(f"{url}: the folder holds no TIFF slices. {_FORMATS}")
    return tiffs.inspect_tiffs(url, slices)


def _inspect_file(url: str) -> VolumeFile:
    start = storage.read(url, 0, 12)
    if start.startswith(tiff.MAGIC):
        return tiffs.inspect_tiffs(url, [url])
    if b"NRRD" in start.replace(b"\0", b"").upper():  # after any byte-order mark
        return flat.inspect_nrrd(url)
    if file := flat.inspect_nifti(url, compressed=start.startswith(flat.GZIP_MAGIC)):
        return file
    raise InputError(f"{url}: the file is cut off, or of another format. {_FORMATS}")


def read_boxes(file: VolumeFile, boxes: Iterable[Box]) -> Iterator[Voxels]:
    """Read boxes as `file.dtype`. Only chunked formats can read parts of rows."""
    reader = tiffs.read_tiffs if file.kind == "tiff" else flat.read_flat
    return map(file.convert, (chunked.read_chunked if file.chunk else reader)(file, boxes))


def read_volume(url: str) -> tuple[Voxels, VolumeFile]:
    """Read a whole volume into memory as (z, y, x), with its header's slope and intercept."""
    file = inspect_volume(url)
    (voxels,) = read_boxes(file, [Box.of(file.shape)])
    if voxels.dtype.kind != "f" and (file.slope, file.intercept) != (1, 0):
        voxels = (voxels * file.slope + file.intercept).astype(np.float32)
    return voxels, file
