"""Specimens made of ellipsoids, whose projections have a closed form.

Lengths are in pixels: x and y from the axis, z down from the top row of the scan.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from teravox.arrays import Float32, Float64
from teravox.jit import kernel
from teravox.simulation import fresnel
from teravox.simulation.acquisition import Setup, TilePlacement


@dataclass(frozen=True)
class Ellipsoid:
    """Attenuation `per_mm`·(1 − r²)^softness, where r is 1 on the surface. Ellipsoids add up."""

    centre_px: tuple[float, float, float]
    radii_px: tuple[float, float, float]
    per_mm: float
    softness: int = 0
    turn_deg: float = 0.0
    """About z, from x towards y."""


class Ellipsoids:
    def __init__(self, parts: Sequence[Ellipsoid]) -> None:
        self.parts = tuple(parts)
        self._table = np.array(
            [
                (*part.centre_px, *part.radii_px, part.per_mm, part.softness, part.turn_deg)
                for part in parts
            ],
            np.float64,
        ).reshape(-1, 9)

    def volume(self, width: int, z_px: ArrayLike) -> Float32:
        """Sample the true (z, y, x) attenuation in 1/mm, with the axis in the middle."""
        z = np.atleast_1d(np.asarray(z_px, np.float64))
        across = np.arange(width) - (width - 1) / 2
        volume = np.zeros((z.size, width, width), np.float32)
        for part in self.parts:
            (cx, cy, cz), (a, b, c) = part.centre_px, part.radii_px
            box = np.ix_(
                abs(z - cz) < c, abs(across - cy) < max(a, b), abs(across - cx) < max(a, b)
            )
            dz, dy, dx = z[box[0]] - cz, across[box[1]] - cy, across[box[2]] - cx
            cos, sin = math.cos(math.radians(part.turn_deg)), math.sin(math.radians(part.turn_deg))
            r2 = ((dx * cos + dy * sin) / a) ** 2 + ((dy * cos - dx * sin) / b) ** 2 + (dz / c) ** 2
            volume[box] += np.where(r2 < 1, part.per_mm * (1 - r2) ** part.softness, 0)
        return volume

    def transmission(
        self, setup: Setup, tile: TilePlacement, angles_deg: Float64, tilt_deg: float = 0
    ) -> Float32:
        """Compute what an ideal detector sees, as (angle, row, column)."""
        halo = fresnel.halo_px(setup)
        sums = np.zeros(
            (len(angles_deg), setup.rows + 2 * halo, setup.columns + 2 * halo), np.float32
        )
        origin_px = (tile.axis_px + halo, halo - tile.top_px)
        _project(self._table, np.radians(angles_deg), origin_px, math.radians(tilt_deg), sums)
        seen = fresnel.intensity(sums * np.float32(setup.pixel_size_um / 1e3), setup)
        return seen[:, halo : halo + setup.rows, halo : halo + setup.columns]


@kernel()
def _project(
    table: Float64,
    angles_rad: Float64,
    origin_px: tuple[float, float],
    tilt_rad: float,
    sums: Float32,
) -> None:
    """Add line integrals. The point x = y = z = 0 falls on the (column, row) `origin_px`."""
    cos, sin = math.cos(tilt_rad), math.sin(tilt_rad)
    for view in range(len(angles_rad)):
        angle = angles_rad[view]
        for part in range(len(table)):
            x, y, z, a, b, c, value, softness, turn_deg = table[part]
            across = x * math.cos(angle) + y * math.sin(angle)
            column = origin_px[0] + across * cos + z * sin
            row = origin_px[1] - across * sin + z * cos
            turn = angle - math.radians(turn_deg)
            half_width = math.hypot(a * math.cos(turn), b * math.sin(turn))
            # ∫(1 − t²)^m dt from −1 to 1 is √π·Γ(m + 1)/Γ(m + 3/2).
            chord = math.sqrt(math.pi) * math.gamma(softness + 1) / math.gamma(softness + 1.5)
            peak = value * chord * a * b / half_width
            wide, high = half_width + c * abs(sin), c + half_width * abs(sin)
            left, right = max(0, int(column - wide)), min(sums.shape[2], int(column + wide) + 1)
            for i in range(max(0, int(row - high)), min(sums.shape[1], int(row + high) + 1)):
                for j in range(left, right):
                    u = ((j - column) * cos - (i - row) * sin) / half_width
                    v = ((j - column) * sin + (i - row) * cos) / c
                    rest = 1 - u * u - v * v
                    if rest > 0:
                        sums[view, i, j] += peak * rest ** int(softness) * math.sqrt(rest)


def body_of_cells(
    setup: Setup, cell_radius_px: float = 5.0, per_mm: float | None = None, seed: int = 0
) -> Ellipsoids:
    """Build a smooth round body that fills the scan, full of soft cells of both signs.

    It is smooth enough for its pixels. By default the body takes a third of the beam.
    """
    rng = np.random.default_rng(seed)
    radius_px, height_px = 0.94 * setup.radius_px - 2, setup.height_px
    per_mm = per_mm or 0.3 / (radius_px * setup.pixel_size_um / 1e3)
    body = Ellipsoid((0, 0, height_px / 2), (radius_px, radius_px, 4 * height_px), per_mm, 1)
    count = int(0.04 * radius_px**2 * (height_px + 20) * np.pi / cell_radius_px**3)
    radii_px = cell_radius_px * rng.uniform(0.8, 1.6, count)
    reach_px = (0.97 * radius_px - radii_px) * np.sqrt(rng.random(count))
    turns = rng.uniform(0, 2 * np.pi, count)
    z_px = rng.uniform(-10, height_px + 10, count)
    values = per_mm * rng.uniform(0.4, 1.2, count) * rng.choice([1, 1, -0.4], count)
    cells = zip(reach_px * np.cos(turns), reach_px * np.sin(turns), z_px, radii_px, strict=True)
    return Ellipsoids(
        [body]
        + [Ellipsoid((x, y, z), (r, r, r), values[i], 2) for i, (x, y, z, r) in enumerate(cells)]
    )
