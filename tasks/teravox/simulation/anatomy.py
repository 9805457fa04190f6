"""A miniature of a rodent's brain, 1 mm wide, drawn from distances to ellipsoids.

It resembles the real one and measures nothing. Lengths here are in half-widths of the brain.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from teravox.arrays import Mask
from teravox.simulation.regions import NUMBERS

Field = NDArray[np.floating]
Triple = tuple[float, float, float]

HALF_WIDTH_UM = 500.0
EXTENT_UM = (1400.0, 800.0, 1120.0)
"""Along x, y and z, which increase to posterior, inferior and right."""


@dataclass(frozen=True)
class _Place:
    back: Field
    down: Field
    side: Field
    """From the midline."""

    def depth(self, centre: Triple, radii: Triple) -> Field:
        """Approximate the signed distance to an ellipsoid's surface, positive inside."""
        axes = zip((self.back, self.down, self.side), centre, radii, strict=True)
        scaled = [((axis - middle) / radius) ** 2 + 1e-9 for axis, middle, radius in axes]
        reach = np.sqrt(sum(scaled))
        slope = np.sqrt(sum(part / radius**2 for part, radius in zip(scaled, radii, strict=True)))
        return np.asarray((1 - reach) * reach / slope, np.float32)


class _Canvas:
    def __init__(self, shape: tuple[int, ...]) -> None:
        self.labels = np.zeros(shape, np.uint8)

    def paint(self, acronym: str | None, where: Mask) -> None:
        np.copyto(self.labels, NUMBERS[acronym] if acronym else 0, where=where)

    def layers(self, depth: Field, where: Mask, tops: dict[str, float]) -> None:
        """Paint each layer from its top downwards, until the next covers it."""
        for acronym, top in tops.items():
            self.paint(acronym, where & (depth > top))


