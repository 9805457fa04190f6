"""Text and tables in the encodings and dialects that users save, and CSV safe from formulas."""

import codecs
import csv
import io
import math
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

from teravox.errors import InputError

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")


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


def to_number(cell: str) -> float | None:
    """Parse a finite number with a decimal point or comma, or return None."""
    cell = cell.strip().replace("−", "-")
    if not _NUMBER.fullmatch(cell):
        return None
    value = float(cell.replace(",", "."))
    return value if math.isfinite(value) else None


@dataclass(frozen=True)
class Row:
    line: int
    cells: tuple[str, ...]


@dataclass(frozen=True)
class TextTable:
    name: str
    header: tuple[str, ...]
    """As typed; empty if the table begins with numbers."""
    rows: tuple[Row, ...]

    def find(self, *names: str) -> int | None:
        """Find the first column with one of these names, ignoring case, spaces and brackets."""
        folded = [_fold(title) for title in self.header]
        return next((folded.index(_fold(name)) for name in names if _fold(name) in folded), None)

    def column(self, *names: str) -> int:
        found = self.find(*names)
        if found is None:
            raise InputError(
                f"{self.name}: no column is called {names[0]}; the header has "
                f"{', '.join(self.header) or 'no names'}. Name the column {names[0]}."
            )
        return found

    def texts(self, column: int) -> list[str]:
        return [row.cells[column] if column < len(row.cells) else "" for row in self.rows]

    def numbers(self, column: int) -> list[float]:
        values = []
        for row, cell in zip(self.rows, self.texts(column), strict=True):
            value = to_number(cell)
            if value is None:
                raise InputError(
                    f"{self.name}, line {row.line}: {cell!r} in column {column + 1} is not a "
                    "number. Write it like 12.5, with no unit or thousands separator."
                )
            values.append(value)
        return values


def parse_table(text: str, name: str, columns: int | None = None) -> TextTable:
    """Split cells at commas, semicolons, tabs, bars or spaces, skipping a title and `#` comments.

    Give `columns=1` for a list of one value a line, in which `12,5` is then one number.
    """
    declared = re.match(r'"?sep=(.)"?\n', text, re.IGNORECASE)  # Excel's hint
    if declared:
        text = text[declared.end() - 1 :]
    separators = declared[1] if declared else ";\t|" + ("" if columns == 1 else ", ")
    splits = [_split(text, separator, name) for separator in separators]
    rows = max(splits, key=_regularity)
    if not rows:
        raise InputError(f"{name} holds no rows. Check that it is the right file.")
    width = _usual_width(rows)
    first = next(i for i, row in enumerate(rows) if len(row.cells) >= width or _has_number(row))
    # A title can be as wide as the table. The header is then the last line of words before numbers.
    numeric = next((i for i, row in enumerate(rows) if _has_number(row)), first)
    if numeric > first and len(rows[numeric - 1].cells) >= width:
        first = numeric - 1
    if _has_number(rows[first]):
        return TextTable(name, (), tuple(rows[first:]))
    return TextTable(name, rows[first].cells, tuple(rows[first + 1 :]))


def _split(text: str, separator: str, name: str) -> list[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    rows = []
    try:
        for raw in reader:
            cells = [cell.strip() for cell in raw]
            while cells and not cells[-1]:
                cells.pop()
            if cells and not cells[0].startswith("#"):
                rows.append(Row(reader.line_num, tuple(cells)))
    except csv.Error as error:
        raise InputError(f"{name}, line {reader.line_num}: {error}. Check its quotes.") from None
    return rows


def _usual_width(rows: list[Row]) -> int:
    counts = Counter(len(row.cells) for row in rows)
    return max(counts, key=lambda width: (counts[width], width), default=0)


def _regularity(rows: list[Row]) -> tuple[bool, int, float]:
    """Score a separator: the right one splits most lines alike and leaves the most numbers."""
    width = _usual_width(rows)
    cells = [cell for row in rows[:200] for cell in row.cells]
    numbers = sum(to_number(cell) is not None for cell in cells) / max(1, len(cells))
    split = sum(len(row.cells) > 1 for row in rows) / max(1, len(rows))
    return width > 1, round(4 * numbers), split if width > 1 else 0


def _has_number(row: Row) -> bool:
    return any(to_number(cell) is not None for cell in row.cells)


def _fold(title: str) -> str:
    return re.sub(r"[\W_]+", "", title.casefold().replace("μ", "u"))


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
