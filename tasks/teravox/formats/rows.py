"""Split text into rows so that none is lost: to a stray quote, or by being taken for a comment."""

import csv
import re
from collections.abc import Sequence
from dataclasses import dataclass

from teravox.errors import InputError
from teravox.formats.cells import SPREADSHEET_ERROR, is_number, is_value

csv.field_size_limit(2**24)  # An outline is one cell.


@dataclass(frozen=True)
class Row:
    line: int
    """On which the row begins, from 1."""
    cells: tuple[str, ...]
    """Without the empty ones at the end."""
    width: int = 0
    """With those."""


@dataclass(frozen=True)
class Split:
    separator: str
    rows: list[Row]
    fault: str = ""
    """The first fault of quoting, as `line 3: …`. It counts only if the separator is right."""


def split_rows(lines: Sequence[str], separator: str, first: int = 0, strict: bool = False) -> Split:
    """Split from `lines[first]` on. `strict` also faults stray quotes that swallow no line."""
    rows, fault, at = [], "", first
    end = next((n for n in range(len(lines), 0, -1) if lines[n - 1].strip()), 0)
    while at < end:
        raw, count = split_line(lines[at], separator), 1
        if '"' in lines[at] and not fault and (strict or not _is_remark(lines[at])):
            reader = csv.reader(
                (f"{lines[n]}\n" for n in range(at, end)),
                delimiter=separator,
                skipinitialspace=True,
            )
            try:
                raw, count = next(reader), reader.line_num
                if strict or count > 1:
                    _check_quotes(lines[at : at + count], raw, separator)
                elif raw[-1].endswith("\n"):  # unclosed on the last line, where it swallows none
                    raw = split_line(lines[at].replace('"', ""), separator)
            except csv.Error:
                raw, count = split_line(lines[at].replace('"', ""), separator), 1
                fault = (
                    f"line {at + 1}: a quote opens a cell and does not close it. Check the quotes "
                    'there, and write one within a cell as "".'
                )
        cells = [cell.strip() for cell in raw]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            rows.append(Row(at + 1, tuple(cells), len(cells if separator == " " else raw)))
        at += count
    return Split(separator, rows, fault)


def split_line(line: str, separator: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:  # a cell beyond the size limit
        return [line]


def _check_quotes(lines: Sequence[str], cells: list[str], separator: str) -> None:
    """Raise `csv.Error` unless the lines are one row, and not several between two stray quotes."""
    padded = rf'" +(?={re.escape(separator)}|$)'
    tight = (re.sub(padded, '"', line) + "\n" for line in lines)
    next(csv.reader(tight, delimiter=separator, skipinitialspace=True, strict=True))
    numbers = sum(map(is_number, cells))
    alone = (split_line(line.replace('"', ""), separator) for line in lines)
    whole_rows = sum(
        len(own) >= len(cells) and sum(map(is_number, own)) >= numbers
        if numbers
        else len(own) == len(cells)
        for own in alone
    )
    if whole_rows > 1 and (len(cells) > 1 or is_value(lines[0].strip('" '))):
        raise csv.Error


def _is_remark(line: str) -> bool:
    return bool(re.match(r"\s*#+ +\D", line))


def without_comments(
    name: str, rows: Sequence[Row], separator: str, width: int, has_header: bool = True
) -> list[Row]:
    """Drop the comments. Under a header, refuse one that could as well be a row."""
    is_named = not any(is_number(row.cells[0]) for row in rows)
    kept = [
        one for one in rows if one.cells[0][:1] != "#" or _is_data(one, separator, width, is_named)
    ]
    numeric = {i for row in kept[:200] for i, cell in enumerate(row.cells) if i and is_value(cell)}
    lines = {row.line for row in kept}
    for row in rows:
        if has_header and row.line not in lines and _fits(row, separator, width, numeric):
            raise InputError(
                f"{name}, line {row.line}: it begins with # and has the cells of a row. If it is "
                "one, remove the #. If not, remove the line."
            )
    return kept


def _fits(row: Row, separator: str, width: int, numeric: set[int]) -> bool:
    """Tell whether the cells after the first suit the table, whose `numeric` columns are given."""
    cells = row.cells
    if separator == " " and len(cells) > width:
        return False
    if not numeric:
        return len(cells) > 1 and len(cells) <= width <= row.width
    values = sum(is_value(cells[i]) for i in numeric if i < len(cells))
    return 2 * values > len(numeric) and row.width > max(numeric)


def _is_data(row: Row, separator: str, width: int, is_named: bool) -> bool:
    """Tell a row whose first cell begins with `#` from what may be a comment.

    `is_named` says that the first column holds words, among which `# 12` is a name.
    """
    first, *rest = row.cells
    if SPREADSHEET_ERROR.fullmatch(first) or (is_number(first[1:]) and first[1] != " "):
        return separator != " " or len(row.cells) <= width
    if separator == " ":
        return first.strip("#") != "" and len(row.cells) == width and any(map(is_value, rest))
    if re.match(r"#+\s", first) and not (is_named and re.match(r"#\s+\d", first)):
        return False
    return any(map(is_value, rest)) or (first[1:2].isdigit() and len(row.cells) >= width > 1)
