"""Zingers: stray photons that hit the camera, and brighten a spot or a track in one frame.

A zinger is brighter than the same pixels of both neighbouring frames, brighter than what flanks it
in its own frame, and not to be found nearby in those frames, as a moving feature would be.
"""

import numpy as np

from teravox.arrays import Counts, Float32, Float64, Indices
from teravox.jit import kernel

ZINGER_RATIO = np.float32(1.1)
_WIDEST_SPOT_PX = 24
"""A longer run along a row is a track, and is compared with the rows above and below it."""
_TRACK_FLANK_PX = 4
_JITTER_PX = 3
_RADIUS_IN_FRAMES = 4
"""How far from the axis a feature may lie, in widths of a frame, as it does in a mosaic."""
_COARSE_STEP_RAD = np.radians(3)

Frames = tuple[Counts, Counts]
Reference = tuple[Float32, Float32]
"""The dark and the gain."""


def neighbouring_frames(angles_rad: Float64, frames: Indices) -> tuple[Indices, float]:
    """Find the two frames most like each of `frames`, as places in it, and their usual step.

    They are its neighbours in time, as a helical scan returns to an angle at another height. Only
    if the scan leaps from angle to angle are they its neighbours in `frames`.
    """

    def step_rad(order: Indices) -> float:
        steps = np.abs((np.diff(angles_rad[frames[order]]) + np.pi) % (2 * np.pi) - np.pi)
        return float(np.percentile(steps, 90))

    in_time, as_given = np.argsort(frames), np.arange(len(frames))
    leaps = step_rad(in_time) > max(_COARSE_STEP_RAD, 2 * step_rad(as_given))
    order = as_given if leaps else in_time
    padded, places = np.pad(order, 1, "reflect"), np.empty((len(frames), 2), np.intp)
    places[order] = np.column_stack([padded[:-2], padded[2:]])
    return places, step_rad(order)


def travel_px(columns: int, step_rad: float) -> int:
    """Bound how far a feature moves along its row from one frame to the next."""
    return _JITTER_PX + int(min(_RADIUS_IN_FRAMES * columns * step_rad, columns))


@kernel()
def replace_zingers(
    image: Float32,
    suspects: Indices,
    neighbours: Frames,
    flipped: bool,
    reference: Reference,
    limits: tuple[float, int],
) -> int:
    """Replace the zingers in the rows `suspects`, and count their pixels.

    `limits` are the least excess and `travel_px`. A pixel becomes the mean of the neighbouring
    frames, but stays within a tenth of what flanks it: those frames may be faulty there.
    """
    (rows, columns), excess, travel = image.shape, np.float32(limits[0]), limits[1]
    seen = np.empty((2, columns), np.float32)
    bright, count = np.zeros(columns + 1, np.bool_), 0
    for row in suspects:
        line, stop = image[row], 0
        for which in range(2):
            _correct_row(neighbours[which], flipped, reference, row, seen[which])
        for x in range(columns):
            bright[x] = _exceeds(line[x], max(seen[0, x], seen[1, x]), excess)
        for start in range(columns):
            if start < stop or not bright[start]:
                continue
            stop = start
            while bright[stop]:
                stop += 1
            flanks = _flanks(line, start - 2, stop + 1)
            is_spot = stop - start <= _WIDEST_SPOT_PX and _exceeds(
                line[start:stop].max(), flanks[1], excess
            )
            width, reach = stop - start if is_spot else 1, min(_TRACK_FLANK_PX, rows // 2)
            for left in range(start, stop, width):
                if not is_spot:
                    flanks = _flanks(image[:, left], row - reach, row + reach)
                peak, spot = line[left : left + width].max(), (row, left, left + width)
                if not _exceeds(peak, flanks[1], excess) or _is_feature(
                    image, neighbours, flipped, reference, spot, (peak, flanks[1]), travel
                ):
                    continue
                count += width
                for x in range(max(left - 1, 0), min(left + width + 1, columns)):
                    mean = (seen[0, x] + seen[1, x]) / 2
                    value = min(max(mean, flanks[0] / ZINGER_RATIO), flanks[1] * ZINGER_RATIO)
                    # The scintillator spreads a hit, so its rim goes too if that is bright.
                    if left <= x < left + width or (is_spot and line[x] > flanks[1] + excess / 2):
                        line[x] = min(line[x], value)
    return count


@kernel()
def _exceeds(value: np.float32, other: np.float32, excess: np.float32) -> bool:
    return bool(value > other * ZINGER_RATIO + excess)


@kernel()
def _correct_row(raw: Counts, flipped: bool, reference: Reference, row: int, out: Float32) -> None:
    """Write a row's transmissions, with 0 for what is not positive and finite."""
    counts = raw[len(raw) - 1 - row if flipped else row]
    darks, gains = reference[0][row], reference[1][row]
    for x in range(len(out)):
        value = (np.float32(counts[x]) - darks[x]) * gains[x]
        out[x] = value if (value > 0) & (value < np.float32(1e30)) else np.float32(0)


@kernel()
def _flanks(line: Float32, before: int, after: int) -> tuple[np.float32, np.float32]:
    """Return the lesser and the greater of two values. At the frame's edge, one stands for both."""
    if before < 0 and after >= len(line):
        return np.float32(np.inf), np.float32(np.inf)
    first = line[before if before >= 0 else after]
    second = line[after if after < len(line) else before]
    return min(first, second), max(first, second)


@kernel()
def _is_feature(
    image: Float32,
    neighbours: Frames,
    flipped: bool,
    reference: Reference,
    spot: tuple[int, int, int],
    values: tuple[np.float32, np.float32],
    travel: int,
) -> bool:
    """Tell whether both neighbouring frames show a spot within `travel`.

    A spot within twice its ground or the open beam may be just appearing, so one frame is enough
    if it has the spot right beside.

    A third of its height counts, as a feature may fall between pixels or move onto darker ground.
    """
    (row, start, stop), (peak, ground), (rows, columns) = spot, values, image.shape
    height, share = (peak - ground) / 3, (peak / ground - 1) / 3
    seen, apart, showing = np.empty(columns, np.float32), (stop - start) // 2 + 2, 0
    is_faint = peak < max(2 * ground, ZINGER_RATIO)
    for raw in neighbours:
        shows = False
        for y in range(max(row - _JITTER_PX, 0), min(row + _JITTER_PX + 1, rows)):
            _correct_row(raw, flipped, reference, y, seen)
            for x in range(max(start - travel, 0), min(stop + travel, columns)):
                low, high = _flanks(seen, x - apart, x + apart)
                off_px, rise = max(start - x, x - stop + 1), min(height, share * high)
                is_peak = low > 0 and seen[x] > high + rise
                is_bright = off_px <= _JITTER_PX and seen[x] > ground + height
                if (is_peak or is_bright) and max(off_px, abs(y - row)) <= 1 and is_faint:
                    return True
                # What this frame has at the same place has not moved here.
                shows |= (is_peak or is_bright) and seen[x] > image[y, x] + rise / 2
        showing += shows
    return showing == 2
