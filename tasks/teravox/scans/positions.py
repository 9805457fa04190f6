"""Tables that give each tile's motor positions."""

import re

from teravox.errors import InputError
from teravox.formats import units
from teravox.formats.text import TextTable
from teravox.scans import naming

_NAMES = ("name", "tile", "file", "folder", "filename", "scan", "path", "tile name")
_TITLES = {
    "axis_offset_mm": ("x", "axis offset", "offset", "tomo1tx", "tx"),
    "height_mm": ("z", "height", "tomo1tz", "tz", "y"),
    "distance_mm": ("distance",),
}


def positions_of(
    table: TextTable, paths: list[str], pixel_size_um: float | None
) -> list[dict[str, float]]:
    """Look up each tile's lengths by its path: in the column of names or, without one, in order."""
    columns = {key: _lengths_mm(table, titles, pixel_size_um) for key, titles in _TITLES.items()}
    if all(column is None for column in columns.values()):
        raise table.header_fault("Name the columns name, x_mm and z_mm.")
    rows = _rows_of(table, paths)
    return [{key: column[row] for key, column in columns.items() if column} for row in rows]


def _lengths_mm(
    table: TextTable, titles: tuple[str, ...], pixel_size_um: float | None
) -> list[float] | None:
    """Read a column whose title may end in a unit, as in `x_um` or `X [px]`. The default is mm."""
    headings = [re.sub(r"[\W_]+", " ", title.casefold()).strip() for title in table.header]
    for title in titles:
        for column, heading in enumerate(headings):
            found = re.fullmatch(rf"{title}(?: position| motor)?(?: (?:in )?(\w+))?", heading)
            if not found:
                continue
            unit = found[1] or ("px" if units.factor(table.unit(column), "px") else "mm")
            size_mm = units.millimetres(unit)
            if units.factor(unit, "px"):
                if pixel_size_um is None:
                    raise InputError(f"{table.name} counts in pixels. Set scan.pixel_size_um.")
                size_mm = pixel_size_um / 1e3
            if size_mm is not None:
                return [value * size_mm for value in table.numbers(column, unit)]
    return None


def _rows_of(table: TextTable, paths: list[str]) -> list[int]:
    column = table.find(*_NAMES)
    if column is None:
        if len(table.rows) != len(paths):
            raise InputError(
                f"{table.name} has {len(table.rows)} rows for {len(paths)} tiles. "
                "Give each tile a row, or add a column called name."
            )
        return list(range(len(paths)))
    names = [name.replace("\\", "/").strip("/").casefold() for name in table.texts(column)]
    return [_row_of(table, names, path) for path in paths]


def _row_of(table: TextTable, names: list[str], path: str) -> int:
    """Find a tile's row by its name, with or without suffix or folders, or else by its folder's."""
    whole = "/" + path.casefold()
    for own in (whole, naming.stem(whole), whole.rpartition("/")[0]):
        rows = [
            row
            for row, name in enumerate(names)
            if any(own.endswith(f"/{spelt}") for spelt in (name, naming.stem(name)))
        ]
        rows = rows or [row for row, name in enumerate(names) if own.endswith(_last(name))]
        if len(rows) == 1:
            return rows[0]
        if rows:
            lines = " and ".join(str(table.rows[row].line) for row in rows[:2])
            raise InputError(f"{table.name}: lines {lines} both name {path}. Keep one.")
    raise InputError(f"{table.name}: no row names {path}. Add one, or leave that tile out.")


def _last(name: str) -> str:
    """Strip the folders of the machine on which the table was made."""
    return "/" + name.rpartition("/")[2]
