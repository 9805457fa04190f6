"""What the readers of labels and of terms share."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import product

from pydantic import ValidationError

from teravox.errors import InputError
from teravox.formats import text
from teravox.formats.rows import split_line, split_rows
from teravox.formats.tables import is_units_row

Columns = Mapping[str, Sequence[str]]
"""For each field, the titles that its column may have."""

_TITLE_LINES = 50


@dataclass(frozen=True)
class _CsvHeader:
    row: text.Row
    separator: str
    columns: dict[str, int]


def _find_header(lines: Sequence[str], columns: Columns) -> _CsvHeader:
    """Find the line and the separator that name the most columns.

    These tables hold free text, which would mislead any guess from the cells.
    """
    headers = []
    for (number, line), separator in product(enumerate(lines, 1), ",;\t|"):
        titles = tuple(split_line(line, separator))
        table = text.TextTable("", (), text.Row(number, titles, len(titles)))
        found = {f: i for f, names in columns.items() if (i := table.find(*names)) is not None}
        headers.append(_CsvHeader(table.header_row, separator, found))
    return max(headers, key=lambda header: len(header.columns))


def named_rows(content: str, name: str, columns: Columns) -> Iterator[tuple[str, dict[str, str]]]:
    """Yield each row's line for messages, and its cells by field. The first field is required."""
    lines = content.split("\n")
    header = _find_header(lines[:_TITLE_LINES], columns)
    if (needed := next(iter(columns))) not in header.columns:
        raise InputError(
            f"{name}: no column is called {needed}. Begin the table with a header such as: "
            f"{','.join(titles[0] for titles in columns.values())}"
        )
    split = split_rows(lines, header.separator, header.row.line, strict=True)
    if split.fault:
        raise InputError(f"{name}, {split.fault}")
    rows, axes = split.rows, [header.columns[axis] for axis in "xy" if axis in header.columns]
    if axes and rows and is_units_row(rows[0], header.row, rows[1:]):
        table = text.TextTable(name, (), header.row, rows.pop(0))
        for column in axes:
            table.scale(column, "px")  # refuses any other unit
    for row in rows:
        where, cells = f"{name}, line {row.line}", row.cells
        if len(cells) > header.row.width:
            raise InputError(
                f"{where} has {len(cells)} cells under a header of {header.row.width}. Put quotes "
                f"around text or numbers that hold a {header.separator!r}."
            )
        given = {f: cells[i] for f, i in header.columns.items() if i < len(cells)}
        _refuse_thousands(where, given, header.separator)
        yield where, {field: text.unguarded(given.get(field, "")) for field in columns}


def _refuse_thousands(where: str, cells: dict[str, str], separator: str) -> None:
    """Refuse a quoted 1,200 in a comma-separated file: it is as likely 1200 as 1.2."""
    for cell in (cells.get("x", ""), cells.get("y", "")):
        if separator == "," and re.fullmatch(r"[1-9]\d{0,2},\d{3}", cell):
            raise InputError(f"{where}: {cell} is ambiguous. Write numbers like 1200 or 1.2.")


def is_json(content: str) -> bool:
    return content.lstrip().startswith(("{", "["))


@contextmanager
def error_context(where: str) -> Iterator[None]:
    """Prefix any input error with where in the file it arose."""
    try:
        yield
    except ValidationError as error:
        fault = error.errors()[0]
        raise InputError(f"{where}: {'.'.join(map(str, fault['loc']))}: {fault['msg']}.") from None
    except InputError as error:
        raise InputError(f"{where}: {error}") from None
