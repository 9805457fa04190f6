"""Simulated phase steps of fibre bundles, from exact chords and with no harmonics or voxels."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from teravox.arrays import Float64
from teravox.darkfield.sphere import Vectors, dot, unit


@dataclass(frozen=True)
class Bundle:
    """A tube of fibres along a line of points, in voxels from the middle of the volume."""

    points: Vectors
    radius: float
    scattering: float = 0.12
    """The mean over all directions, per voxel length. All of it goes at right angles to fibres."""
    absorption: float = 0.012


@dataclass(frozen=True)
class Phantom:
    """Bundles in a ball of tissue that absorbs and scatters evenly."""

    bundles: Sequence[Bundle]
    radius: float
    scattering: float = 0.01
    absorption: float = 0.01

    def line_integrals(
        self, points: Vectors, rays: Vectors, sensitivity: Vectors
    ) -> tuple[Float64, Float64]:
        """Integrate −ln(transmission) and −ln(dark field) along rays through points."""
        distance_squared = dot(points, points) - dot(points, rays) ** 2
        chord = 2 * np.sqrt((self.radius**2 - distance_squared).clip(0))
        # The mean of the weight (|l × u|·⟨u, t⟩)² over the sphere is 1/3 − 1/15.
        absorbed, scattered = self.absorption * chord, self.scattering * chord * 4 / 15
        for bundle in self.bundles:
            for start, end in pairwise(bundle.points):
                chord = _cylinder_chord(points - start, rays, end - start, bundle.radius)
                absorbed += bundle.absorption * chord
                scattered += (
                    bundle.scattering * chord * _fibre_weight(unit(end - start), rays, sensitivity)
                )
        return absorbed, scattered


def rays_of_view(
    pose: Vectors, detector: tuple[int, int], source_distance: float | None = None
) -> tuple[Vectors, Vectors, Vectors]:
    """Return for each pixel a point of its ray, the ray's direction and its sensitivity."""
    beam, column_axis, row_axis, sensitivity = pose
    down, right = (np.arange(size) - (size - 1) / 2 for size in detector)
    points = down[:, None, None] * row_axis + right[:, None] * column_axis
    if source_distance is None:
        return points, beam, sensitivity
    rays = unit(points + source_distance * beam)
    return points, rays, unit(np.cross(rays, np.cross(sensitivity, rays)))


def stepping_curves(absorbed: Float64, scattered: Float64, steps: int, counts: float) -> Float64:
    """Compute the expected counts (step, row, column) behind gratings with a slanted moiré."""
    down, right = np.indices(absorbed.shape) / max(absorbed.shape)
    phase_rad = 5 * right + 2 * down + 3 * np.gradient(absorbed, axis=0)
    visibility = (0.3 - 0.05 * down) * np.exp(-scattered)
    step_rad = 2 * np.pi * np.arange(steps)[:, None, None] / steps
    return np.asarray(counts * np.exp(-absorbed) * (1 + visibility * np.cos(step_rad + phase_rad)))


def _fibre_weight(fibre: Vectors, rays: Vectors, sensitivity: Vectors) -> Float64:
    """Average (|l × u|·⟨u, t⟩)² over the circle of u at right angles to the fibre."""
    ray_part, sensitivity_part = rays @ fibre, sensitivity @ fibre
    ray_squared, sensitivity_squared = 1 - ray_part**2, 1 - sensitivity_part**2
    mixed = (sensitivity_squared * ray_squared + 2 * (ray_part * sensitivity_part) ** 2) / 8
    return np.asarray(sensitivity_squared / 2 - mixed)


def _cylinder_chord(points: Vectors, rays: Vectors, axis: Vectors, radius: float) -> Float64:
    """Measure the length of each ray inside a cylinder from the origin to `axis`."""
    length = np.linalg.norm(axis)
    height, slope = points @ axis / length, rays @ axis / length
    slope = np.where(np.abs(slope) < 1e-9, 1e-9, slope)
    sideways = np.maximum(1 - slope**2, 1e-12)
    nearest = (height * slope - dot(points, rays)) / sideways
    inside = nearest**2 + (radius**2 - dot(points, points) + height**2) / sideways
    half = np.sqrt(inside.clip(0))
    bottom, top = -height / slope, (length - height) / slope
    enter = np.maximum(nearest - half, np.minimum(bottom, top))
    leave = np.minimum(nearest + half, np.maximum(bottom, top))
    return np.asarray((leave - enter).clip(0))
