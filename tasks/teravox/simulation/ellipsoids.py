"""Specimens made of ellipsoids and cylinders, whose projections have a closed form.

Lengths are in pixels: x and y from the axis, z down from the top row of the scan.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from teravox.arrays import Float32, Float64
from teravox.jit import kernel
from teravox.simulation import fresnel
from teravox.simulation.acquisition import Setup, TilePlacement

_EDGE_SIGMA_PX = 0.65


@dataclass(frozen=True)
class Ellipsoid:
    """Attenuation `per_mm`·(1 − r²)^softness, where r is 1 on the surface. Ellipsoids add up."""

    centre_px: tuple[float, float, float]
    radii_px: tuple[float, float, float]
    per_mm: float
    softness: int = 0
    turn_deg: float = 0.0
    """About z, from x towards y."""


@dataclass(frozen=True)
class Cylinder:
    """An endless one along z. Its edge is blurred by the detector, as it would else alias."""

    centre_px: tuple[float, float]
    radius_px: float
    per_mm: float

    def line_integrals(self, across_px: Float64) -> Float64:
        """Integrate along rays that pass its middle at these distances."""
        places = np.arange(-self.radius_px - 4, self.radius_px + 4, 0.02)
        chords = 2 * np.sqrt(np.maximum(self.radius_px**2 - places**2, 0))
        blurred = ndimage.gaussian_filter1d(chords, _EDGE_SIGMA_PX / 0.02)
        return np.asarray(np.interp(across_px, places, self.per_mm * blurred))


class Ellipsoids:
    def __init__(self, parts: Sequence[Ellipsoid], cylinders: Sequence[Cylinder] = ()) -> None:
        self.parts, self.cylinders = tuple(parts), tuple(cylinders)
        self._table = np.array(
            [
                (*part.centre_px, *part.radii_px, part.per_mm, part.softness, part.turn_deg)
                for part in parts
            ],
            np.float64,
        ).reshape(-1, 9)

    def volume(
        self, width: int, z_px: ArrayLike, middle_px: tuple[float, float] = (0, 0)
    ) -> Float32:
        """Sample the true (z, y, x) attenuation in 1/mm, by default with the axis in the middle."""
        z = np.atleast_1d(np.asarray(z_px, np.float64))
        across = np.arange(width) - (width - 1) / 2
        volume = np.zeros((z.size, width, width), np.float32)
        for cylinder in self.cylinders:
            cx, cy = np.subtract(cylinder.centre_px, middle_px)
            is_inside = np.hypot(across - cx, across[:, None] - cy) < cylinder.radius_px
            volume += np.float32(cylinder.per_mm) * is_inside
        low, high = z.min(), z.max()
        for part in self.parts:
            (cx, cy, cz), (a, b, c) = part.centre_px, part.radii_px
            if not low - c < cz < high + c:
                continue
            cx, cy = cx - middle_px[0], cy - middle_px[1]
            box = np.ix_(
                abs(z - cz) < c, abs(across - cy) < max(a, b), abs(across - cx) < max(a, b)
            )
            dz, dy, dx = z[box[0]] - cz, across[box[1]] - cy, across[box[2]] - cx
            cos, sin = math.cos(math.radians(part.turn_deg)), math.sin(math.radians(part.turn_deg))
            r2 = ((dx * cos + dy * sin) / a) ** 2 + ((dy * cos - dx * sin) / b) ** 2 + (dz / c) ** 2
            volume[box] += np.where(r2 < 1, part.per_mm * (1 - r2) ** part.softness, 0)
        return volume

    def transmission(
        self,
        setup: Setup,
        tile: TilePlacement,
        angles_deg: Float64,
        tilt_deg: float = 0,
        shifts_px: Float64 | None = None,
        distortion: float = 0,
    ) -> Float32:
        """Compute what a noiseless detector sees, as (angle, row, column)."""
        halo = fresnel.halo_px(setup)
        sums = np.zeros(
            (len(angles_deg), setup.rows + 2 * halo, setup.columns + 2 * halo), np.float32
        )
        angles_rad, tilt_rad = np.radians(angles_deg), math.radians(tilt_deg)
        origins_px = np.tile([tile.axis_px + halo, halo - tile.top_px], (len(angles_deg), 1))
        origins_px = origins_px + (0.0 if shifts_px is None else shifts_px)
        pixels = np.indices(sums.shape[1:], np.float64)[::-1]
        radial = pixels - pixels.mean(axis=(1, 2), keepdims=True)
        bent_px = radial * distortion * (radial**2).sum(axis=0) / ((setup.columns - 1) / 2) ** 2
        sights = np.ascontiguousarray(pixels + bent_px)
        _project(self._table, angles_rad, origins_px, tilt_rad, sights, abs(bent_px).max(), sums)
        normal = np.array([math.cos(tilt_rad), -math.sin(tilt_rad)])
        for cylinder in self.cylinders:
            x, y = cylinder.centre_px
            middles = origins_px @ normal + x * np.cos(angles_rad) + y * np.sin(angles_rad)
            sums += cylinder.line_integrals(
                np.tensordot(normal, sights, 1) - middles[:, None, None]
            )
        seen = fresnel.intensity(sums * np.float32(setup.pixel_size_um / 1e3), setup)
        return seen[:, halo : halo + setup.rows, halo : halo + setup.columns]


@kernel()
def _project(
    table: Float64,
    angles_rad: Float64,
    origins_px: Float64,
    tilt_rad: float,
    sights: Float64,
    bend_px: float,
    sums: Float32,
) -> None:
    """Add line integrals. The point x = y = z = 0 falls on each view's (column, row) origin.

    A pixel sees the column and row in `sights`, which lie within `bend_px` of its own.
    """
    cos, sin = math.cos(tilt_rad), math.sin(tilt_rad)
    # ∫(1 − t²)^m dt from −1 to 1 is √π·Γ(m + 1)/Γ(m + 3/2).
    chords = [math.sqrt(math.pi) * math.gamma(m + 1) / math.gamma(m + 1.5) for m in table[:, 7]]
    for view in range(len(angles_rad)):
        angle = angles_rad[view]
        towards_x, towards_y = math.cos(angle), math.sin(angle)
        for part in range(len(table)):
            x, y, z, a, b, c, value, softness, turn_deg = table[part]
            across = x * towards_x + y * towards_y
            column = origins_px[view, 0] + across * cos + z * sin
            row = origins_px[view, 1] - across * sin + z * cos
            outside = max(-row, row - sums.shape[1], -column, column - sums.shape[2])
            if outside > max(a, b) + c + bend_px:
                continue
            turn = angle - math.radians(turn_deg)
            half_width = math.hypot(a * math.cos(turn), b * math.sin(turn))
            peak = value * chords[part] * a * b / half_width
            wide, high = half_width + c * abs(sin) + bend_px, c + half_width * abs(sin) + bend_px
            left, right = max(0, int(column - wide)), min(sums.shape[2], int(column + wide) + 1)
            for i in range(max(0, int(row - high)), min(sums.shape[1], int(row + high) + 1)):
                for j in range(left, right):
                    aside, down = sights[0, i, j] - column, sights[1, i, j] - row
                    u = (aside * cos - down * sin) / half_width
                    v = (aside * sin + down * cos) / c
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
