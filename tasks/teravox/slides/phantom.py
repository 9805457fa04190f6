"""A simulated brain, cut coronally and Nissl-stained, for the demo."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageDraw, ImageFilter

from teravox.arrays import Float64

SIZE_PX = (2400, 1700)
PIXEL_SIZE_UM = 2.0


@dataclass(frozen=True)
class Structure:
    """A pair of ellipses, or of bands along them, mirrored about the midline."""

    name: str
    acronym: str
    parent: str
    centre: tuple[float, float]
    radii: tuple[float, float]
    """In units of half the section's width, with y downwards."""
    cells_per_mm2: float
    diameter_um: float = 12.0
    inner: float = 0.0
    """A band reaches from this share of the radii outwards, over the ellipse's upper side."""
    colour: str = "#ffd54a"

    def covers(self, x: Float64, y: Float64) -> NDArray[np.bool_]:
        u, v = (abs(x) - self.centre[0]) / self.radii[0], (y - self.centre[1]) / self.radii[1]
        reach = np.hypot(u, v)
        return (reach < 1) & (reach >= self.inner) & ((v < 0.35) | (self.inner == 0))

    @property
    def label_point(self) -> tuple[float, float]:
        """In the right half."""
        return _LABEL_POINTS.get(self.acronym, self.centre)


GROUPS = (
    ("Brain", "Br", ""),
    ("Cerebral cortex", "Cx", "Brain"),
    ("Hippocampal formation", "HF", "Brain"),
    ("Diencephalon", "Di", "Brain"),
    ("Thalamus", "Th", "Diencephalon"),
)
"""Name, acronym and parent of the terms above the structures."""

_CX, _HF, _TH = "Cerebral cortex", "Hippocampal formation", "Thalamus"
_HEMISPHERE = (0.34, 0.0), (0.6, 0.6)
_GREEN, _BLUE, _RED = "#7ee0a0", "#7cc7ff", "#ff9d8a"
STRUCTURES = (  # Later ones lie over earlier ones.
    Structure("Amygdala", "Am", "Brain", *_HEMISPHERE, 1100, 13),
    Structure("Multiform layer", "L6", _CX, *_HEMISPHERE, 1500, 12, 0.61, _GREEN),
    Structure("Pyramidal layer", "L5", _CX, *_HEMISPHERE, 650, 21, 0.7, _GREEN),
    Structure("Granular layers", "L2-4", _CX, *_HEMISPHERE, 2300, 11, 0.8, _GREEN),
    Structure("Molecular layer", "L1", _CX, *_HEMISPHERE, 250, 10, 0.93, _GREEN),
    Structure("Corpus callosum", "cc", "Brain", (0.3, -0.02), (0.41, 0.35), 200, 9, 0.86),
    Structure("Hypothalamus", "Hy", "Diencephalon", (0.09, 0.42), (0.2, 0.19), 1900, 11),
    Structure("Ventral nuclei", "VP", _TH, (0.22, 0.15), (0.3, 0.21), 750, 17, 0, _RED),
    Structure("Mediodorsal nucleus", "MD", _TH, (0.09, 0.07), (0.1, 0.1), 1400, 16, 0, _RED),
    Structure("Stratum radiatum", "Rad", _HF, (0.3, -0.14), (0.26, 0.16), 250, 11, 0, _BLUE),
    Structure("Ammon's horn", "CA", _HF, (0.3, -0.12), (0.24, 0.15), 2600, 15, 0.8, _BLUE),
    Structure("Dentate gyrus", "DG", _HF, (0.25, -0.08), (0.12, 0.07), 5000, 10, 0.6, _BLUE),
)
_LABEL_POINTS = {
    "L1": (0.34, -0.58),
    "L2-4": (0.6, -0.45),
    "L5": (0.73, -0.225),
    "L6": (0.73, 0.0),
    "cc": (0.3, -0.345),
    "CA": (0.49, -0.18),
    "Rad": (0.33, -0.2),
    "DG": (0.2, -0.13),
    "Am": (0.62, 0.36),
    "VP": (0.33, 0.19),
}
"""For bands, and where a structure's middle lies under another."""


def to_pixels(x: float, y: float, depth: float) -> tuple[float, float]:
    """Convert to pixels of the section at `depth`, from 0 at the front to 1 at the back."""
    scale_x, scale_y = _scale_px(depth)
    return SIZE_PX[0] / 2 + x * scale_x, SIZE_PX[1] / 2 + y * scale_y


def _scale_px(depth: float) -> tuple[float, float]:
    return SIZE_PX[0] / 2 * (0.8 + 0.2 * depth**0.6), SIZE_PX[0] / 2 * (0.92 + 0.14 * depth)


def _structure_at(points_px: Float64, depth: float) -> NDArray[np.int_]:
    x, y = ((points_px - np.array(SIZE_PX) / 2) / _scale_px(depth)).T
    x, y = x + 0.008 * np.sin(9 * y + 5 * depth), y + 0.008 * np.sin(7 * x - 3 * depth)
    numbers = np.full(len(x), -1)
    for number, structure in enumerate(STRUCTURES):
        numbers[structure.covers(x, y)] = number
    numbers[np.hypot(x / 0.014, (y - 0.42) / 0.12) < 1] = -1  # the third ventricle
    return numbers


def draw_section(depth: float, seed: int) -> Image.Image:
    random = np.random.default_rng(seed)
    coarse = np.mgrid[0 : SIZE_PX[1] : 4, 0 : SIZE_PX[0] : 4]
    numbers = _structure_at(coarse[::-1].reshape(2, -1).T + 1.5, depth).reshape(coarse.shape[1:])
    grounds = np.array([(226, 216, 234)] * len(STRUCTURES) + [(247, 246, 248)], np.uint8)
    picture = Image.fromarray(grounds[numbers]).resize(SIZE_PX, Image.Resampling.BICUBIC)
    pen = ImageDraw.Draw(picture)
    area_mm2 = SIZE_PX[0] * SIZE_PX[1] * (PIXEL_SIZE_UM / 1000) ** 2
    for number, structure in enumerate(STRUCTURES):
        points = random.uniform(0, SIZE_PX, (int(structure.cells_per_mm2 * area_mm2), 2))
        points = points[_structure_at(points, depth) == number]
        radii = structure.diameter_um / PIXEL_SIZE_UM / 2 * random.normal(1, 0.12, points.shape)
        boxes = np.hstack([points - radii + 0.5, points + radii - 0.5])
        dyes = (np.array([88, 58, 150]) + random.integers(-15, 40, (len(points), 1))).tolist()
        for box, dye in zip(boxes.tolist(), dyes, strict=True):
            pen.ellipse(box, tuple(dye))
    return picture.filter(ImageFilter.GaussianBlur(0.7))
