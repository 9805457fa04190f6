"""Remove the local paths from a series that is to be published."""

import re
from typing import Any
from urllib.parse import unquote

from teravox.sections.series import SectionSeries, base_name

_WEB_ADDRESS = re.compile(r"\b(https?|s3|gs)://[^\s\"'<>?#]*", re.IGNORECASE)
_END_OF_TAG = re.compile(r"</[\w:.-]+>|/>")
_WORD_BREAK = re.compile(r"[\s,;=()\[\]{}<>\"']+")
_NO_PATH = re.compile(
    r"""
      / | n/[ad] | w/o? | and/or | \+/- | [+-]/[+-] | c57bl/\d+\w* | balb/c\w*
    | (image|text|application)/(png|jpeg|tiff|plain|csv|json|xml) | (doi:)?10\.\d{4,}/[^/]+
    # 1/2, 24/12/2020, 24/Dec/2020
    | [~±+-]?\d[\d.]*(/(\d[\d.:%]*|jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec))+
    # cells/mm2, 5mg/kg/day
    | [\w.%°]+(/[\d.]*([kcdmµμunp]?[mlgs]|px|pixel|voxel|min|h|day|mol|section|slice)(\^?[23²³])?)+
    """,
    re.IGNORECASE | re.VERBOSE,
)
"""The only words with a slash that are kept, as any other could be a relative path."""


def without_local_paths(series: SectionSeries) -> SectionSeries:
    """Strip the folders from names, and drop whatever holds a path from the unknown fields."""
    sections = (
        one.replace(filename=base_name(one.filename), extra=_scrubbed(one.extra))
        for one in series.sections
    )
    target = series.target
    own = {
        "name": base_name(series.name),
        "target": base_name(target) if target and _holds_path(target) else target,
        "extra": _scrubbed(series.extra),
    }
    return series.with_sections(sections).model_copy(update=own)


def _scrubbed(value: Any) -> Any:
    """Drop a text whole, as a path may hold spaces, and its last part may be a person's name."""
    if isinstance(value, dict):
        kept = (pair for pair in value.items() if not any(map(_holds_path, pair)))
        return {key: _scrubbed(inner) for key, inner in kept}
    if isinstance(value, list | tuple):
        return [_scrubbed(item) for item in value if not _holds_path(item)]
    return value


def _holds_path(value: Any) -> bool:
    if not isinstance(value, str):
        return False
    text = _WEB_ADDRESS.sub(" ", unquote(_WEB_ADDRESS.sub(" ", value)))
    words = (word.rstrip(".:!?") or word for word in _WORD_BREAK.split(_END_OF_TAG.sub(" ", text)))
    return "\\" in text or any("/" in word and not _NO_PATH.fullmatch(word) for word in words)
