"""Score a reconstruction of simulated tissue against the truth."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, signal

from teravox.arrays import Float32, Float64, Mask
from teravox.simulation.tissue import Tissue

LEAST_CONTRAST, MEAN_TOLERANCE = 0.87, 0.03
_ZONES = (0, 0.38, 0.62, 0.85)
"""Their bounds, over the tissue's radius."""
_DETAIL_SIGMA_PX = 8
_REACH_PX, _REACH_SLICES = 8, 3
"""How far the result may be shifted as a whole."""


@dataclass(frozen=True)
class Score:
    """Both over the truth."""

    contrast: float
    mean: float

    @property
    def is_right(self) -> bool:
        return self.contrast >= LEAST_CONTRAST and abs(self.mean - 1) <= MEAN_TOLERANCE


def score_slices(per_mm: Float32, tissue: Tissue, slices: list[int]) -> Score:
    """Take the worst of each figure. A slice that the volume lacks has no contrast."""
    if max(slices) >= len(per_mm):
        return Score(0, 0)
    scores = [score_slice(per_mm[z], tissue, z) for z in slices]
    means = [one.mean for one in scores]
    return Score(min(one.contrast for one in scores), max(means, key=lambda mean: abs(mean - 1)))


def score_slice(per_mm: Float32, tissue: Tissue, z: int) -> Score:
    """Regress a slice's detail on the true cells at the best shift, in the worst of three zones."""
    width = len(per_mm)
    across = np.arange(width) - (width - 1) / 2
    x, y = tissue.centre_px
    radius = np.hypot(across - x, across[:, None] - y) / tissue.radius_px
    if width / 2 < _ZONES[-1] * tissue.radius_px or not np.isfinite(per_mm).all():
        return Score(0, 0)
    inside = radius < _ZONES[-1]

    def detail(image: Float32) -> Float64:
        """High-pass filter with normalised convolution, so that nothing outside leaks in."""
        smooth = ndimage.gaussian_filter(image * inside, _DETAIL_SIGMA_PX) / np.maximum(cover, 1e-9)
        return np.asarray((image - smooth) * inside)

    cover = ndimage.gaussian_filter(inside.astype(float), _DETAIL_SIGMA_PX)
    found = detail(per_mm)
    x, y, z_px = _best_shift(found, inside, tissue, z)
    (cells,) = tissue.cells.volume(width, z_px, (x, y))
    true, zone = detail(cells), np.digitize(radius, _ZONES[1:])
    slopes = [np.polyfit(true[zone == n], found[zone == n], 1)[0] for n in range(len(_ZONES) - 1)]
    mean = per_mm[inside].mean() / (tissue.per_mm + cells[inside].mean())
    return Score(float(min(slopes)), float(mean))


def _best_shift(found: Float64, inside: Mask, tissue: Tissue, z: int) -> Float64:
    """Find where in the specimen the slice's middle lies: by correlation, then Gauss-Newton."""
    width, reach = len(found), _REACH_PX
    depths = z + np.arange(-_REACH_SLICES, _REACH_SLICES + 1)
    around = tissue.cells.volume(width + 2 * reach, depths)
    likeness = [
        signal.correlate(one / np.linalg.norm(one), found, "valid", "fft") for one in around
    ]
    depth, row, column = np.unravel_index(np.argmax(likeness), np.shape(likeness))
    place = np.array([column - reach, row - reach, depths[depth]], float)
    for _ in range(3):
        x, y, z_px = place
        above, true, below = tissue.cells.volume(width, z_px + np.array([-0.5, 0, 0.5]), (x, y))
        terms = np.stack([true, *np.gradient(true)[::-1], below - above, np.ones_like(true)], -1)
        gain, *moves, _ = np.linalg.lstsq(terms[inside], found[inside])[0]
        place += np.clip(np.divide(moves, max(gain, 1e-3)), -0.5, 0.5)
    return place
