"""Air beside the specimen, which tells the exposure of each frame whatever that of the flats.

Air is told from matter by its shape, since its level is what is unknown. It is flat, nothing moves
in it, and nothing in the frame is much brighter. A specimen that is wider than the field is never
flat at the edge: a cylinder of any radius is at least as steep there as a parabola of its depth.

All values are attenuations, −ln(transmission). A slope is the rise inwards over the field's radius.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal

import numpy as np
from scipy import ndimage

from teravox.arrays import Float32, Float64, Mask, as_slice, common, robust_sigma
from teravox.frozen import Frozen
from teravox.tomography.preprocessing.normalise import fill_line

_MOST_BANDS, _LEAST_BAND_ROWS = 8, 16
_NARROWEST_PX = 4
_NEGLIGIBLE = 0.003
"""Of the specimen's depth: an offset that changes its values by about as much is left."""
MOST_OFFSET = 0.03
"""Of that depth: air that is further from zero makes the values wrong."""
_CONTAINER_SLOPE = 0.1
"""Of an edge's attenuation: the slope of a cylinder three times as wide as the field."""
_AIR_SLOPE = 0.02
"""The same, of one seven times as wide."""
_GLARE_SLOPE = 0.05
"""Of the specimen's depth: real air darkens a little towards it."""
_WALL_SLOPE = 0.2
"""Of that depth: an edge that darkens outwards by more nears the wall of a tube."""
_MOTION = 1.8
"""Detail that changes from frame to frame by this many times the noise is matter."""
_BEAM_STRIPES = 0.05
"""How far the air of two bands of rows may differ, as the beam's stripes move."""

EdgeKind = Literal["air", "matter", "unclear"]


class AirWindow(Frozen):
    """Air at the edge of a tile's frames. Its outer half is measured, and its inner half guards."""

    rows: tuple[int, int]
    side: Literal["left", "right"]
    width_px: int
    level: float
    sigma: float
    """Of `level`, which is the outer half's usual attenuation."""
    step: float
    """The inner half's usual attenuation, less the outer's."""
    tolerance: float
    """With its step further than this from the usual, the specimen reaches into the window."""

    def halves(self, image: Float32, first_row: int) -> tuple[float, float]:
        """Measure the outer and the inner half, in as many of their rows as the image has."""
        rows = common(range(*self.rows), range(first_row, first_row + len(image)))
        inwards = image[as_slice(rows, first_row), :: 1 if self.side == "left" else -1]
        line = inwards[:, : self.width_px].mean(axis=0, dtype=np.float64)
        outer, inner = -np.log(line.reshape(2, -1).mean(axis=1))
        return outer, inner


