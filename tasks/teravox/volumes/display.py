"""The grey values between which a viewer should show a volume."""

import numpy as np

from teravox.volumes.pyramid import Voxels


def display_window(overview: Voxels, detail: Voxels) -> tuple[float, float]:
    """Wide enough for a binned copy of the whole, and for the noise in a block of full detail."""
    lows, highs = zip(_bulk(overview, 0.5), _bulk(detail, 2), strict=True)
    low, high = min(lows), max(highs)
    if low == high:
        low, high = float(overview.min()), float(overview.max())
    if overview.dtype.kind != "f":
        low, high = round(low), round(high)
    return (low, high) if low < high else (low, low + 1)


def _bulk(voxels: Voxels, tail_percent: float) -> tuple[float, float]:
    """Percentiles without the padding around the field of view, which is the lowest value."""
    values = voxels.ravel()[:: 1 + 2 * (voxels.size >> 18)]
    values = values[np.isfinite(values)]
    if not values.size:
        return 0.0, 0.0
    inside = values[values > values.min()]
    low, high = np.percentile(inside if inside.size else values, [tail_percent, 100 - tail_percent])
    return (float(low), float(high)) if low < high else (float(values.min()), float(high))
