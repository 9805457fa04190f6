"""Chunked arrays as sharded Zarr 3, through tensorstore. A missing chunk is an error."""

import functools
import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import tensorstore as ts
from numpy.typing import DTypeLike, NDArray

from teravox import urls
from teravox.boxes import Box
from teravox.parallel import thread_count
from teravox.storage.records import read_json, write_json
from teravox.storage.store import traffic

_PLAIN = {"name": "bytes", "configuration": {"endian": "little"}}
_RETRIES = {"max_retries": 10, "initial_delay": "0.1s", "max_delay": "8s"}


class Array:
    """An open array. Each write covers whole shards, so no two tasks touch one object."""

    def __init__(self, url: str, metadata: dict[str, Any]) -> None:
        self.url = url
        self.shape: tuple[int, ...] = tuple(metadata["shape"])
        self.dtype: np.dtype[Any] = np.dtype(metadata["data_type"])
        self.shard: tuple[int, ...] = tuple(metadata["chunk_grid"]["configuration"]["chunk_shape"])
        spec = {
            "driver": "zarr3",
            "kvstore": kvstore(url),
            "metadata": metadata,
            "fill_missing_data_reads": False,
            "store_data_equal_to_fill_value": True,
        }
        self.store = ts.open(spec, open=True, assume_metadata=True, context=context()).result()

    def read(self, box: Box | None = None) -> NDArray[Any]:
        box = box or Box.of(self.shape)
        try:
            data: NDArray[Any] = self.store[box.slices].read().result()
        except ValueError as error:
            # Part of a shard takes two requests for one generation, which GCS emulators omit.
            if "Malformed StorageGeneration" in str(error) and box != self._whole_shards(box):
                return self.read(self._whole_shards(box))[box.within(self._whole_shards(box))]
            raise OSError(f"{self.url}: {cause_of(error)}") from None
        traffic.count(read_bytes=data.nbytes)
        return data

    def _whole_shards(self, box: Box) -> Box:
        start = tuple(a - a % n for a, n in zip(box.start, self.shard, strict=True))
        stop = tuple(b + -b % n for b, n in zip(box.stop, self.shard, strict=True))
        return Box(start, stop) & Box.of(self.shape)

    def write(self, box: Box, data: NDArray[Any]) -> None:
        if box != self._whole_shards(box):
            raise ValueError(f"{self.url}: {box} does not cover whole shards of {self.shard}")
        target = self.store[box.slices]
        try:
            target.write(data, can_reference_source_data_indefinitely=True).result()
        except ValueError as error:
            raise OSError(f"{self.url}: {cause_of(error)}") from None
        traffic.count(written_bytes=data.nbytes)


def create_array(
    url: str,
    shape: Sequence[int],
    dtype: DTypeLike,
    shard: Sequence[int],
    chunk: Sequence[int] | None = None,
    compress: bool = False,
) -> Array:
    """Describe an array of `shard`-sized objects, which can be read by the `chunk`.

    `shard` is a multiple of `chunk`. Calling this again writes the same description.
    """
    codecs: list[dict[str, Any]] = [_PLAIN]
    if compress:
        blosc = {"cname": "lz4", "clevel": 3, "shuffle": "bitshuffle", "blocksize": 0}
        blosc["typesize"] = np.dtype(dtype).itemsize
        codecs.append({"name": "blosc", "configuration": blosc})
    sharding = {
        "chunk_shape": [int(n) for n in chunk or shard],
        "codecs": codecs,
        "index_codecs": [_PLAIN, {"name": "crc32c"}],
        "index_location": "start",  # not every server answers a range counted from the end
    }
    metadata = {
        "zarr_format": 3,
        "node_type": "array",
        "shape": [int(n) for n in shape],
        "data_type": np.dtype(dtype).name,
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": [*map(int, shard)]}},
        "chunk_key_encoding": {"name": "default"},
        "fill_value": False if np.dtype(dtype) == bool else 0,
        "codecs": [{"name": "sharding_indexed", "configuration": sharding}],
    }
    array = Array(url, metadata)
    write_json(f"{url}/zarr.json", metadata)
    return array


def open_array(url: str) -> Array:
    return Array(url, read_json(f"{url}/zarr.json"))


def kvstore(url: str) -> dict[str, Any]:
    """tensorstore's spec of a folder, with the same endpoints as the rest of the storage."""
    scheme = urls.scheme(url)
    if scheme == "file":
        return {"driver": "file", "path": f"{url}/"}
    if scheme.startswith("http"):
        return {"driver": "http", "base_url": f"{url}/"}
    bucket, _, key = url.partition("://")[2].partition("/")
    spec: dict[str, Any] = {"driver": "gcs", "bucket": bucket, "path": f"{key}/".lstrip("/")}
    if scheme == "gs":
        if emulator := os.environ.get("STORAGE_EMULATOR_HOST"):
            os.environ.setdefault("TENSORSTORE_GCS_HTTP_URL", emulator)
            os.environ.setdefault("GOOGLE_AUTH_TOKEN_FOR_TESTING", "anonymous")
        return spec
    # Tasks own whole objects, so conditions add nothing, and Ceph refuses quoted ETags.
    spec |= {"driver": "s3", "use_conditional_write": False}
    if endpoint := os.environ.get("AWS_ENDPOINT_URL_S3") or os.environ.get("AWS_ENDPOINT_URL"):
        region = os.environ.get("AWS_REGION") or os.environ.get("AWS_DEFAULT_REGION")
        spec |= {"endpoint": endpoint.rstrip("/"), "aws_region": region or "us-east-1"}
    return spec


def context() -> Any:
    """tensorstore's resources: as many copying threads as the task may use, and no cache."""
    return _context(thread_count(), os.environ.get("AWS_ACCESS_KEY_ID"))


@functools.cache
def _context(threads: int, access_key: str | None) -> Any:
    return ts.Context(
        {
            "data_copy_concurrency": {"limit": threads},
            "file_io_concurrency": {"limit": 2 * threads},
            "file_io_sync": False,
            # A unique temporary name and a rename: cluster file systems often have no locks.
            "file_io_locking": {"mode": "none"},
            # The default chain logs an error for each place in which it finds nothing.
            "aws_credentials": {"type": "environment" if access_key else "default"},
            "s3_request_retries": _RETRIES,
            "gcs_request_retries": _RETRIES,
            "http_request_retries": _RETRIES,
        }
    )


def cause_of(error: Exception) -> str:
    """tensorstore's message without its spec and source locations."""
    return str(error).partition(" [source locations")[0].partition(" [tensorstore_spec")[0]
