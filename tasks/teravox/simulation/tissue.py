"""A specimen whose reconstruction can be scored: an even cylinder with small cells in it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from teravox.simulation.ellipsoids import Cylinder, Ellipsoid, Ellipsoids


@dataclass(frozen=True)
class Tissue:
    radius_px: float
    height_px: float
    per_mm: float
    contrast: float = 2.0
    """What a cell adds at its centre, on average, over `per_mm`."""
    spacing_px: float = 12.0
    """There is one cell, of radius 4 to 6.5 px, somewhere in each cube of this side."""
    centre_px: tuple[float, float] = (0.0, 0.0)
    wall_px: float = 0.0
    """Of a tube that holds it, and attenuates four times as much."""
    seed: int = 0

    @cached_property
    def cells(self) -> Ellipsoids:
        rng, (x, y), radius = np.random.default_rng(self.seed), self.centre_px, self.radius_px
        across = np.arange(-radius, radius, self.spacing_px)
        along = np.arange(-16, self.height_px + 16, self.spacing_px)
        corners = np.stack(np.meshgrid(across, across, along), axis=-1).reshape(-1, 3)
        places = corners + rng.uniform(0, self.spacing_px, corners.shape)
        places = places[np.hypot(places[:, 0], places[:, 1]) < radius - 6] + [x, y, 0]
        radii = rng.uniform(4, 6.5, len(places))
        peaks = self.per_mm * self.contrast * rng.uniform(0.7, 1.3, len(places))
        cells = zip(places.tolist(), radii.tolist(), peaks.tolist(), strict=True)
        return Ellipsoids([Ellipsoid(tuple(at), (r, r, r), peak, 2) for at, r, peak in cells])

    @cached_property
    def specimen(self) -> Ellipsoids:
        rings = [(self.radius_px, self.per_mm)]
        if self.wall_px:
            inner_px, wall_per_mm = self.radius_px + 1.5, 4 * self.per_mm
            rings += [(inner_px + self.wall_px, wall_per_mm), (inner_px, -wall_per_mm)]
        return Ellipsoids(self.cells.parts, [Cylinder(self.centre_px, *ring) for ring in rings])
