"""Tables of points on the images, and Neuroglancer's format for points in the atlas."""

import struct
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from teravox import storage, urls
from teravox.errors import InputError
from teravox.formats import text
from teravox.sections.series import SectionSeries, SerialSection, marked_number, stem
from teravox.sections.targets import Points

MAX_TABLE_BYTES = 50 * 10**6

_NUMBER = ("section", "section number", "nr", "snr", "slice")
_NAME = ("image", "filename", "file")
_MINISHARD_BITS = 10


def section_named(series: SectionSeries, filename: str) -> SerialSection | None:
    """Find the section whose image is named like this file, or has the same `_s001`."""
    name = stem(filename).casefold()
    number = marked_number(filename)
    matches = [one for one in series.sections if one.stem.casefold() == name]
    matches = matches or [one for one in series.sections if _has_prefix(name, one.stem.casefold())]
    if not matches and number is not None:
        matches = [s for s in series.sections if number == (marked_number(s.filename) or s.number)]
    return max(matches, key=lambda one: len(one.stem), default=None)


def _has_prefix(name: str, start: str) -> bool:
    return name.startswith(start) and not name[len(start)].isalnum()


def read_points(url: str, series: SectionSeries) -> dict[int, Points]:
    """Read each section's points as fractions of its image, by section number."""
    if storage.size(url) > MAX_TABLE_BYTES:
        raise InputError(f"{url} is over {MAX_TABLE_BYTES // 10**6} MB. Split it by section.")
    table = text.parse_table(text.decode(storage.read(url), url), url)
    columns = [table.column(axis, f"{axis} px", f"centroid {axis} px") for axis in "xy"]
    pixels = np.array([table.numbers(column, "px") for column in columns]).T
    sections = _sections(table, series)
    sizes = np.array([one.size or (0, 0) for one in sections], dtype=np.float64).reshape(-1, 2)
    if table.find("image width") is not None:
        columns = [table.column(f"image {side}") for side in ("width", "height")]
        sizes = np.array([table.numbers(column, "px") for column in columns]).T
    for row in np.flatnonzero(((pixels < 0) | (pixels > sizes) | (sizes <= 0)).any(axis=1))[:1]:
        raise InputError(
            f"{url}, line {table.rows[row].line}: the point {pixels[row].tolist()} lies outside "
            f"{sections[row].stem}, whose size is given as {sizes[row].tolist()} pixels. Add the "
            "columns image_width and image_height for the image that the points were picked on."
        )
    numbers = np.array([one.number for one in sections])
    return {int(n): pixels[numbers == n] / sizes[numbers == n] for n in np.unique(numbers)}


def _sections(table: text.TextTable, series: SectionSeries) -> list[SerialSection]:
    found: Mapping[Any, SerialSection | None]
    keys: list[Any]
    if (column := table.find(*_NUMBER)) is not None:
        keys, found = table.numbers(column), {one.number: one for one in series.sections}
    else:
        column = table.find(*_NAME)
        keys = [urls.name(table.name)] * len(table.rows) if column is None else table.texts(column)
        found = {key: section_named(series, key) for key in set(keys)}
    sections = []
    for row, key in zip(table.rows, keys, strict=True):
        if (section := found.get(key)) is None:
            raise InputError(
                f"{table.name}, line {row.line}: the series has no section {key}. Give each "
                "point's section in a column section (its number) or image (its file's name)."
            )
        sections.append(section)
    return sections


def write_point_layer(
    folder: str, points_um: Points, colours: NDArray[np.uint8], extent_um: Points
) -> None:
    """Write precomputed annotations with the property `colour`: one chunk, and one shard by id."""
    records = np.zeros(len(points_um), dtype=[("at", "<f4", 3), ("rgb", "u1", 3), ("pad", "u1")])
    records["at"], records["rgb"] = points_um, colours
    # A viewer that is short of time draws the first points only, so they come in random order.
    ids = np.random.default_rng(0).permutation(len(records)).astype("<u8")
    chunk = struct.pack("<Q", len(ids)) + records[ids].tobytes() + ids.tobytes()
    storage.write(f"{folder}/spatial0/0_0_0", chunk)
    minishard_bits = (len(ids) >> _MINISHARD_BITS).bit_length()
    storage.write(f"{folder}/by_id/0.shard", _shard(records, minishard_bits))
    sharding = {
        "@type": "neuroglancer_uint64_sharded_v1",
        "hash": "identity",
        "preshift_bits": _MINISHARD_BITS,
        "minishard_bits": minishard_bits,
        "shard_bits": 0,
    }
    lower = np.floor(points_um.min(axis=0, initial=0))
    upper = np.ceil(np.maximum(points_um.max(axis=0, initial=0) + 1, extent_um))
    level = {"key": "spatial0", "grid_shape": [1, 1, 1], "chunk_size": (upper - lower).tolist()}
    info = {
        "@type": "neuroglancer_annotations_v1",
        "dimensions": {axis: [1e-6, "m"] for axis in "xyz"},
        "lower_bound": lower.tolist(),
        "upper_bound": upper.tolist(),
        "annotation_type": "POINT",
        "properties": [{"id": "colour", "type": "rgb"}],
        "relationships": [],
        "by_id": {"key": "by_id", "sharding": sharding},
        "spatial": [level | {"limit": max(1, len(ids))}],
    }
    storage.write_json(f"{folder}/info", info)


def _shard(records: NDArray[np.void], minishard_bits: int) -> bytes:
    """Encode the shard. Ids count from 0 and records have one size, so a minishard is a run."""
    tables = []
    for first in range(0, 1 << minishard_bits + _MINISHARD_BITS, 1 << _MINISHARD_BITS):
        count = len(records[first : first + (1 << _MINISHARD_BITS)])
        table = np.tile(np.array([[1], [0], [records.itemsize]], "<u8"), count)
        table[0, :1], table[1, :1] = first, first * records.itemsize
        tables.append(table.tobytes())
    ends = records.nbytes + np.cumsum([0, *map(len, tables)])
    index = np.column_stack([ends[:-1], ends[1:]]).astype("<u8")
    return index.tobytes() + records.tobytes() + b"".join(tables)
