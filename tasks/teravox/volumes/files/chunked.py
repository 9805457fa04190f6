"""Zarr 2 and 3, OME-Zarr and Neuroglancer precomputed. Those of other tools may be sparse."""

import gzip
import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from teravox import storage, urls
from teravox.boxes import Box
from teravox.errors import DamagedError, InputError, damaged_file
from teravox.formats.documents import parse_json
from teravox.formats.units import micrometres
from teravox.storage.arrays import Array, is_our_array
from teravox.storage.arrays.descriptions import require_known
from teravox.storage.arrays.metadata import FORMAT_VERSION, version_of
from teravox.volumes.files.record import VolumeFile, checked_dtype, spatial_shape
from teravox.volumes.files.sharded import PublishedLevel, is_our_precomputed
from teravox.volumes.files.tensorstores import cause_of, open_store
from teravox.volumes.headers import lengths_um
from teravox.volumes.pyramid import Voxels, binned_box, binned_shape, split_box, unbinned_box

_METADATA_FILES = ("info", "zarr.json", ".zarray", ".zattrs")


def inspect_chunked(url: str) -> VolumeFile | None:
    """Read the metadata; None if the folder is neither Zarr nor precomputed."""
    try:
        found = {
            n: parse_json(storage.read(f"{url}/{n}"), f"{url}/{n}")
            for n in _METADATA_FILES
            if storage.exists(f"{url}/{n}")
        }
        if "info" in found:
            return _inspect_precomputed(url, found["info"])
        if ".zarray" in found or found.get("zarr.json", {}).get("node_type") == "array":
            return _inspect_zarr(url, url, {})
        if not found:
            return None
        attributes = found.get(".zattrs") or found["zarr.json"].get("attributes", {})
        if not (multiscales := attributes.get("ome", attributes).get("multiscales")):
            raise InputError(f"{url}: it is a Zarr group. Give the folder of one array in it.")
        path = multiscales[0]["datasets"][0]["path"]
        return _inspect_zarr(url, urls.join(url, path), multiscales[0])
    except InputError:
        raise
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        raise damaged_file(url, f"its description fails at {cause_of(error)}") from None


def _inspect_zarr(url: str, array_url: str, multiscale: dict[str, Any]) -> VolumeFile:
    kind = "zarr3" if storage.exists(f"{array_url}/zarr.json") else "zarr"
    store = _open(array_url, kind)
    spatial_shape(url, store.shape)
    axes = list(range(store.rank))
    while len(axes) > 3:
        axes.remove(next(axis for axis in axes if store.shape[axis] == 1))
    voxel_size_um = None
    if described := [axis for axis in multiscale.get("axes", ()) if isinstance(axis, dict)]:
        names = [axis["name"].lower() for axis in described]
        axes = [names.index(name) for name in "zyx"] if {*"zyx"} <= {*names} else axes
        sizes = np.array([micrometres(axis.get("unit")) or 0 for axis in described], float)
        for part in (multiscale["datasets"][0], multiscale):
            for step in part.get("coordinateTransformations", ()):
                sizes *= step.get("scale", 1)
        voxel_size_um = lengths_um(sizes[axes[::-1]], 1.0)
    _require_every_shard(array_url, kind)
    found = {"voxel_size_um": voxel_size_um, "absent_chunks": _absent_chunks(array_url, store)}
    return _volume_file(url, kind, array_url, store, axes).model_copy(update=found)


def _inspect_precomputed(url: str, info: dict[str, Any]) -> VolumeFile:
    store = _open(url, "precomputed")
    spatial_shape(url, store.shape[::-1])
    file = _volume_file(url, "precomputed", url, store, [2, 1, 0])
    scale = info["scales"][0]
    _require_every_shard(url, "precomputed")
    if not url.startswith("http"):
        entries = storage.list_folder(f"{url}/{scale['key']}")
        if not entries:
            raise InputError(f"{url}: its folder {scale['key']} is missing or empty. Copy it.")
        # CloudVolume adds a suffix on a disk, where tensorstore would find nothing and give zeros.
        suffix = urls.name(entries[0].url).rpartition("-")[2].lstrip("0123456789")
        if "sharding" not in scale and suffix and (suffix, scale["encoding"]) != (".gz", "raw"):
            raise InputError(f"{url}: its chunks end in {suffix}. Unpack them, or shard them.")
        if suffix == ".gz":
            file = file.model_copy(update={"files": (url, f"{url}/{scale['key']}")})
    absent = _absent_chunks(f"{url}/{scale['key']}", store)
    found = {"voxel_size_um": lengths_um(scale["resolution"], 1e-3), "absent_chunks": absent}
    return file.model_copy(update=found)


