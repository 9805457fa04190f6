"""What one cell of a table holds: a number, a value that was meant to be one, or a unit."""

import math
import re

from teravox.formats import units

_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")
SPREADSHEET_ERROR = re.compile(r"#(N/[ABD]|NV|[¡¿]?[A-ZÜ/0]+[!?])", re.IGNORECASE)
_MISSING = re.compile(
    r"[+−-]?([qs]?nan(\(\w*\))?|inf(inity)?|∞|1\.#\w+)|<?n[/.]?a\.?>?|null|none|nil|missing"
    r"|tb[acd]|todo|err(or|:\d+)|[-–—?]{1,2}|\*+",
    re.IGNORECASE,
)
_MISTYPED = re.compile(r"[\W_]*\d[\W\d_]*([eEdD][+-]?\d+)?(?P<unit>[^\W\d]*)")
_LETTERS_FOR_DIGITS = re.compile(r"(?=.*\d)[+−-]?(\d|[OolI]+[.,])[\d.,OolI]*")
_DATE_OR_TIME = re.compile(r"\d+([-/.])\d+\1\d{2}|\d:\d\d")


def to_number(cell: str) -> float | None:
    """Parse a finite number with a decimal point or comma, or return None."""
    cell = cell.strip().replace("−", "-")
    if not _NUMBER.fullmatch(cell):
        return None
    value = float(cell.replace(",", "."))
    return value if math.isfinite(value) else None


def is_number(cell: str) -> bool:
    return to_number(cell) is not None


def is_value(cell: str) -> bool:
    """Tell whether a cell stands for a number, as `NaN`, `#DIV/0!`, `O.5` and `12°` do."""
    if _MISSING.fullmatch(cell) or SPREADSHEET_ERROR.fullmatch(cell):
        return True
    found = _MISTYPED.fullmatch(cell[:100])
    is_measure = found and (not found["unit"] or units.quantity(found["unit"]))
    is_mistyped = is_measure or _LETTERS_FOR_DIGITS.fullmatch(cell[:100])
    return bool(is_mistyped) and not _DATE_OR_TIME.search(cell)


def unit_in(cell: str) -> str:
    """Strip a cell of a units row, such as `[mm]` or `in mm`. A dash means no unit."""
    return cell.strip("#[]()<>{} -–—").removeprefix("in ")


def unit_of_title(title: str) -> str:
    """Return the unit in which a title such as `x_um` or `Angle (°)` ends, or ""."""
    last = re.findall(r"[^\W\d_]+|°", title)[-1:]
    spellings = [one for word in last for one in (word, re.sub("^[xyzXYZ]", "", word))]
    return next(filter(units.quantity, spellings), "")
