"""Lists of points as CSV, elastix, 3D Slicer and Neuroglancer write them."""

import re
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from teravox import storage
from teravox.arrays import Float64
from teravox.errors import InputError
from teravox.formats import text
from teravox.formats.documents import parse_json
from teravox.formats.rows import Row, split_line, without_comments
from teravox.formats.units import factor, micrometres

Space = Literal["own", "index", "physical", "viewer"]
"""Along the volume's axes from its first voxel's centre; in voxels; in ITK's space, where its
header places it; or along its axes from its outer corner, as in Neuroglancer."""

_TABLE_UNITS_UM = {"": None, "mm": 1e3, "um": 1.0, "px": 0.0, "voxel": 0.0, "voxels": 0.0}
_FROM_RAS = np.array([-1.0, -1.0, 1.0])
_NUMBER = r"[-+]?[\d.]+(?:[eE][-+]?\d+)?"


@dataclass(frozen=True, eq=False)
class PointList:
    url: str
    values: Float64
    """(n, xyz), as written."""
    names: tuple[str, ...]
    """Empty if the file names no points."""
    space: Space
    unit_um: float | None = None
    """If the file states it."""


def read_points(url: str, prefix: str = "") -> PointList:
    """Read a file of points. `prefix` picks the columns of a table that holds several spaces."""
    content = text.decode(storage.read(url), url)
    start = content.lstrip()[:200].lower()
    if prefix:
        points = table_points(text.parse_table(content, url), prefix)
    elif start.startswith("{"):
        points = _from_json(content, url)
    elif "markups fiducial" in start or re.match(r"#\s*coordinatesystem", start):
        points = _from_fcsv(content, url)
    elif re.match(r"(point|index)\s+\d+\s*\n", start):
        points = _from_elastix(content, url)
    elif "coordinate 1" in start:
        points = _from_viewer_table(text.parse_table(content, url))
    else:
        points = table_points(text.parse_table(content, url))
    if not len(points.values) or not np.isfinite(points.values).all():
        raise InputError(f"{url} holds no points, or some that are not numbers. Save it again.")
    return points


def table_columns(table: text.TextTable, prefix: str = "") -> tuple[list[int], float | None]:
    """Find the columns of x, y and z, and their unit in µm if it is stated: 0 for voxels."""
    if not (table.header or prefix) and table.width == 3:
        return [0, 1, 2], None
    for unit, unit_um in _TABLE_UNITS_UM.items():
        found = [table.find(f"{prefix}{axis}{unit}", f"{axis}{prefix}{unit}") for axis in "xyz"]
        if None not in found:
            return [column for column in found if column is not None], unit_um
    wanted = ", ".join(f"{prefix}_{axis}".lstrip("_") for axis in "xyz")
    raise table.header_fault(
        f"Name the columns {wanted}, in millimetres, or end all three names in _um or _px."
    )


def table_points(table: text.TextTable, prefix: str = "") -> PointList:
    columns, unit_um = table_columns(table, prefix)
    stated = [table.unit(column) for column in columns]
    unit = next(filter(None, stated), "")
    if unit and unit_um is None:
        unit_um = 0.0 if factor(unit, "px") else micrometres(unit)
        if unit_um is None or not all(stated):
            raise InputError(
                f"{table.name}, line {table.units_row.line}: give each of x, y and z a unit such "
                "as mm, µm or px."
            )
    values = np.array([table.numbers(column, unit) for column in columns]).T
    named = table.find("name", "label", "landmark", "id", "label nr")
    names = () if named is None else tuple(table.texts(named))
    return PointList(table.name, values, names, "index" if unit_um == 0 else "own", unit_um or None)


def _triple(cells: Any, where: str) -> list[float]:
    numbers = [text.to_number(str(cell)) for cell in cells] if isinstance(cells, list) else []
    if len(numbers) != 3 or None in numbers:
        raise InputError(f"{where}: {cells!r:.60} is not a point. Give three numbers: x, y and z.")
    return [number for number in numbers if number is not None]


