"""Convert between a series and QuickNII's JSON fields, the common form of all formats."""

import re
from typing import Any

from pydantic import ValidationError

from teravox.errors import InputError
from teravox.formats.text import to_number
from teravox.sections.series import SectionSeries, SerialSection, numbers_from_names

Record = dict[str, Any]

COMPONENTS = ("ox", "oy", "oz", "ux", "uy", "uz", "vx", "vy", "vz")
MAX_SECTIONS = 10_000

_FILE_KEYS = {"anchor": "anchoring", "guess": "anchoring", "number": "nr"}
_VERSION = "format_version"
"""Of the fields `estimated` and `confidence`, which are ours."""


def from_record(record: Record, name: str) -> SectionSeries:
    fields = dict(record)
    if (version := fields.pop(_VERSION, 1)) not in (1, "1"):
        raise InputError(f"{name} has {_VERSION} {version}, which needs a newer Teravox.")
    slices = fields.pop("slices", None)
    if not (isinstance(slices, list) and slices and all(isinstance(one, dict) for one in slices)):
        raise InputError(
            f"{name} lists no sections. Give a descriptor from QuickNII, VisuAlign, WebAlign or "
            "DeepSlice."
        )
    if len(slices) > MAX_SECTIONS:
        raise InputError(f"{name} lists over {MAX_SECTIONS:,} sections. Split the series.")
    numbers = numbers_from_names([str(one.get("filename", "")) for one in slices])
    if None in numbers:
        numbers = [*range(1, len(slices) + 1)]
    sections = [_section(dict(one), n, name) for one, n in zip(slices, numbers, strict=True)]
    resolution = fields.pop("target-resolution", None)
    if isinstance(resolution, str):
        resolution = re.split(r"[\s,]+", resolution.strip("[] "))
    try:
        series = SectionSeries(
            name=str(fields.pop("name", None) or ""),
            target=fields.pop("target", None) or None,
            resolution=resolution or None,
            sections=(),
            extra=fields,
        )
    except ValidationError as error:
        raise InputError(f"{name}: {_describe_error(error)}. Correct the series' target.") from None
    return series.with_sections(sections)


def _section(fields: Record, number_of_name: int | None, name: str) -> SerialSection:
    where = f"{name}, section {fields.get('filename') or fields.get('nr') or '?'}"
    number, anchoring = _number(fields.pop("nr", None)), fields.pop("anchoring", None) or None
    if isinstance(anchoring, list):
        anchoring = [_number(one) for one in anchoring]
    placement: Record = {"anchor": anchoring}
    if anchoring and fields.get("estimated") in ("propagated", "automatic"):
        method, confidence = fields.pop("estimated"), _number(fields.pop("confidence", None))
        placement = {"guess": {"anchoring": anchoring, "method": method, "confidence": confidence}}
    known = {
        "filename": fields.pop("filename", None),
        "number": number_of_name if number is None else number,
        "width": _number(fields.pop("width", None)),
        "height": _number(fields.pop("height", None)),
        "markers": _markers(fields.pop("markers", None)),
    }
    try:
        section = SerialSection.model_validate(known | placement | {"extra": fields})
    except ValidationError as error:
        raise InputError(
            f"{where}: {_describe_error(error)}. Correct it, or save it again."
        ) from None
    if section.markers and not section.size:
        raise InputError(f"{where}: markers count in pixels, so give its width and height.")
    return section


def _number(value: Any) -> Any:
    """Parse a number, and leave anything else as it is for the error message."""
    if not isinstance(value, str):
        return value
    number = to_number(value)
    return (value.strip() or None) if number is None else number


def _markers(markers: Any) -> Any:
    """Convert WebWarp's markers, which are objects, to VisuAlign's lists."""
    if not isinstance(markers, list):
        return markers or ()
    keys = ("x", "y", "nx", "ny")
    return [[one.get(key) for key in keys] if isinstance(one, dict) else one for one in markers]


def _describe_error(error: ValidationError) -> str:
    first = error.errors()[0]
    field = _FILE_KEYS.get(str(first["loc"][0]), first["loc"][0])
    return f"{field} is {first['input']!r:.60} ({first['msg'].removeprefix('Value error, ')})"


def to_record(series: SectionSeries, estimates: bool) -> Record:
    slices = [_slice(section, estimates) for section in series.sections]
    head = {"name": series.name, "target": series.target, "target-resolution": series.resolution}
    version = {_VERSION: 1} if any("estimated" in one for one in slices) else {}
    return _without_none(head) | version | series.extra | {"slices": slices}


def _slice(section: SerialSection, estimates: bool) -> Record:
    guess = section.guess if estimates and not section.anchor else None
    anchoring = section.anchoring if estimates else section.anchor
    fields = {
        "filename": section.filename,
        "nr": section.number,
        "width": section.width,
        "height": section.height,
        "anchoring": anchoring,
        "markers": section.markers or None,
        "estimated": guess and guess.method,
        "confidence": guess and guess.confidence,
    }
    # A file converted from WebAlign has both spellings, and they must not come to differ.
    webalign = {"snr": section.number, "ouv": anchoring}
    extra = {key: webalign.get(key, value) for key, value in section.extra.items()}
    return _without_none(fields) | {
        key: value for key, value in extra.items() if fields.get(key) is None
    }


def _without_none(fields: Record) -> Record:
    return {key: value for key, value in fields.items() if value is not None}
