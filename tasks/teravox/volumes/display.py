"""The display window: the grey values that a viewer shows as black and white."""

import numpy as np

from teravox.volumes.pyramid import Voxels


def display_window(overview: Voxels, detail: Voxels) -> tuple[float, float]:
    """Choose a window that covers both a binned overview and the noise at full resolution."""
    lows, highs = zip(_percentile_range(overview, 0.5), _percentile_range(detail, 2), strict=True)
    low, high = min(lows), max(highs)
    if low == high:
        low, high = float(overview.min()), float(overview.max())
    if overview.dtype.kind != "f":
        low, high = round(low), round(high)
    return (low, high) if low < high else (low, low + 1)


def _percentile_range(voxels: Voxels, tail_percent: float) -> tuple[float, float]:
    """Take percentiles without the lowest value, which pads the field of view."""
    values = voxels.ravel()[:: 1 + 2 * (voxels.size >> 18)]
    values = values[np.isfinite(values)]
    if not values.size:
        return 0.0, 0.0
    inside = values[values > values.min()]
    low, high = np.percentile(inside if inside.size else values, [tail_percent, 100 - tail_percent])
    return (float(low), float(high)) if low < high else (float(values.min()), float(high))