def _absent_chunks(folder: str, store: Any) -> int:
    """Count the missing chunks in a listing, and refuse the empty files of a broken copy."""
    if folder.startswith(("http://", "https://")):
        return 0
    files = [
        entry
        for entry in storage.walk(folder)
        if not urls.name(entry.url).startswith(".") and urls.name(entry.url) != "zarr.json"
    ]
    if not files:
        raise InputError(f"{folder}: it holds no chunks. Copy the whole volume.")
    if empty := next((entry for entry in files if not entry.size), None):
        raise damaged_file(empty.url, "it is empty")
    sides = [side or 2**62 for side in store.chunk_layout.write_chunk.shape]
    return max(0, math.prod(binned_shape(store.shape, tuple(sides))) - len(files))


def _volume_file(url: str, kind: Any, array_url: str, store: Any, axes: list[int]) -> VolumeFile:
    shape = [store.shape[axis] for axis in axes]
    if np.prod(shape, dtype=float) != np.prod(store.shape, dtype=float):
        raise InputError(f"{url}: it has several channels or times. Save a single one.")
    return VolumeFile(
        url=url, kind=kind, shape=shape, stored_dtype=checked_dtype(url, store.dtype.numpy_dtype),
        files=(array_url,), axes=axes,
        chunk=[store.chunk_layout.read_chunk.shape[axis] for axis in axes],
    )  # fmt: skip


def _open(url: str, kind: str) -> Any:
    if kind == "precomputed":
        return open_store(url, "neuroglancer_precomputed", scale_index=0)
    return open_store(url, kind)


def _open_ours(url: str, kind: str) -> Array | PublishedLevel | None:
    """Open an array that Teravox published, of which no chunk may be taken for background."""
    if kind == "precomputed" and is_our_precomputed(info := storage.read_json(f"{url}/info")):
        return PublishedLevel(url, info, 0)
    if kind == "zarr3":
        metadata = storage.read_json(f"{url}/zarr.json")
        require_known(f"{url}/zarr.json", version_of(metadata), FORMAT_VERSION)
        if is_our_array(metadata):
            return Array(url, metadata)
    return None


def _require_every_shard(url: str, kind: str) -> None:
    if not url.startswith(("http://", "https://")) and (ours := _open_ours(url, kind)):
        sizes = {entry.url: entry.size for entry in storage.walk(url)}
        for shard in ours.shard_urls():
            if not sizes.get(shard):
                raise DamagedError(shard, "is empty" if shard in sizes else "is missing")


def read_chunked(file: VolumeFile, boxes: Iterable[Box]) -> Iterator[Voxels]:
    if ours := _open_ours(file.files[0], file.kind):
        return (ours.read(box).reshape(box.shape) for box in boxes)
    return _read_sparse(file, boxes)


def _read_sparse(file: VolumeFile, boxes: Iterable[Box]) -> Iterator[Voxels]:
    """Read boxes. Both formats omit chunks of background, so a missing one is no error."""
    store = _open(file.files[0], file.kind)
    singleton = [axis for axis in range(store.rank) if axis not in file.axes]
    volume = store.translate_to[0].transpose([*singleton, *file.axes])[(0,) * len(singleton)]
    for box in boxes:
        if len(file.files) > 1:
            yield _read_gzipped_chunks(file, store.origin[2::-1], box)
            continue
        try:
            yield volume[box.slices].read().result()
        except ValueError as error:
            if not str(error).startswith(("DATA_LOSS", "INVALID_ARGUMENT", "OUT_OF", "FAILED_PRE")):
                raise OSError(f"{file.url}: {cause_of(error)}") from None
            raise damaged_file(file.url, cause_of(error)) from None


def _read_gzipped_chunks(file: VolumeFile, origin: tuple[int, ...], box: Box) -> Voxels:
    voxels = np.zeros(box.shape, file.stored_dtype)
    for part in split_box(box, file.chunk):
        chunk = unbinned_box(binned_box(part, file.chunk), file.chunk) & Box.of(file.shape)
        spans = [
            f"{o + a}-{o + b}" for o, a, b in zip(origin, chunk.start, chunk.stop, strict=True)
        ]
        url = f"{file.files[1]}/{'_'.join(spans[::-1])}.gz"
        try:
            data = np.frombuffer(gzip.decompress(storage.read(url)), voxels.dtype)
            voxels[part.within(box)] = data.reshape(chunk.shape)[part.within(chunk)]
        except FileNotFoundError:
            continue
        except (EOFError, ValueError, gzip.BadGzipFile) as error:
            raise damaged_file(url, str(error)) from None
    return voxels
