"""DeepSlice's table. It has no place for markers, or for anything about the series as a whole."""

import json

from teravox.errors import InputError
from teravox.formats import text
from teravox.sections.descriptors.records import COMPONENTS, Record

_KNOWN = ("nr", "width", "height", "estimated", "confidence")


def read(content: str, name: str) -> Record:
    table = text.parse_table(content, name)
    names = list(table.header)
    names[table.column("Filenames", "filename", "file")] = "filename"
    for key in COMPONENTS:
        names[table.column(key)] = key
    for key in _KNOWN:
        if (column := table.find(key)) is not None:
            names[column] = key
    for column, key in enumerate(names):
        if key in (*COMPONENTS, "width", "height"):
            table.scale(column, "px")  # refuses any other unit
    slices = []
    columns = [table.texts(column) for column in range(len(names))]
    for row, *cells in zip(table.rows, *columns, strict=True):
        pairs = zip(names, cells, strict=True)
        fields: Record = {key: text.unguarded(cell) for key, cell in pairs if key and cell}
        if "." not in fields.get("filename", ""):
            raise InputError(f"{name}, line {row.line} names no image file. Remove the line.")
        anchoring = [fields.pop(key, "") for key in COMPONENTS]
        slices.append(fields | {"anchoring": anchoring if any(anchoring) else None})
    return {"slices": slices}


def write(record: Record) -> str:
    rows = []
    for fields in map(dict, record["slices"]):
        fields.pop("markers", None)
        anchoring = dict(zip(COMPONENTS, fields.pop("anchoring", [""] * 9), strict=True))
        rows.append({"Filenames": fields.pop("filename")} | anchoring | fields)
    header = list(dict.fromkeys(key for row in rows for key in row))
    cells = ([_cell(row.get(key, "")) for key in header] for row in rows)
    return text.csv_text([header, *cells])


def _cell(value: object) -> object:
    return json.dumps(value) if isinstance(value, list | tuple | dict) else value
