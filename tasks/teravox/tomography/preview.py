"""The sweep of a preview, and the page that shows it."""

import base64
import json
import math
from collections.abc import Mapping, Sequence
from html import escape
from itertools import product
from typing import Any

import numpy as np

from teravox import figures
from teravox.arrays import Float32
from teravox.checks import Check
from teravox.errors import InputError

MOST_VARIANTS = 24

Change = dict[str, Any]
"""Values by job key, such as `phase.delta_beta`."""
Pictures = Mapping[str, Float32]

_CAPTIONS = {
    "whole": "The middle slice",
    "axis": "At the axis, voxel for voxel",
    "aside": "Half way to the edge, voxel for voxel",
    "depth": "Down the slab, through the axis",
}
_STYLE = """
body { font: 15px/1.4 system-ui, sans-serif; margin: 1.5rem; color: #1f2328; }
main { display: grid; grid-auto-flow: column; grid-auto-columns: minmax(260px, 520px);
       grid-template-rows: repeat(5, auto); gap: 0.6rem 1rem; }
section { display: grid; grid-row: span 5; grid-template-rows: subgrid; }
figure, pre { margin: 0; }
img { width: 100%; display: block; image-rendering: pixelated; }
figcaption { color: #59636e; font-size: 13px; }
pre { background: #f6f8fa; padding: 0.6rem; user-select: all; white-space: pre-wrap; }
.failed { color: #e03131; }
.warning { border-left: 4px solid #d4a72c; padding-left: 0.6rem; }
"""


def parse_numbers(text: str, option: str) -> list[float]:
    """Parse `50,100,200`, or `first:last:step` with both ends included."""
    try:
        numbers = [float(word) for word in text.replace(":", ",").split(",")]
        if ":" in text:
            first, last, step = numbers
            count = min(math.floor((last - first) / step + 1e-9), MOST_VARIANTS) + 1
            numbers = [round(first + i * step, 9) for i in range(count)]
    except (ValueError, ArithmeticError):
        numbers = []
    if not numbers or not all(map(math.isfinite, numbers)):
        raise InputError(f"{option} {text}: give numbers, as in 50,100,200 or as first:last:step.")
    return numbers


def combinations(sweeps: Mapping[str, Sequence[Any]]) -> list[Change]:
    distinct = [list(dict.fromkeys(values)) for values in sweeps.values()]
    if math.prod(map(len, distinct)) > MOST_VARIANTS:
        raise InputError(
            f"A preview shows at most {MOST_VARIANTS} combinations of settings. Give fewer values."
        )
    return [dict(zip(sweeps, values, strict=True)) for values in product(*distinct)]


def job_lines(change: Change) -> str:
    """Format the change as TOML."""
    tables: dict[str, str] = {}
    for name, value in change.items():
        table, key = name.split(".")
        shown = f"{value:.10g}" if isinstance(value, float) else json.dumps(value)
        tables[table] = tables.get(table, f"[{table}]\n") + f"{key} = {shown}\n"
    return "".join(tables.values())


def page(
    variants: Sequence[tuple[str, Pictures]],
    about: str,
    warnings: Sequence[str],
    verdict_html: str,
    checks: Sequence[Sequence[Check]],
) -> str:
    """Render a self-contained page with a column for each variant, under its job lines.

    The verdict is on all variants together, and `checks` are those of each.
    """

    def window(name: str) -> tuple[float, float]:
        ends = [np.percentile(pictures[name], (0.5, 99.5)) for _, pictures in variants]
        low, high = np.median(ends, axis=0)
        return float(low), float(high)

    windows = {name: window(name) for name in _CAPTIONS}
    columns = [
        f"<section><div><pre>{escape(lines)}</pre>{_failures(own)}</div>"
        + "".join(_figure(pictures[name], windows[name], _CAPTIONS[name]) for name in _CAPTIONS)
        + "</section>"
        for (lines, pictures), own in zip(variants, checks or [()] * len(variants), strict=True)
    ]
    return (
        '<!doctype html><html lang="en"><meta charset="utf-8"><title>Teravox preview</title>'
        f"<style>{_STYLE}</style><h1>Preview</h1>{verdict_html}"
        f"<p>{escape(about)} Each row has one grey window. "
        "Copy the lines above the best column into the job file's tables of those names.</p>"
        + "".join(f'<p class="warning">{escape(warning)}</p>' for warning in warnings)
        + f"<main>{''.join(columns)}</main></html>"
    )


def data_url(picture: bytes) -> str:
    """Embed a PNG or SVG file."""
    kind = "png" if picture.startswith(b"\x89PNG") else "svg+xml"
    return f"data:image/{kind};base64,{base64.b64encode(picture).decode()}"


def _failures(checks: Sequence[Check]) -> str:
    if failed := ", ".join(dict.fromkeys(check.name for check in checks if check.failed)):
        return f'<span class="failed">Failed: {escape(failed)}</span>'
    return "No check failed" if checks else ""


def _figure(image: Float32, window: tuple[float, float], caption: str) -> str:
    data = data_url(figures.png(figures.grey(image, window)))
    return (
        f'<figure><img src="{data}" alt="{caption}">'
        f"<figcaption>{caption}; {window[0]:.3g} to {window[1]:.3g} /mm</figcaption></figure>"
    )
