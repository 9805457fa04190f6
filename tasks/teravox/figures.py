"""Pictures and plots for reports, with the same bytes on every run."""

import io
import math
from collections.abc import Mapping
from html import escape
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from PIL import Image

_COLOURS = ("#1f6feb", "#d9480f", "#2b8a3e", "#862e9c", "#868e96")
_WIDTH, _HEIGHT, _LEFT, _RIGHT, _TOP, _BOTTOM = 640, 300, 70, 620, 24, 254


def grey(image: ArrayLike, window: tuple[float, float] | None = None) -> NDArray[np.uint8]:
    """8-bit grey over a window, by default from the 0.5th to the 99.5th percentile."""
    values = np.nan_to_num(np.asarray(image, np.float32), posinf=0, neginf=0)
    low, high = window or np.percentile(values, (0.5, 99.5))
    scaled: NDArray[Any] = (values - low) * (255 / ((high - low) or 1))
    return np.asarray(np.clip(np.rint(scaled), 0, 255), np.uint8)


def enlarged(pixels: NDArray[Any], longest_px: int = 600) -> NDArray[Any]:
    """Repeat the pixels of a small picture, so that a browser does not blur them."""
    zoom = max(1, longest_px // max(pixels.shape[:2]))
    return pixels.repeat(zoom, axis=0).repeat(zoom, axis=1)


def png(pixels: NDArray[Any], longest_px: int | None = None) -> bytes:
    """Encode uint8 grey, RGB or RGBA, shrunk if a side is longer than `longest_px`."""
    image = Image.fromarray(np.ascontiguousarray(pixels))
    if longest_px:
        image.thumbnail((longest_px, longest_px), Image.Resampling.BOX)
    buffer = io.BytesIO()
    image.save(buffer, "PNG")
    return buffer.getvalue()


def plot_svg(
    curves: Mapping[str, tuple[ArrayLike, ArrayLike]], x_label: str, y_label: str
) -> bytes:
    """A line plot of named (x, y) curves."""
    points = {name: np.asarray(xy, float).T for name, xy in curves.items()}
    points = {name: xy[np.isfinite(xy).all(axis=1)] for name, xy in points.items()}
    every = np.concatenate(list(points.values()))
    low, high = (every.min(axis=0), every.max(axis=0)) if len(every) else (np.zeros(2), np.ones(2))
    high = np.where(high > low, high, low + 1)
    scale = np.array([_RIGHT - _LEFT, _TOP - _BOTTOM]) / (high - low)
    shift = np.array([_LEFT, _BOTTOM]) - low * scale
    parts = [_text((_LEFT + _RIGHT) / 2, _HEIGHT - 8, x_label, "middle"), _text(8, 14, y_label)]
    for tick in _ticks(low[0], high[0]):
        x = tick * scale[0] + shift[0]
        parts.append(f'<path d="M{x:.1f} {_TOP}V{_BOTTOM}" stroke="#e5e7eb"/>')
        parts.append(_text(x, _BOTTOM + 16, f"{tick:g}", "middle"))
    for tick in _ticks(low[1], high[1]):
        y = tick * scale[1] + shift[1]
        parts.append(f'<path d="M{_LEFT} {y:.1f}H{_RIGHT}" stroke="#e5e7eb"/>')
        parts.append(_text(_LEFT - 6, y + 4, f"{tick:g}", "end"))
    for i, (name, xy) in enumerate(points.items()):
        colour = _COLOURS[i % len(_COLOURS)]
        line = " ".join(f"{x:.1f},{y:.1f}" for x, y in xy * scale + shift)
        parts.append(
            f'<polyline points="{line}" fill="none" stroke="{colour}" stroke-width="1.5"/>'
        )
        if len(points) > 1:
            parts.append(_text(_RIGHT - 6, _TOP + 16 * (i + 1), name, "end", colour))
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{_WIDTH}" height="{_HEIGHT}" '
        f'viewBox="0 0 {_WIDTH} {_HEIGHT}" font-family="sans-serif" font-size="12">'
        f'<rect width="100%" height="100%" fill="white"/>{"".join(parts)}</svg>'
    ).encode()


def _text(x: float, y: float, words: str, anchor: str = "start", colour: str = "#374151") -> str:
    place = f'x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}"'
    return f'<text {place} fill="{colour}">{escape(words)}</text>'


def _ticks(low: float, high: float) -> list[float]:
    decade = 10.0 ** math.floor(math.log10((high - low) / 6))
    step = next(decade * m for m in (1, 2, 5, 10) if (high - low) / (decade * m) <= 7)
    return [step * i for i in range(math.ceil(low / step), math.floor(high / step) + 1)]
