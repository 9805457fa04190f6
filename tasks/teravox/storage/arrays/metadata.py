"""The `zarr.json` of our arrays. Version 1 has no attributes, and no checksums on its chunks."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import DTypeLike

from teravox.storage.arrays.codecs import BYTES, CRC32C, Codec, blosc
from teravox.storage.arrays.descriptions import Description

FORMAT_VERSION = 2


def array_metadata(
    shape: Sequence[int],
    dtype: DTypeLike,
    shard: Sequence[int],
    chunk: Sequence[int],
    codecs: Sequence[Codec],
    name: str | None,
) -> Description:
    """Describe an array whose chunks are sealed with `name`, or with None one of version 1."""
    sharding = {
        "chunk_shape": [*map(int, chunk)],
        "codecs": [*codecs],
        "index_codecs": [BYTES, CRC32C],
        "index_location": "start",  # not every server answers a range counted from the end
    }
    metadata = {
        "zarr_format": 3,
        "node_type": "array",
        "shape": [*map(int, shape)],
        "data_type": np.dtype(dtype).name,
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": [*map(int, shard)]}},
        "chunk_key_encoding": {"name": "default"},
        "fill_value": False if np.dtype(dtype) == bool else 0,
        "codecs": [{"name": "sharding_indexed", "configuration": sharding}],
    }
    if name is not None:
        metadata["attributes"] = {"teravox": {"format_version": FORMAT_VERSION, "name": name}}
    return metadata


def chunk_codecs(dtype: DTypeLike, version: int, compress: bool = False) -> list[Codec]:
    return [BYTES, *[blosc(np.dtype(dtype).itemsize)] * compress, *[CRC32C] * (version > 1)]


def version_of(metadata: Description) -> int:
    return int(metadata.get("attributes", {}).get("teravox", {}).get("format_version", 1))


def seal_name(metadata: Description) -> str | None:
    return str(metadata["attributes"]["teravox"]["name"]) if version_of(metadata) > 1 else None


def is_our_array(metadata: Description) -> bool:
    """Tell whether the metadata is exactly what Teravox publishes, so that no chunk is left out.

    A mark alone would not do: version 1 has none, and other tools copy attributes to new arrays.
    """
    try:
        dtype, version = metadata["data_type"], version_of(metadata)
        shard = metadata["chunk_grid"]["configuration"]["chunk_shape"]
        codecs = chunk_codecs(dtype, version, compress=True)
        ours = array_metadata(
            metadata["shape"], dtype, shard, (64,) * 3, codecs, seal_name(metadata)
        )
    except (LookupError, TypeError, ValueError, AttributeError):
        return False
    return metadata == ours | {"dimension_names": [*"zyx"]}
