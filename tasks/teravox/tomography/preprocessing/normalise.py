"""From counts to transmission in one pass, with dead pixels filled and zingers found."""

import numpy as np

from teravox.arrays import Counts, Float32, Indices, Mask
from teravox.jit import kernel

_DARKEST = np.float32(1e-5)
_BRIGHTEST = np.float32(1e30)
_ZINGER_RATIO = np.float32(1.1)
_AROUND = np.argwhere(np.ones((3, 3))) - 1


@kernel(fastmath=True)
def varied_gain(flat: Float32, variations: Float32, weights: Float32, gain: Float32) -> None:
    """Write 1 / (flat + Σ weights·variations), and 0 where that or the flat is not positive."""
    for row in range(len(flat)):
        mean, line = flat[row], gain[row]
        for x in range(len(line)):
            line[x] = mean[x]
        for number in np.flatnonzero(weights):
            weight, variation = weights[number], variations[number, row]
            for x in range(len(line)):
                line[x] += weight * variation[x]
        for x in range(len(line)):
            lit = (mean[x] > 0) & (line[x] > 0)
            line[x] = np.float32(lit) / max(line[x], np.float32(1e-30))


@kernel()
def correct(
    raw: Counts,
    flipped: bool,
    reference: tuple[Float32, Float32],
    zinger_excess: float,
    out: Float32,
) -> tuple[int, Indices]:
    """Write (raw − dark)·gain, where a gain of 0 marks a dead pixel. `flipped`: bottom row first.

    What is not positive and finite is filled from its neighbours. Returns how many pixels were,
    and the (row, column) of each that outshines all pixels two away by a tenth and by
    `zinger_excess`.
    """
    (rows, columns), (dark, gain) = out.shape, reference
    excess = np.float32(zinger_excess)
    broken, spiked = np.zeros(rows, np.int32), np.zeros(rows, np.bool_)
    for row in range(rows):
        counts = raw[rows - 1 - row if flipped else row]
        darks, gains, line = dark[row], gain[row], out[row]
        faults = np.int32(0)
        for x in range(columns):
            value = (np.float32(counts[x]) - darks[x]) * gains[x]
            line[x] = value
            faults = np.int32(faults + np.int32(not ((value > 0) & (value < _BRIGHTEST))))
        broken[row] = faults
        if 0 < faults < columns:
            fill_line(line)
        spiked[row] = faults < columns and _has_spike(line, excess)
    _fill_rows(out, broken == columns)
    return int(broken.sum()), _lone_peaks(out, spiked, excess)


@kernel()
def fill_line(line: Float32) -> None:
    """Interpolate over what is not positive and finite. At least one value must be."""
    last = -1
    for x in range(len(line) + 1):
        if x < len(line) and not (0 < line[x] < _BRIGHTEST):
            continue
        if x - last > 1:
            left, right = line[last if last >= 0 else x], line[x if x < len(line) else last]
            for gap in range(last + 1, x):
                line[gap] = left + (right - left) * (gap - last) / (x - last)
        last = x


@kernel()
def _fill_rows(image: Float32, dead: Mask) -> None:
    for row in np.flatnonzero(dead):
        image[row] = _DARKEST
        for reach in range(1, 3):
            above = row - reach >= 0 and not dead[row - reach]
            below = row + reach < len(dead) and not dead[row + reach]
            if above or below:
                first = image[row - reach if above else row + reach]
                second = image[row + reach if below else row - reach]
                for x in range(len(first)):
                    image[row, x] = (first[x] + second[x]) / 2
                break


@kernel(fastmath=True)
def _has_spike(line: Float32, excess: np.float32) -> bool:
    columns = len(line)
    if columns < 5:
        return False
    left, middle, right = line[:-4], line[2:-2], line[4:]
    found = np.int32(0)
    for x in range(len(middle)):
        found |= np.int32(middle[x] > max(left[x], right[x]) * _ZINGER_RATIO + excess)
    for x, inner in ((0, 2), (1, 3), (columns - 2, columns - 4), (columns - 1, columns - 3)):
        found |= np.int32(line[x] > line[inner] * _ZINGER_RATIO + excess)
    return bool(found)


@kernel()
def _lone_peaks(image: Float32, spiked: Mask, excess: np.float32) -> Indices:
    rows, columns = image.shape
    found = []
    for row in np.flatnonzero(spiked):
        line = image[row]
        for x in range(columns):
            limit = (line[x] - excess) / _ZINGER_RATIO
            if line[x - 2 if x >= 2 else x + 2] >= limit:
                continue
            lone = True
            for y in range(row - 2, row + 3, 2):
                for other in range(x - 2, x + 3, 2):
                    if 0 <= y < rows and 0 <= other < columns and (y != row or other != x):
                        lone &= image[y, other] < limit
            if lone:
                found.append(row * columns + x)
    peaks = np.empty((len(found), 2), np.intp)
    for i, index in enumerate(found):
        peaks[i, 0], peaks[i, 1] = index // columns, index % columns
    return peaks


def replace_zingers(
    image: Float32,
    peaks: Indices,
    neighbours: tuple[Counts, Counts],
    reference: tuple[Float32, Float32],
    zinger_excess: float,
) -> int:
    """Replace the peaks near which neither neighbouring frame is as bright, and count them."""
    around = np.clip(peaks[:, None] + _AROUND, 0, np.subtract(image.shape, 1))
    near = around[..., 0], around[..., 1]
    seen = (np.array([raw[near] for raw in neighbours]) - reference[0][near]) * reference[1][near]
    seen[~np.isfinite(seen)] = 0
    own = seen[..., len(_AROUND) // 2]
    hit = (own > 0).all(axis=0) & (image[*peaks.T] > seen.max(axis=(0, 2)) + zinger_excess)
    image[*peaks[hit].T] = own.mean(axis=0)[hit]
    return int(hit.sum())
