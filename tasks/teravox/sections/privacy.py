"""Remove the local paths from a series that is to be published."""

import re
from typing import Any
from urllib.parse import unquote

from teravox.sections.series import SectionSeries, base_name

_WEB_ADDRESS = re.compile(r"\b(https?|s3|gs)://[^\s\"'<>?#]*", re.IGNORECASE)
_LOCAL_PATH = re.compile(
    r"""
      (?<![\w</)\]])/+[^\s/>]                # /home, //server, C:/Users, ../scans, ~/, file:///
    | \\[^\s\\]                              # any path of Windows
    | (~[^\W\d]|\$\{?)[\w.-]*\}?/            # ~ann/, $HOME/
    | \w/[^/<>\n]+/[^/<>\n]+\.[a-z]\w{1,4}\b # ann/brain/s1.png
    """,
    re.IGNORECASE | re.VERBOSE,
)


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
    return isinstance(value, str) and bool(_LOCAL_PATH.search(_WEB_ADDRESS.sub("", unquote(value))))