def labels(voxel_size_um: float) -> NDArray[np.uint8]:
    """Draw the region numbers as (z, y, x), in the orientation PIR."""
    counts = [round(extent / voxel_size_um) for extent in EXTENT_UM]
    back, down, side = (
        ((np.arange(count) - (count - 1) / 2) * voxel_size_um / HALF_WIDTH_UM).astype(np.float32)
        for count in counts
    )
    side = side[counts[2] // 2 :]
    # The middle of the atlas, where viewers open, cuts the hippocampus.
    place = _Place(back[None, None, :] + 0.11, down[None, :, None], side[:, None, None])
    canvas = _Canvas((len(side), len(down), len(back)))
    for draw in (_hindbrain, _cerebellum, _olfactory_bulbs, _cerebrum, _core, _midline):
        draw(canvas, place)
    return np.concatenate([canvas.labels[::-1][: counts[2] // 2], canvas.labels])


def _hindbrain(canvas: _Canvas, at: _Place) -> None:
    canvas.paint("HB", at.depth((0.72, 0.30, 0), (0.56, 0.29, 0.44)) > 0)
    canvas.paint("MB", at.depth((0.50, -0.08, 0.08), (0.27, 0.47, 0.36)) > 0)


def _cerebellum(canvas: _Canvas, at: _Place) -> None:
    """Draw fissures that fan out from the white matter, and the layers that follow them."""
    bent = replace(at, down=at.down - 0.38 * at.side**2, back=at.back + 0.10 * at.side**2)
    surface = bent.depth((0.90, -0.20, 0), (0.33, 0.37, 0.80))
    back, down = bent.back - 0.90, bent.down + 0.10
    lobule = np.arctan2(back, -down) / 0.70 + 0.22 * np.sin(7 * at.side) + 0.9 * at.side
    reach = np.hypot(back, down)
    fissure = np.hypot(0.70 * reach * (lobule - np.rint(lobule)), np.maximum(0.15 - reach, 0))
    depth = np.minimum(surface, fissure + np.maximum(down, 0))
    canvas.layers(depth, surface > 0, {"CBmo": -1, "CBgr": 0.032, "arb": 0.068})
    canvas.paint(None, (surface > 0) & (depth < 0.006) & (surface < 0.06) & (fissure < 0.006))


def _olfactory_bulbs(canvas: _Canvas, at: _Place) -> None:
    depth = at.depth((-0.96, 0.04, 0.155), (0.27, 0.28, 0.17))
    canvas.layers(depth, depth > 0, {"OB": 0, "OBmi": 0.045, "OBgr": 0.075})
    canvas.paint("OB", (depth > 0.062) & (depth < 0.075))


def _hemispheres(at: _Place) -> Field:
    """Compute the depth in hemispheres that are blunt behind and narrow to the front."""
    along = (at.back + 0.10) / 0.78
    taper = 1 / (1 - 0.30 * np.clip(0.25 - along, 0, None) ** 2 / 1.2)
    blunt = np.sign(along) * abs(along) ** 1.5 * 0.78
    shaped = _Place(blunt, at.down * taper**0.6, at.side * taper)
    return shaped.depth((0, 0, 0.31), (0.78, 0.64, 0.69))


def _cerebrum(canvas: _Canvas, at: _Place) -> None:
    depth = _hemispheres(at)
    inside, upper = depth > 0, at.down < 0.20 + 0.10 * (at.side - 0.9)
    canvas.layers(depth, inside & ~upper, {"PIR": 0, "PIR2": 0.04, "AMY": 0.15})
    canvas.paint("PIR", ~upper & (depth > 0.062) & (depth <= 0.15))
    canvas.paint("STR", (depth > 0.22) & (upper | (at.back < -0.1)))
    wall = at.side + 1.5 * np.maximum(at.down + 0.42 - 2 * np.maximum(-0.58 - at.back, 0), 0)
    tops = {"CTX1": -1, "CTX2/3": 0.026, "CTX4": 0.082, "CTX5": 0.112, "CTX6": 0.168}
    canvas.layers(np.minimum(depth, wall), inside & upper & (depth <= 0.22), tops)
    thickness = 0.020 + 0.034 * np.exp(-((at.side / 0.4) ** 2))
    canvas.paint("cc", (depth > 0.22) & (depth < 0.22 + thickness) & (at.down < 0.26))
    canvas.paint(None, inside & (wall < 0.005))
    deep = depth > 0.22 + thickness
    _front(canvas, at, deep)
    _hippocampus(canvas, at, deep)


def _front(canvas: _Canvas, at: _Place, deep: Mask) -> None:
    canvas.paint("SEP", deep & (at.depth((-0.42, -0.04, 0), (0.34, 0.36, 0.14)) > 0))
    # Bundles of fibres fan through the striatum towards the internal capsule.
    spread = np.maximum(0.75 - at.back, 0.1)
    across, along = (at.side - 0.30) / spread, (at.down - 0.10) / spread
    bundles = np.sin(75 * across + 2.2 * np.sin(41 * along)) * np.sin(
        68 * along + 1.9 * np.sin(47 * across)
    )
    canvas.paint(
        "int", (canvas.labels == NUMBERS["STR"]) & (bundles > 0.78 + np.maximum(at.back, 0) * 4)
    )
    swept = replace(at, side=at.side - 0.85 * np.maximum(at.back + 0.40, 0) + 0.22 * at.down)
    width = 0.062 * np.clip(0.45 - 2.0 * at.down, 0.2, 1.3)
    slit = replace(swept, side=(swept.side - 0.13) * 0.06 / width)
    canvas.paint("VL", deep & (slit.depth((-0.25, -0.16, 0), (0.38, 0.30, 0.06)) > 0))
    arch = np.hypot(at.back + 0.27 + 4.0 * at.side**2, at.down - 0.21)
    canvas.paint("ac", (arch < 0.028 + 0.03 * at.side) & (at.side < 0.33))


def _hippocampus(canvas: _Canvas, at: _Place, deep: Mask) -> None:
    """Draw two interlocking sheets of cells in a body that arches over the thalamus."""
    growth = np.clip(1 + 1.1 * (at.back - 0.12), 0.5, 1.5)
    across = (at.side - 0.37 * growth) / (0.34 * growth)
    upright = (at.down + 0.285 - 0.95 * np.maximum(at.side - 0.26, 0) ** 2 * 1.5) / 0.135
    lengthwise = ((at.back - 0.17) / 0.29) ** 4
    reach = np.sqrt(across**2 + upright**2 + lengthwise)
    body = deep & (reach < 1)
    canvas.paint("VL", deep & (reach < 1.16) & (across > 0.72))
    canvas.paint("HIP", body)
    canvas.paint("CA", body & (abs(reach - 0.72) < 0.065) & ((upright < -0.05) | (across > 0.05)))
    gyrus = np.sqrt(((across + 0.20) / 0.52) ** 2 + ((upright - 0.28) / 0.36) ** 2 + lengthwise)
    canvas.paint("DG", body & (abs(gyrus - 0.84) < 0.16) & (across < 0.04))


def _core(canvas: _Canvas, at: _Place) -> None:
    free = ~np.isin(canvas.labels, [NUMBERS[name] for name in ("HIP", "CA", "DG", "cc", "VL")])
    thalamus = at.depth((0.14, 0.05, 0.12), (0.36, 0.27, 0.40))
    canvas.paint("HY", at.depth((0.08, 0.40, 0), (0.40, 0.25, 0.27)) > 0)
    capsule = (thalamus > -0.055) & (at.side > 0.27) & (at.down > 0) & (at.back < 0.3)
    canvas.paint("int", free & capsule)
    canvas.paint("TH", free & (thalamus > 0))
    canvas.paint("GEN", free & (at.depth((0.16, 0.07, 0.33), (0.20, 0.12, 0.11)) > 0))
    canvas.paint("MB", free & (at.depth((0.54, 0.0, 0), (0.20, 0.42, 0.36)) > 0))
    column = np.hypot(at.side - 0.12, at.down - 0.38 + 0.9 * np.minimum(at.back, 0) ** 2 * 4)
    canvas.paint("fx", (column < 0.022) & (abs(at.back) < 0.3))


def _midline(canvas: _Canvas, at: _Place) -> None:
    canvas.paint("V3", at.depth((0.06, 0.42, 0), (0.27, 0.16, 0.016)) > 0)
    canvas.paint("V3", at.depth((0.10, -0.20, 0), (0.26, 0.055, 0.04)) > 0)
    aqueduct = np.hypot(at.side, at.down + 0.20 - 0.5 * (at.back - 0.3))
    canvas.paint("V3", (aqueduct < 0.024) & (abs(at.back - 0.55) < 0.27))
    canvas.paint("V4", at.depth((0.90, 0.09, 0), (0.17, 0.04, 0.20)) > 0)
