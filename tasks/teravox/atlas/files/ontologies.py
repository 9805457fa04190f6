"""Ontologies as Allen's JSON or CSV, BrainGlobe's tables, or ITK-SNAP's label files."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from teravox import storage, urls
from teravox.atlas.ontology import Ontology, Region, colour_for
from teravox.errors import InputError
from teravox.formats import text
from teravox.formats.documents import parse_json

_MAX_DEPTH = 800
"""Two levels of JSON for each one of regions."""
_LABEL_LINE = re.compile(r'(\d+)\s+(\d+)\s+(\d+)\s+(\d+)(?:\s+[\d.,]+){3}\s+["“](.*)["”]')
_KEYS = {
    "id": ("id", "identifier", "idx", "structure_id", "region_id", "index", "label_id"),
    "name": ("name", "safe_name", "structure_name", "region_name", "label"),
    "acronym": ("acronym", "abbreviation"),
    "parent": ("parent_structure_id", "parent_identifier", "parent_id", "parent"),
    "path": ("structure_id_path", "root_identifier_path"),
    "colour": ("color_hex_triplet", "rgb_triplet", "color", "colour"),
    "r": ("r", "red"),
    "g": ("g", "green"),
    "b": ("b", "blue"),
}


def read_ontology_file(url: str) -> Ontology:
    content = text.decode(storage.read(url), url)
    lines = [line.strip() for line in content.split("\n")]
    if content.lstrip().startswith(("{", "[")):
        regions = list(_from_json(content, url))
    elif any(_LABEL_LINE.match(line) for line in lines[:100]):
        regions = list(_from_label_file(lines, url))
    else:
        regions = list(_from_table(content, url))
    if not regions:
        raise InputError(f"{url} lists no regions. Give Allen's JSON or CSV, or a .label file.")
    return Ontology(regions, urls.name(url))


def _from_label_file(lines: list[str], url: str) -> Iterator[Region]:
    for number, line in enumerate(lines, 1):
        if found := _LABEL_LINE.match(line):
            fields = dict(zip(("id", "r", "g", "b", "name"), found.groups(), strict=True))
            yield region_from(fields, f"{url}, line {number}")
        elif line and not line.startswith("#"):
            raise InputError(f'{url}, line {number}: write it as  id r g b a vis mesh "name".')


def _from_table(content: str, url: str) -> Iterator[Region]:
    table = text.parse_table(content, url)
    table.column(*_KEYS["id"]), table.column(*_KEYS["name"])
    found = {names[0]: table.find(*names) for names in _KEYS.values()}
    columns = {key: table.texts(column) for key, column in found.items() if column is not None}
    for index, row in enumerate(table.rows):
        fields = {key: text.unguarded(cells[index]) for key, cells in columns.items()}
        yield region_from(fields, f"{url}, line {row.line}")


def _from_json(content: str, url: str) -> Iterator[Region]:
    tree = parse_json(content, url, _MAX_DEPTH)
    if isinstance(tree, dict):
        tree = tree.get("msg", [tree])
    pending: list[tuple[Any, int | None]] = [(tree, None)]
    while pending:
        node, parent = pending.pop()
        if isinstance(node, list):
            pending += [(child, parent) for child in reversed(node)]
        elif isinstance(node, dict):
            fields = {key.lower(): value for key, value in node.items()}
            region = region_from(fields, url)
            yield region if parent is None else replace(region, parent=parent)
            pending.append((fields.get("children") or [], region.id))
        else:
            raise InputError(f"{url}: found {node!r:.40} where a region with an id should be.")


def region_from(fields: Mapping[str, Any], where: str) -> Region:
    def value(key: str) -> Any:
        return next((fields[n] for n in _KEYS[key] if fields.get(n) not in (None, "")), None)

    id = _integer(value("id"), "id", where)
    if value("name") is None:
        raise InputError(f"{where}: region {id} has no name. Give each region one.")
    path = (_integer(step, "path", where) for step in re.findall(r"\d+", str(value("path"))))
    ancestors = [step for step in path if step != id]
    stated = text.to_number(str(value("parent")))
    parent = ancestors[-1] if ancestors else int(stated) if stated and stated != id else None
    channels = value("colour") or [value(channel) for channel in "rgb"]
    name, acronym = (" ".join(str(value(key) or "").split()) for key in ("name", "acronym"))
    return Region(id, name, acronym, _colour(channels, where) or colour_for(id), parent)


def _colour(channels: Any, where: str) -> tuple[int, int, int] | None:
    if isinstance(channels, str | int):
        # Spreadsheets drop a colour's leading zeros, as Allen's own CSV shows.
        if re.fullmatch(r"[0-9a-fA-F]{1,6}", digits := str(channels).lstrip("#")):
            channels = list(bytes.fromhex(digits.zfill(6)))
        else:
            channels = re.findall(r"\d+", digits)
    if not isinstance(channels, list) or len(channels) != 3 or None in channels:
        return None
    red, green, blue = (_integer(channel, "colour", where, limit=255) for channel in channels)
    return red, green, blue


def _integer(value: Any, what: str, where: str, limit: int = 2**32 - 1) -> int:
    number = text.to_number(str(value))
    if number is None or number != int(number) or not 0 <= number <= limit:
        raise InputError(
            f"{where}: the {what} is {value!r:.40}. Give a whole number from 0 to {limit}."
        )
    return int(number)
