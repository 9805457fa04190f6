"""QuickNII's JSON, which VisuAlign and DeepSlice write too, and WebAlign's other names for it."""

import json
from typing import Any

from teravox.formats.documents import parse_json
from teravox.sections.descriptors.records import Record
from teravox.sections.targets import short_name

_WEB_SERIES = {"slices": "sections", "target": "atlas"}
_WEB_SECTION = {"nr": "snr", "anchoring": "ouv"}


def read(content: str, name: str) -> Record:
    record = parse_json(content, name)
    if not isinstance(record, dict):
        return {}
    record = _from_web(record, _WEB_SERIES)
    if isinstance(record.get("slices"), list):
        record["slices"] = [_from_web(one, _WEB_SECTION) for one in record["slices"]]
    return dict(record)


def _from_web(fields: Any, names: dict[str, str]) -> Any:
    if not isinstance(fields, dict):
        return fields
    renamed = {web: ours for ours, web in names.items() if ours not in fields}
    return {renamed.get(key, key): value for key, value in fields.items()}


def write(record: Record, sections_key: str = "slices") -> str:
    """Write one section a line, as VisuAlign does."""
    head = {key: value for key, value in record.items() if key != sections_key}
    opening = json.dumps(head | {sections_key: []}).removesuffix("]}")
    lines = ",\n".join(json.dumps(one) for one in record[sections_key])
    return f"{opening}\n{lines}\n]}}\n"


def write_webalign(record: Record) -> str:
    web = {
        _WEB_SERIES.get(key, key): value
        for key, value in record.items()
        if (key, value) != ("name", "")
    }
    web["sections"] = [
        {_WEB_SECTION.get(key, key): value for key, value in one.items()} for one in web["sections"]
    ]
    if "atlas" in web:
        web["atlas"] = short_name(web["atlas"])
    return write(web, "sections")
