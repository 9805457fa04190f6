"""Tables as people type them. Every data row comes out, or the file is refused with its line."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from teravox.errors import InputError
from teravox.formats import units
from teravox.formats.cells import is_number, is_value, to_number, unit_in, unit_of_title
from teravox.formats.rows import Row, Split, split_rows, without_comments

_NO_ROW = Row(0, ())
_AXIS = re.compile(r"[xyz](mm|um|px|voxels?)?")
_COLUMN_WORD = re.compile(
    r"[xyz](mm|um|px|voxels?)?|[ouv][xyz]|(id|name|label|acronym|parent|file(name)?|tile|section"
    r"|frame|view|ring|index|nr|height|offset|position|value|angle|theta|θ|omega|phi|psi|rot(ation)?|tilt)s?"
)


@dataclass(frozen=True)
class TextTable:
    name: str
    rows: tuple[Row, ...]
    header_row: Row = _NO_ROW
    units_row: Row = _NO_ROW

    @property
    def header(self) -> tuple[str, ...]:
        """As typed; empty if the table begins with numbers."""
        return self.header_row.cells

    @cached_property
    def width(self) -> int:
        return len(self.header) or _usual_width(self.rows)

    def header_fault(self, cure: str) -> InputError:
        row = self.header_row if self.header else next(iter(self.rows), Row(1, ()))
        titles = ", ".join(self.header) or "no names"
        return InputError(f"{self.name}, line {row.line}: the header has {titles}. {cure}")

    def find(self, *names: str) -> int | None:
        """Find the first column with one of these names, ignoring case, spaces and brackets."""
        folded = [_fold(title) for title in self.header]
        return next((folded.index(_fold(name)) for name in names if _fold(name) in folded), None)

    def column(self, *names: str) -> int:
        found = self.find(*names)
        if found is None:
            raise self.header_fault(f"As no column is called {names[0]}, give one that name.")
        return found

    def unit(self, column: int) -> str:
        """Return what the units row says of a column, or ""."""
        stated = unit_in(_cell(self.units_row, column))
        titled = unit_of_title(_cell(self.header_row, column))
        if stated and titled and units.factor(stated, titled) != 1:
            raise self._unit_fault(column, "which contradicts its title. Correct one of them.")
        return stated

    def scale(self, column: int, unit: str = "") -> float:
        """Return the factor from a column's entry in the units row to `unit`, or refuse it."""
        stated = self.unit(column)
        if not stated or not (unit or units.quantity(stated)):
            return 1.0
        if (factor := units.factor(stated, unit)) is None:
            raise self._unit_fault(column, f"which cannot be used. Give it in {unit or 'no unit'}.")
        return factor

    def _unit_fault(self, column: int, rest: str) -> InputError:
        title, stated = (_cell(row, column) for row in (self.header_row, self.units_row))
        return InputError(
            f"{self.name}, line {self.units_row.line}: {title} is in {stated}, {rest}"
        )

    def texts(self, column: int) -> list[str]:
        for row in self.rows:
            if len(row.cells) > self.width and not self._is_in_place(row, column):
                raise InputError(
                    f"{self.name}, line {row.line}: it has {len(row.cells)} cells, and the table "
                    f"{self.width} columns. Write decimal points, and put text that holds the "
                    "separator in quotes."
                )
        return [_cell(row, column) for row in self.rows]

    def _is_in_place(self, row: Row, column: int) -> bool:
        """Tell whether a long row's surplus is only a note, which begins after this column."""
        if 0 < row.width <= self.header_row.width:  # a spreadsheet's column with no title
            return True
        last = max((i for i, cell in enumerate(row.cells) if is_number(cell)), default=-1)
        return column <= last <= self._last_numeric

    @cached_property
    def _last_numeric(self) -> int:
        regular = [row for row in self.rows if len(row.cells) <= self.width][:200]
        found = (i for row in regular for i, cell in enumerate(row.cells) if is_number(cell))
        return max(found, default=-1)

    def numbers(self, column: int, unit: str = "") -> list[float]:
        """Read a column, in `unit` if the table has a units row."""
        values, scale = [], self.scale(column, unit)
        for row, cell in zip(self.rows, self.texts(column), strict=True):
            value = to_number(cell)
            if value is None:
                cure = "Write it like 12.5, with no unit or thousands separator."
                if row.cells[0].startswith("#"):
                    cure += " A comment begins with # and a space."
                raise InputError(
                    f"{self.name}, line {row.line}: {cell!r:.60} in column {column + 1} is not a "
                    f"number. {cure}"
                )
            values.append(value * scale)
        return values


