"""Text and tables in the encodings and dialects that users save, and CSV safe from formulas."""

import codecs
import csv
import io
import re
from collections.abc import Iterable

from teravox.errors import InputError
from teravox.formats.cells import to_number
from teravox.formats.rows import Row
from teravox.formats.tables import TextTable, parse_table

__all__ = ["Row", "TextTable", "csv_text", "decode", "parse_table", "to_number", "unguarded"]

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def decode(data: bytes, name: str) -> str:
    """Decode UTF-8, -16 or -32, with or without a BOM, or else Windows-1252. Lines end in `\\n`."""
    encoding = next(
        (encoding for mark, encoding in _BYTE_ORDER_MARKS if data.startswith(mark)), "utf-8"
    )
    head = data[:1024]
    if encoding == "utf-8" and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = _decode_cp1252(data, name) if encoding == "utf-8" and 0 not in data else "\0"
    if "\0" in text:
        raise InputError(f"{name} is not a text file. Save it as plain text in UTF-8.")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _decode_cp1252(data: bytes, name: str) -> str:
    """Decode Windows-1252, refusing what looks like another code page or damaged UTF-8."""
    if odd := re.search(rb"[\x80-\xff]{3}|[\xc2\xc3][\x80-\xbf]|[\x81\x8d\x8f\x90\x9d]", data):
        line = data.count(b"\n", 0, odd.start()) + 1
        raise InputError(f"{name}, line {line}: the encoding cannot be told. Save it as UTF-8.")
    return data.decode("cp1252")


def csv_text(rows: Iterable[Iterable[object]]) -> str:
    """Format CSV, with an apostrophe before any text that a spreadsheet would run as a formula."""
    return "".join(map(_csv_line, rows))


def _csv_line(row: Iterable[object]) -> str:
    # The writer quotes only the line ends that it uses itself, so it must use both.
    csv.writer(buffer := io.StringIO(), lineterminator="\r\n").writerow(map(_escape_formula, row))
    return buffer.getvalue()[:-2] + "\n"


def _escape_formula(cell: object) -> object:
    if isinstance(cell, str) and _is_formula(cell.lstrip("'")) and to_number(cell) is None:
        return f"'{cell}"
    return cell


def _is_formula(cell: str) -> bool:
    return cell.startswith(("\t", "\r")) or cell.lstrip().startswith(("=", "+", "-", "@"))


def unguarded(cell: str) -> str:
    """Undo the escaping of `csv_text`, for reading an export back."""
    return cell[1:] if cell.startswith("'") and _is_formula(cell.lstrip("'")) else cell