def band_edges(rows: int) -> list[int]:
    count = min(max(rows // _LEAST_BAND_ROWS, 1), _MOST_BANDS)
    return [rows * band // count for band in range(count + 1)]


def band_profiles(transmissions: Float32, alive: Mask) -> Float32:
    """Average bands of rows into attenuations (frame, band, column), without blocked frames."""
    edges = band_edges(len(alive))
    means = np.stack(
        [
            transmissions[:, top:bottom].sum(axis=1) / np.maximum(alive[top:bottom].sum(axis=0), 1)
            for top, bottom in pairwise(edges)
        ],
        axis=1,
        dtype=np.float32,
    )
    for line in means.reshape(-1, means.shape[2]):
        if line.max() > 0:
            fill_line(line)
    levels = means.mean(axis=(1, 2))
    lit = means[levels >= 0.3 * np.median(levels)]
    return np.asarray(-np.log(np.maximum(lit, np.float32(1e-5))))


def usual_profile(profiles: Float32) -> Float64:
    """Take the median over the frames, as (band, column), once each has the usual exposure."""
    brightest = np.percentile(profiles, 2, axis=(1, 2), keepdims=True)
    return np.asarray(np.median(profiles - brightest, axis=0) + np.median(brightest), np.float64)


def extremes(profiles: Float32) -> tuple[float, float]:
    """Find a tile's least attenuation, and its depth: the most by which a band rises above its own.

    Both are smoothed over noise and fringes.
    """
    smooth = ndimage.uniform_filter1d(usual_profile(profiles), max(profiles.shape[2] // 32, 3))
    return float(smooth.min()), float(np.ptp(smooth, axis=1).max())


def noise_blur(flats: Float32) -> float:
    """Measure how much more noise two flats hold than their finest detail suggests: at least 1."""
    if len(flats) < 2 or flats.shape[2] < 24:
        return 1.0
    apart = np.nan_to_num(flats[0] - flats[1]).astype(np.float64)
    whole = robust_sigma(apart[:, 12:] - 2 * apart[:, 6:-6] + apart[:, :-12]) / 6**0.5
    return float(np.clip(whole / max(_noise(apart), 1e-30), 1, 5))


def find_air(
    profiles: Float32,
    rows: int,
    sides: Sequence[str],
    radius_px: float,
    depth: float,
    blur: float = 1,
) -> tuple[list[AirWindow], bool]:
    """Find the air at some sides of a tile, and say whether any edge is neither air nor matter.

    `profiles` are its `band_profiles`, `depth` is the greatest of all tiles, and `blur` is its
    `noise_blur`.
    """
    usual, windows, is_unclear = usual_profile(profiles), [], False
    least, _ = extremes(profiles)
    for band, span in enumerate(pairwise(band_edges(rows))):
        for side in sides:
            order = slice(None, None, 1 if side == "left" else -1)
            edge = _Edge(profiles[:, band, order].astype(np.float64), usual[band, order], blur)
            kind, width = edge.classify(radius_px, depth)
            level, sigma = edge.level(width)
            if level > least + 0.1 * depth + _BEAM_STRIPES + 4 * sigma:
                continue
            is_unclear |= kind == "unclear"
            if kind == "air":
                # A faint tail of the specimen may hide in the uncertainty of the slope.
                hidden = edge.slope_sigma(width, radius_px) / 12
                width, step, tolerance = edge.undisturbed(width, depth)
                level, sigma = edge.level(width)
                place = {"rows": span, "side": side, "width_px": width}
                values = {"level": level, "sigma": np.hypot(sigma, hidden), "step": step}
                windows.append(AirWindow(**place, **values, tolerance=tolerance))
    # Where the flats put some of it at zero, the rest is something thin that fills its rows.
    clear = [each for each in windows if abs(each.level) < _about_zero(each.sigma, depth)]
    if clear and min(each.level for each in windows) == min(each.level for each in clear):
        windows = clear
    return windows, is_unclear


def least_level(profiles: Float32, rows: int, windows: Sequence[AirWindow]) -> float:
    """Measure some windows in the frame where they are brightest, less their uncertainty."""
    levels = []
    for each in windows:
        band = profiles[:, band_edges(rows).index(each.rows[0])]
        inwards = band[:, :: 1 if each.side == "left" else -1]
        levels.append(inwards[:, : each.width_px // 2].mean(axis=1) - each.sigma)
    return float(np.mean(levels, axis=0).min()) if levels else np.inf


def wall_share(profiles: Float32, side: str) -> float:
    """Measure by what share of its peak the outer fifth of a tile darkens outwards, in most bands.

    A solid specimen thins towards the edge. A tube's wall does the opposite.
    """
    columns = profiles.shape[2]
    smooth = ndimage.uniform_filter1d(usual_profile(profiles), max(columns // 32, 3))
    rim = smooth[:, :: 1 if side == "left" else -1][:, : max(columns // 5, 1)]
    rises = (np.maximum.accumulate(rim, axis=1) - rim).max(axis=1) - _BEAM_STRIPES / 2
    return float(np.median(rises / np.maximum(rim.max(axis=1), 1e-6)))


def _about_zero(sigma: float, depth: float) -> float:
    return 4 * sigma + 0.01 * depth


@dataclass
class _Edge:
    """One band, from an edge inwards: in each sampled frame, and as it usually is."""

    frames: Float64
    usual: Float64
    blur: float

    def __post_init__(self) -> None:
        near = max(len(self.usual) // 8, 48)
        self.moving = self.frames - self.usual
        self.noise = _noise(self.frames[:, :near]) * self.blur
        # Blurred noise also averages out more slowly.
        least = self.noise / len(self.frames) ** 0.5
        self.usual_noise = max(_noise(self.usual[:near]) * self.blur, least) * self.blur**0.5

    def level(self, width: int) -> tuple[float, float]:
        return float(self.usual[: width // 2].mean()), self.usual_noise / (width // 2) ** 0.5

    def slope_sigma(self, width: int, radius_px: float) -> float:
        return float(self.usual_noise * radius_px * (12 / (width**3 - width)) ** 0.5)

    def undisturbed(self, width: int, depth: float) -> tuple[int, float, float]:
        """Narrow a window until the specimen is in it in no frame, if that can be done.

        Return its width, and its `AirWindow.step` and `tolerance`.
        """
        choices = []
        for each in (each for each in _widths(len(self.usual)) if each <= width):
            steps = np.diff(self.frames[:, :each].reshape(-1, 2, each // 2).mean(axis=2))
            step = float(np.median(steps))
            tolerance = 10 * self.noise * (self.blur / each) ** 0.5 + _NEGLIGIBLE * depth
            if np.abs(steps - step).max() < tolerance:
                return each, step, tolerance
            choices.append((each, step, max(tolerance, 5 * robust_sigma(steps - step))))
        return choices[-1]

    def classify(self, radius_px: float, depth: float) -> tuple[EdgeKind, int]:
        """Try ever narrower windows. Matter gets steeper towards the edge, and air flatter."""
        least_slope, width = 2 * depth, _NARROWEST_PX
        looks_flat: bool | None = None
        for width in _widths(len(self.usual)):
            x = np.arange(width) - (width - 1) / 2
            line, (level, _) = self.usual[:width], self.level(width)
            gradient = float(x @ line / (x @ x))
            bend = np.abs(line - line.mean() - gradient * x).max()
            if bend > 4 * self.usual_noise + 0.02 * depth:
                continue
            slope, error = gradient * radius_px, 3 * self.slope_sigma(width, radius_px)
            if slope + error < -_WALL_SLOPE * depth:
                looks_flat = False
                break
            if slope - error > max(_CONTAINER_SLOPE * level, _GLARE_SLOPE * depth):
                looks_flat = False
            elif looks_flat is None:
                looks_flat = slope < depth / 2
            if np.percentile(self.moving[:, :width].std(axis=1, ddof=1), 40) > max(
                _MOTION * self.noise, 1e-4
            ):
                break
            # No container explains an edge that is brighter than the flats, or hardly darker.
            flat, steep = _GLARE_SLOPE * depth, 0.75 * least_slope
            if level > MOST_OFFSET * depth:
                flat, steep = _AIR_SLOPE * level, min(steep, 0.5 * depth)
            if abs(slope) + error < steep and slope - error < flat:
                return "air", width
            if slope > error:
                least_slope = min(least_slope, slope)
        level, sigma = self.level(width)
        if abs(level) < _about_zero(sigma, depth):
            return "air", width
        return "unclear" if looks_flat and level > MOST_OFFSET * depth else "matter", width


def _widths(columns: int) -> Iterator[int]:
    width = max(columns / 5, _NARROWEST_PX)
    while width >= max(_NARROWEST_PX, columns / 128):
        yield int(width / 2) * 2
        width = max(min(width * 0.7, width - 2), _NARROWEST_PX * (width >= _NARROWEST_PX + 2))


def _noise(lines: Float64) -> float:
    """Estimate a pixel's noise from those two away, as the scintillator's blur joins neighbours."""
    return float(robust_sigma(np.diff(lines[..., ::2], 4)) / 70**0.5)


class AirMeter:
    """The air of each frame of a tile, in the rows that are read of it."""

    def __init__(self, windows: Sequence[AirWindow], rows: range) -> None:
        self._first_row = rows.start
        self._windows = [each for each in windows if common(range(*each.rows), rows)]
        usual = [(each.level, each.step, each.tolerance) for each in self._windows]
        self._levels, self._steps, self._tolerances = np.reshape(usual, (-1, 3)).T

    def of(self, image: Float32) -> tuple[float, float]:
        """Measure the air and a sample of its noise: NaN if the specimen is in every window."""
        if not self._windows:
            return np.nan, np.nan
        halves = [each.halves(image, self._first_row) for each in self._windows]
        outer, inner = np.array(halves).T
        odd = inner - outer - self._steps
        clear = np.abs(odd) < self._tolerances
        if not clear.any():
            return np.nan, np.nan
        return (outer - self._levels)[clear].mean() + self._levels.mean(), odd[
            clear
        ].mean() / 2**0.5


def air_to_remove(air: Float64, noise: float, level_sigma: float, depth: float) -> Float64:
    """Keep of each view's air what is neither noise nor negligible: all, its mean, or nothing."""
    negligible, mean = _NEGLIGIBLE * depth, float(air.mean())
    if air.std() > max(1.5 * noise, negligible):
        return air
    return np.full_like(air, mean if abs(mean) > max(4 * level_sigma, negligible) else 0.0)