def parse_table(text: str, name: str, columns: int | None = None) -> TextTable:
    """Split cells at commas, semicolons, tabs, bars or spaces, skipping a title and `#` comments.

    Give `columns=1` for a list of one value a line, in which `12,5` is then one number.
    """
    declared = re.match(r'"?sep=([^"\n])"?\n', text, re.IGNORECASE)  # Excel's hint
    separators = declared[1] if declared else ";\t|" + ("" if columns == 1 else ", ")
    lines = text.split("\n")
    split = max((split_rows(lines, one, bool(declared)) for one in separators), key=_regularity)
    if split.fault:
        raise InputError(f"{name}, {split.fault}")
    if not (plain := _plain(split)):
        marked = f" but comments, from line {split.rows[0].line} on" if split.rows else ""
        raise InputError(f"{name} holds no rows{marked}. Check that it is the right file.")
    header = _header(split, plain) or _commented_header(split, plain)
    start = header.line if header else next(filter(_holds_values, plain)).line - 1
    body = [row for row in split.rows if row.line > start]
    units_row = _NO_ROW
    if header and body and is_units_row(body[0], header, body[1:]):
        units_row = body.pop(0)
        if split.separator == " " and len(units_row.cells) != len(header.cells):
            raise InputError(f"{name}, line {units_row.line}: give each column a unit, or a -.")
    width = len(header.cells) if header else _usual_width(plain)
    if not header:
        body[:0] = [row for row in split.rows if row.line <= start and _is_marked(row, width)]
    rows = without_comments(name, body, split.separator, width, header is not None)
    return TextTable(name, tuple(rows), header or _NO_ROW, units_row)


def _is_marked(row: Row, width: int | None = None) -> bool:
    return row.cells[0].startswith("#") and width in (None, len(row.cells))


def _plain(split: Split) -> list[Row]:
    return [row for row in split.rows if not _is_marked(row)]


def _header(split: Split, rows: list[Row]) -> Row | None:
    """Find the header among the lines of words that come before the values."""
    width = _usual_width(rows)
    count = next((i for i, row in enumerate(rows) if _holds_values(row)), None)
    words, above_units = rows[:count], None
    if len(words) > 1:
        below = [row for row in split.rows if row.line > words[-1].line]
        if is_units_row(words[-1], words[-2], below):
            above_units = words[-2]
            words.pop()
    wide = [
        row
        for row in words
        if len(row.cells) >= width or _names_axes(row.cells) or row is above_units
    ]
    lines = {row.line for row in split.rows}
    return max(wide, key=lambda row: _header_rank(row, row.line + 1 not in lines), default=None)


def _header_rank(row: Row, is_set_apart: bool) -> tuple[int, int, bool]:
    """Rank a line as a header: a title above can be as wide, and so can a mistyped row below.

    Of equals the first is taken, so that the rest are rows, and are refused if they are none.
    """
    cells = {tuple(re.findall(r"[^\W\d_]+", cell.casefold())) for cell in row.cells}
    known = sum(any(map(_COLUMN_WORD.fullmatch, words)) for words in cells)
    is_all_known = all(_COLUMN_WORD.fullmatch(w) or units.quantity(w) for one in cells for w in one)
    is_prose = any(re.search(r"\s\S+\s|\s\d|:$", cell) for cell in row.cells)
    return known, row.line if known and is_all_known else 0, not (is_prose or is_set_apart)


def _names_axes(cells: Sequence[str]) -> bool:
    return sum(bool(_AXIS.fullmatch(_fold(cell))) for cell in cells) > 1


def _commented_header(split: Split, plain: list[Row]) -> Row | None:
    """Find a header that begins with `#`: a column of that name, or NumPy's `# x y z`."""
    first = next(filter(_holds_values, plain))
    for row in reversed([row for row in split.rows if row.line < first.line and _is_marked(row)]):
        cells = row.cells
        is_counter = cells[0] == "#" and split.separator != " "
        if not is_counter:
            cells = tuple(filter(None, [cells[0].lstrip("# ")])) + cells[1:]
        has_axes = _names_axes(cells)
        header = Row(row.line, cells, len(cells))
        fits = len(cells) >= len(first.cells) if has_axes else len(cells) == len(first.cells)
        if (is_counter or has_axes) and fits and not _holds_values(header):
            return header
    return None


def is_units_row(row: Row, header: Row, below: Sequence[Row]) -> bool:
    """Tell whether most of what a row says above numbers are units."""
    if any(map(is_number, row.cells)) or len(row.cells) > len(header.cells):
        return False
    if _is_marked(row) and len(row.cells) < len(header.cells):
        return False
    numeric = {i for one in below[:200] for i, cell in enumerate(one.cells) if is_value(cell)}
    said = [cell for i, cell in enumerate(row.cells) if i in numeric and unit_in(cell)]
    known = [cell for cell in said if units.quantity(unit_in(cell)) or cell[0] == "["]
    return 2 * len(known) >= len(said) > 0


def _holds_values(row: Row) -> bool:
    if any(map(is_number, row.cells)):
        return True
    has_unit = any(units.quantity(unit_in(cell)) for cell in row.cells)
    values = [cell for cell in row.cells if is_value(cell) and (unit_in(cell) or not has_unit)]
    return 2 * len(values) > sum(map(bool, row.cells))


def _cell(row: Row, column: int) -> str:
    return row.cells[column] if column < len(row.cells) else ""


def _usual_width(rows: Sequence[Row]) -> int:
    counts = Counter(len(row.cells) for row in rows)
    return max(counts, key=lambda width: (counts[width], width), default=0)


def _regularity(split: Split) -> tuple[bool, int, float]:
    """Score a separator: the right one splits most lines alike and leaves the most numbers."""
    rows = _plain(split)
    width = _usual_width(rows)
    cells = [cell for row in rows[:200] for cell in row.cells]
    numbers = sum(map(is_number, cells)) / max(1, len(cells))
    share = sum(len(row.cells) > 1 for row in rows) / max(1, len(rows))
    return width > 1, round(4 * numbers), share if width > 1 else 0


def _fold(title: str) -> str:
    return re.sub(r"[\W_]+", "", title.casefold().replace("μ", "u"))
