"""From counts to transmission in one pass, with dead pixels filled and zingers suspected."""

import numpy as np

from teravox.arrays import Counts, Float32, Indices, Mask
from teravox.jit import kernel
from teravox.tomography.preprocessing.zingers import ZINGER_RATIO

_DARKEST = np.float32(1e-5)
_BRIGHTEST = np.float32(1e30)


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
    neighbours: tuple[Counts, Counts],
    flipped: bool,
    reference: tuple[Float32, Float32],
    zinger_excess: float,
    out: Float32,
) -> tuple[int, Indices]:
    """Write (raw − dark)·gain, where a gain of 0 marks a dead pixel. `flipped`: bottom row first.

    What is not positive and finite is filled from its neighbours. Returns how many pixels were,
    and the rows in which a pixel outshines both `neighbours` by a tenth and `zinger_excess`.
    """
    (rows, columns), (dark, gain) = out.shape, reference
    excess = np.float32(zinger_excess)
    broken, spiked = np.zeros(rows, np.int32), np.zeros(rows, np.bool_)
    for row in range(rows):
        stored = rows - 1 - row if flipped else row
        counts, before, after = raw[stored], neighbours[0][stored], neighbours[1][stored]
        darks, gains, line = dark[row], gain[row], out[row]
        faults, spikes = np.int32(0), np.int32(0)
        for x in range(columns):
            value = (np.float32(counts[x]) - darks[x]) * gains[x]
            line[x] = value
            faults = np.int32(faults + np.int32(not ((value > 0) & (value < _BRIGHTEST))))
            other = (np.float32(max(before[x], after[x])) - darks[x]) * gains[x]
            spikes |= np.int32(not value <= other * ZINGER_RATIO + excess)
        broken[row] = faults
        if 0 < faults < columns:
            fill_line(line)
        spiked[row] = faults < columns and spikes > 0
    _fill_rows(out, broken == columns)
    return int(broken.sum()), np.flatnonzero(spiked)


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