def _from_elastix(content: str, url: str) -> PointList:
    lines = [(n, line.split()) for n, line in enumerate(content.split("\n"), 1) if line.strip()]
    kind, count = content.split()[:2]
    rows = lines[1 if len(lines[0][1]) > 1 else 2 :]
    if len(rows) != text.to_number(count):
        raise InputError(
            f"{url} announces {count:.20} points and lists {len(rows)}. Mend the count."
        )
    values = np.array([_triple(cells, f"{url}, line {number}") for number, cells in rows])
    return PointList(url, values, (), "index" if kind.lower() == "index" else "physical")


def _to_lps(system: str, url: str) -> Float64:
    if system.upper() not in ("0", "RAS", "1", "LPS"):
        raise InputError(f"{url}: its coordinate system is {system}. Save it in RAS or LPS.")
    return _FROM_RAS if system.upper() in ("0", "RAS") else np.ones(3)


def _from_fcsv(content: str, url: str) -> PointList:
    system = re.search(r"#\s*CoordinateSystem\s*=\s*(\w+)", content, re.IGNORECASE)
    lines = (
        (number, tuple(cell.strip() for cell in split_line(line, ",")))
        for number, line in enumerate(content.split("\n"), 1)
        if line.strip(" ,\t")
    )
    rows = without_comments(url, [Row(n, cells, len(cells)) for n, cells in lines], ",", 4)
    values = np.array([_triple([*row.cells[1:4]], f"{url}, line {row.line}") for row in rows])
    names = tuple(row.cells[11] if len(row.cells) > 11 else "" for row in rows)
    flips = _to_lps(system[1] if system else "RAS", url)
    return PointList(url, values.reshape(-1, 3) * flips, names, "physical")


def _from_json(content: str, url: str) -> PointList:
    try:
        state = parse_json(content, url)
        return _from_markups(state, url) if "markups" in state else _from_viewer(state, url)
    except InputError:
        raise
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        raise InputError(
            f"{url} is neither Slicer's markups nor a Neuroglancer state with point annotations "
            f"({type(error).__name__}: {error}). Save it again."
        ) from None


def _from_markups(state: dict[str, Any], url: str) -> PointList:
    values, names = [], []
    for markup in state["markups"]:
        flips = _to_lps(markup.get("coordinateSystem", "LPS"), url)
        for point in markup.get("controlPoints", ()):
            names.append(str(point.get("label", "")))
            if point.get("positionStatus", "defined") != "defined":
                raise InputError(f"{url}: {names[-1]!r} was never placed. Place it, or delete it.")
            values.append(flips * _triple(point["position"], url))
    return PointList(url, np.array(values), tuple(names), "physical")


def _from_viewer(state: dict[str, Any], url: str) -> PointList:
    values, names = [], []
    layers = state.get("layers", [state])
    for layer in layers.values() if isinstance(layers, dict) else layers:
        for annotation in layer.get("annotations", ()):
            if annotation.get("type") != "point":
                raise InputError(f"{url} holds a {annotation.get('type')}. Keep only points.")
            dimensions = _dimensions(layer, url) or state["dimensions"]
            point = dict(zip(dimensions, _triple(annotation["point"], url), strict=True))
            lengths = {a: size * micrometres(unit) for a, (size, unit) in dimensions.items()}
            values.append([point[axis] * lengths[axis] for axis in "xyz"])
            names.append(str(annotation.get("description") or ""))
    return PointList(url, np.array(values), tuple(names), "viewer", 1.0)


def _dimensions(layer: dict[str, Any], url: str) -> Any:
    """Return the dimensions with which the layer was made, in which its points are counted."""
    source = layer.get("source")
    source = source[0] if isinstance(source, list) else source
    transform = source.get("transform", {}) if isinstance(source, dict) else {}
    if "matrix" in transform:
        raise InputError(f"{url}: the annotation layer was moved or turned. Reset its transform.")
    return transform.get("inputDimensions") or transform.get("outputDimensions")


def _from_viewer_table(table: text.TextTable) -> PointList:
    """Read Neuroglancer's CSV export, which counts voxels without stating their size."""
    cells = table.texts(table.column("Coordinate 1"))
    values = [
        _triple(re.findall(_NUMBER, cell), f"{table.name}, line {row.line}")
        for cell, row in zip(cells, table.rows, strict=True)
    ]
    named = table.find("Description")
    names = () if named is None else tuple(table.texts(named))
    return PointList(table.name, np.array(values), names, "viewer")
