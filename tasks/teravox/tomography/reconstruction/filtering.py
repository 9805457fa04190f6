"""What every filtered back-projection needs first: the weights of views, padding and the ramp."""

from collections.abc import Callable

import numpy as np

from teravox.arrays import Float32, Float64
from teravox.jit import kernel

_SAME_VIEW_RAD = 1e-6
_WIDEST_GAP = 10
"""In mean gaps. The views beside a missing wedge stand in for no more of it than this."""
_WINDOWS: dict[str, Callable[[Float64], Float64]] = {
    "ramp": np.ones_like,
    "shepp-logan": np.sinc,
    "cosine": lambda f: np.cos(np.pi * f),
    "hann": lambda f: np.cos(np.pi * f) ** 2,
}


def view_weights(angles_rad: Float64, period_rad: float = np.pi) -> Float64:
    """Weight each view by the part of the period that is nearest to it. Repeats share theirs."""
    folded = (angles_rad - angles_rad[0] + _SAME_VIEW_RAD) % period_rad
    order = np.argsort(folded, kind="stable")
    is_new = np.diff(folded[order], prepend=-np.inf) > _SAME_VIEW_RAD
    distinct, view = folded[order][is_new], np.cumsum(is_new) - 1
    gaps = np.diff(distinct, append=distinct[0] + period_rad)
    gaps = np.minimum(gaps, _WIDEST_GAP * period_rad / len(gaps))
    shares = (gaps + np.roll(gaps, 1)) / 2 * period_rad / gaps.sum()
    weights = np.empty(len(order))
    weights[order] = (shares / np.bincount(view))[view]
    return weights


def covered_rad(angles_rad: Float64) -> float:
    """Measure the arc from the first view to the last: a turn, less the widest gap."""
    folded = np.sort(angles_rad % (2 * np.pi))
    return float(2 * np.pi - np.diff(folded, append=folded[0] + 2 * np.pi).max())


def is_full_turn(angles_rad: Float64) -> bool:
    gap_rad = 2 * np.pi - covered_rad(angles_rad)
    return gap_rad < min(np.pi / 4, max(np.radians(5), 4 * np.pi / len(angles_rad)))


def overlap_weights(offsets_px: Float64, columns: int, centre_px: float) -> Float64:
    """Compute the redundancy weights of a full turn, in which opposite views may overlap."""
    short_px, long_px = sorted((centre_px, columns - 1 - centre_px))
    if long_px - short_px <= 2:
        return np.full(len(offsets_px), 0.5)
    taper_px = max(min(short_px, max(16, long_px - short_px)), 1e-3)
    rise = np.clip((np.abs(offsets_px) - short_px) / taper_px + 1, 0, 1)
    side = np.sign(offsets_px * ((columns - 1) / 2 - centre_px))
    return np.asarray((1 + side * np.sin(np.pi / 2 * rise) ** 2) / 2)


def ramp(length: int, window: str) -> Float64:
    """Sample the windowed ramp filter for a real FFT. Its spatial form gets the mean right."""
    distance = np.minimum(np.arange(length), length - np.arange(length))
    taps = np.where(distance % 2, -1 / (np.pi * np.maximum(distance, 1)) ** 2, 0)
    taps[0] = 1 / 4
    frequencies = np.arange(length // 2 + 1, dtype=np.float64) / length
    return np.asarray(np.fft.rfft(taps).real * _WINDOWS[window](frequencies))


@kernel(fastmath=True)
def _extend(inwards: Float32, margin: Float32) -> None:
    """Fill a margin, from the edge outwards, with the cylinder that continues a projection.

    It matches the value and the slope at the edge (Hsieh 2004), so it is nothing where there is
    air, and takes the step away where the sample is wider than the field.
    """
    a, b, c = inwards[0], inwards[min(1, len(inwards) - 1)], inwards[min(2, len(inwards) - 1)]
    edge = max(min(a, b), min(max(a, b), c))  # A median, for the sake of a bad last column.
    window = max(len(inwards) // 32, min(4, len(inwards) // 2), 1)
    radius, roughness = len(inwards) / 2, 0.0
    for i in range(window, min(2 * window + 6, len(inwards) - 2)):
        roughness += abs(inwards[i] - 2 * inwards[i + 1] + inwards[i + 2]) / (window + 6)
    # The wall of a tube that grazes the edge rises and falls within the widest window.
    fall, least = 0.0, 0.0
    while window:
        outer, inner = 0.0, 0.0
        for i in range(window):
            outer += inwards[i] ** 2
            inner += inwards[min(window + i, len(inwards) - 1)] ** 2
        # The square of a cylinder's projection falls with the square of the distance from its axis.
        if inner - outer > least * window:
            fall = max(fall, (inner - outer) / (2 * window**2 * max(radius - window, 0.5)))
        least, window = abs(edge) * (0.05 * abs(edge) + 8 * roughness), window // 2
    rate, diameter, sign = np.float32(fall), np.float32(2 * radius), np.float32(np.sign(edge))
    for i in range(len(margin)):
        beyond = np.float32(np.int32(i + 2))
        margin[i] = sign * np.sqrt(max(edge**2 - rate * beyond * (diameter + beyond), sign * 0))


@kernel(fastmath=True)
def pad_lines(lines: Float32, left: int, weights: Float32, padded: Float32) -> None:
    """Put each line into `padded` from column `left`, extend it to both ends, and weight it."""
    columns, length = lines.shape[1], padded.shape[1]
    before = np.empty(left, np.float32)
    end = np.empty(columns, np.float32)
    for row in range(len(lines)):
        line, target = lines[row], padded[row]
        _extend(line, before)
        for i in range(left):
            target[i] = before[np.uintp(left - 1 - i)]
        middle = target[left:]
        for i in range(columns):
            middle[i] = line[i]
        for i in range(min(columns, columns // 16 + 8)):
            end[i] = line[columns - 1 - i]
        _extend(end, target[left + columns :])
        for i in range(length):
            target[i] *= weights[i]
