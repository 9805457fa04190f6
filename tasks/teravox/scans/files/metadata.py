"""Look up the settings that a layout lists: in HDF5 datasets and attributes, or in a text file."""

import re
from dataclasses import dataclass

import numpy as np

from teravox.formats import units
from teravox.formats.cells import to_number
from teravox.formats.hdf5 import Hdf5Files, Node
from teravox.scans.files.datasets import is_list, list_of
from teravox.scans.files.found import MAX_FRAMES, FoundTile, MotorList
from teravox.scans.layouts import Layout, Quantity, name_and_unit

_VALUE = r"([-+−]?(?:\d+[.,]?\d*|[.,]\d+)(?:e[-+]?\d+)?)(?![.,:]?\d)[ \t\"]*[(\[]?([^\W\d]*|°)"
_MAY_BE_NEGATIVE = re.compile(r"[xyz]_mm|.*_deg")


@dataclass(frozen=True)
class Records:
    """Where one tile's settings may be."""

    files: Hdf5Files
    group: Node | None = None
    parameters: str = ""

    def node(self, name: str) -> Node | None:
        node = self.files.find_any(self.group, name) if self.group else None
        return node if node and not node.is_group else None

    def text(self, name: str) -> str:
        """Read a dataset of one string, or an attribute of the group."""
        if node := self.node(name):
            value = np.asarray(node.object[()]).flat[0] if node.object.size == 1 else ""
            return value.decode(errors="replace") if isinstance(value, bytes) else str(value)
        return self.group.attribute(name) if self.group else ""

    def measure(self, name: str) -> tuple[float, str] | None:
        """Read a number and the unit stated with it."""
        node = self.node(name)
        if node and node.object.dtype.kind in "uif":
            if not 0 < (node.object.size or 0) <= MAX_FRAMES:
                return None
            values = np.asarray(node.object[()], np.float64)
            # Of a motor logged frame by frame, the median leaves out its trips for the flats.
            finite = values[np.isfinite(values)]
            unit = node.attribute("units", "unit")
            return (float(np.median(finite)), unit) if finite.size else None
        key = r"[ \t_]+".join(map(re.escape, name.split()))
        line = rf'^[ \t#"-]*{key}[ \t]*(?:[(\[](\S*)[)\]])?[ \t"=:;,]+{_VALUE}'
        found = re.match(rf"\s*(){_VALUE}", self.text(name), re.IGNORECASE) or re.search(
            line, self.parameters.replace("\xa0", " "), re.IGNORECASE | re.MULTILINE
        )
        if found is None or (value := to_number(found[2])) is None:
            return None
        return value, next(filter(units.quantity, (found[1] or "", found[3])), "")


def read_metadata(tile: FoundTile, records: Records, *layouts: Layout) -> None:
    """Fill in a tile's settings, leaving out the placeholders that beamlines write."""
    stated: dict[Quantity, float] = {}
    for quantity, sources in (each for layout in layouts for each in layout.metadata.items()):
        for name, usual_unit in map(name_and_unit, sources):
            value = _converted(records.measure(name), usual_unit, quantity)
            if value is not None and (value > 0 or _MAY_BE_NEGATIVE.fullmatch(quantity)):
                stated.setdefault(quantity, value)
            node = records.node(name) if quantity in ("y_mm", "z_mm") else None
            if node and is_list(node) and max(node.shape) > 1:
                unit_mm = units.millimetres(node.attribute("units", "unit") or usual_unit)
                tile.vertical_motors.append(MotorList(node.file, node.path, list_of(node), unit_mm))
    tile.stated = stated
    tile.pixel_size_um, tile.energy_kev = stated.get("pixel_size_um"), stated.get("energy_kev")
    tile.axis_offset_mm, tile.height_mm = stated.get("x_mm"), stated.get("y_mm")
    tile.third_motor_mm, tile.distance_mm = stated.get("z_mm"), stated.get("distance_mm")
    tile.source_distance_mm = stated.get("source_distance_mm")
    if 0 < (tile.source_distance_mm or 0) < stated.get("source_to_detector_mm", 0):
        tile.distance_mm = round(stated["source_to_detector_mm"] - stated["source_distance_mm"], 6)


def _converted(measure: tuple[float, str] | None, usual_unit: str, quantity: str) -> float | None:
    """Convert to the unit in which the quantity's name ends."""
    if measure is None:
        return None
    into = quantity.rpartition("_")[2]
    factor = units.factor(measure[1] or usual_unit, into) if units.quantity(into) else 1
    return None if factor is None else float(f"{measure[0] * factor:.7g}")
