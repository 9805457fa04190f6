"""Beamline layouts as data: the names of the frames, and where the settings are recorded."""

import re
from functools import cache
from importlib import resources
from typing import Annotated, Literal

from pydantic import AfterValidator, BeforeValidator, ValidationError

from teravox.errors import InputError
from teravox.formats import documents, units
from teravox.settings import Settings

Quantity = Literal[
    "pixel_size_um",
    "energy_kev",
    "distance_mm",
    "source_distance_mm",
    "source_to_detector_mm",
    "x_mm",
    "y_mm",
    "z_mm",
    "first_angle_deg",
    "last_angle_deg",
    "angle_span_deg",
    "angle_step_deg",
    "projection_count",
    "dark_count",
    "flat_count",
    "summed_darks",
    "dark_value",
    "flat_value",
]

_PARTS = {
    "{scan}": r"(?P<scan>[^/]*?)",
    "{number}": r"(?<!\d)(?P<number>\d{1,15})(?!\d)",
    "{frame}": r"(?<!\d)(?P<frame>\d{1,15})(?!\d)",
    "{angle}": r"(?P<angle>(?:(?<![^_ -])-)?(?<![\d.])\d{1,6}[.,]\d+)(?!\d)",  # a-1.5 is positive
    "*": r"[^/]*?",
    "_": r"[_ -]*?",
}


@cache
def name_pattern(template: str) -> re.Pattern[str]:
    """Compile a template, which matches in any letter case, with or without an image's suffix."""
    parts = re.findall(r"\{\w*\}|.", re.sub(r"([*_])\1+", r"\1", template), re.DOTALL)
    fields = [part for part in parts if len(part) > 1]
    if len(set(fields)) < len(fields) or not set(fields) <= set(_PARTS):
        raise ValueError("a name may hold {scan}, {number}, {frame} and {angle}, each once")
    pattern = "".join(_PARTS.get(part) or re.escape(part) for part in parts)
    return re.compile(rf"{pattern}(?:\.tiff?|\.edf)?", re.IGNORECASE)


def _checked_template(template: str) -> str:
    for each in template.split("|"):
        name_pattern(each)
    return template.replace("\\", "/")


def name_and_unit(source: str) -> tuple[str, str]:
    """Split `pxsize [mm]` into the name and the unit to use where the file states none."""
    found = re.fullmatch(r"(.*?)\s*\[([^][]*)\]", source.strip())
    return (found[1], found[2]) if found else (source.strip(), "")


def _checked_source(source: str) -> str:
    if not name_and_unit(source)[0]:
        raise ValueError("a name is empty")
    if (unit := name_and_unit(source)[1]) and not units.quantity(unit):
        raise ValueError(f"{unit} is no unit of length, energy or angle")
    return source


_ONE_OR_MORE = BeforeValidator(lambda value: [value] if isinstance(value, str) else value)
Templates = Annotated[tuple[Annotated[str, AfterValidator(_checked_template)], ...], _ONE_OR_MORE]
"""Alternatives, of which the first that matches anything is used. `a|b` takes both."""
Sources = Annotated[tuple[Annotated[str, AfterValidator(_checked_source)], ...], _ONE_OR_MORE]
_LOWER_KEYS = BeforeValidator(
    lambda table: {k.lower(): v for k, v in table.items()} if isinstance(table, dict) else table
)


class Layout(Settings):
    """Names are those of files in a folder, or of datasets in an HDF5 group."""

    projections: Templates = ()
    flats: Templates = ()
    darks: Templates = ()
    angles: Templates = ()
    parameters: Templates = ()
    """A text file with a name and a value on each line."""
    recognised_by: Literal["references", "parameters", "projections"] = "references"
    """What has to be there beside the projections."""
    includes_last_angle: bool | None = None
    """Whether a projection is taken at the end of the range, where the frames do not show it."""
    row_order: Literal["top-first", "bottom-first"] = "top-first"
    axis: Literal["vertical", "horizontal"] = "vertical"
    metadata: Annotated[dict[Quantity, Sources], _LOWER_KEYS] = {}

    @property
    def references(self) -> list[str]:
        """Every template of flats or darks."""
        return [each for both in self.flats + self.darks for each in both.split("|")]


def parse_layouts(content: str, name: str) -> dict[str, Layout]:
    """Parse a table for each beamline, or the keys of one with no table around them."""
    tables = documents.parse_toml(content, name)
    if not all(isinstance(table, dict) for table in tables.values()):
        tables = {name.rpartition("/")[2].partition(".")[0]: tables}
    layouts = {}
    for title, table in tables.items():
        try:
            layouts[title] = Layout.model_validate(table)
        except ValidationError as error:
            fault = error.errors()[0]
            key = ".".join(
                part for part in fault["loc"] if isinstance(part, str) and part[0] != "["
            )
            cure = f"The keys are {', '.join(Layout.model_fields)}."
            is_unknown = fault["type"] == "extra_forbidden"
            raise InputError(
                f"{name}, [{title}] {key}: {fault['msg']}. {cure if is_unknown else 'Correct it.'}"
            ) from None
    return layouts


@cache
def known_layouts() -> dict[str, Layout]:
    file = resources.files("teravox.scans") / "layouts.toml"
    return parse_layouts(file.read_text(encoding="utf-8"), file.name)
