"""Maps from fixed to moving millimetres. Points are arrays (..., 3) of x, y, z."""

from dataclasses import dataclass, field
from functools import reduce
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from teravox.arrays import Float64
from teravox.volumes import VoxelGrid
from teravox.warping import splines


@dataclass(frozen=True, eq=False)
class Affine:
    """x ↦ matrix · x + offset."""

    matrix: Float64 = field(default_factory=lambda: np.eye(3))
    offset: Float64 = field(default_factory=lambda: np.zeros(3))

    def __call__(self, points: ArrayLike) -> Float64:
        flat = np.asarray(points, float).reshape(-1, 3)
        mapped: Float64 = flat @ self.matrix.T
        mapped += self.offset
        return mapped.reshape(np.shape(points))

    def jacobian(self, points: ArrayLike) -> Float64:
        return np.broadcast_to(self.matrix, (*np.shape(points), 3))

    def then(self, other: "Affine") -> "Affine":
        return Affine(other.matrix @ self.matrix, other(self.offset))

    def inverse(self) -> "Affine":
        matrix = np.linalg.inv(self.matrix).astype(float)
        return Affine(matrix, -matrix @ self.offset)


@dataclass(frozen=True, eq=False)
class BSpline:
    """x ↦ x + a displacement that is a B-spline on a regular grid of knots."""

    coefficients: Float64
    """(z, y, x, 3), in the units of the points."""
    knots: Affine
    """From knot indices (x, y, z) to points."""
    order: int = 3
    outside: Literal["edge", "zero"] = "edge"
    """Beyond the knots the displacement goes on smoothly, or drops to zero as in elastix."""

    def __call__(self, points: ArrayLike) -> Float64:
        moved, _ = self._displacement(points, with_slopes=False)
        moved += np.reshape(points, (-1, 3))
        return moved.reshape(np.shape(points))

    def jacobian(self, points: ArrayLike) -> Float64:
        _, slopes = self._displacement(points, with_slopes=True)
        gradient: Float64 = slopes.reshape(-1, 3).dot(self.knots.inverse().matrix)
        return np.eye(3) + gradient.reshape((*np.shape(points), 3))

    def _displacement(self, points: ArrayLike, with_slopes: bool) -> tuple[Float64, Float64]:
        at = self.knots.inverse()(points).reshape(-1, 3)
        moved, slopes = np.empty_like(at), np.zeros((len(at) * with_slopes, 3, 3))
        coefficients = np.ascontiguousarray(self.coefficients, float)
        splines.evaluate(coefficients, self.order, at, moved, slopes)
        if self.outside == "zero":
            rim = (self.order - 1) / 2
            beyond = np.zeros(len(at), bool)
            for axis, count in enumerate(coefficients.shape[2::-1]):
                beyond |= (at[:, axis] < rim) | (at[:, axis] >= count - 1 - rim)
            moved[beyond] = 0
            slopes[beyond[: len(slopes)]] = 0
        return moved, slopes


def displacement_field(displacements: ArrayLike, knots: Affine) -> BSpline:
    """Fit the cubic B-spline that interpolates displacements (z, y, x, 3), sampled at `knots`.

    A cubic field warps several times faster than a linear one, whose kinks must be followed.
    """
    from scipy.ndimage import spline_filter1d

    # An odd reflection keeps the slope at the faces.
    padding = [(2, 2)] * 3 + [(0, 0)]
    field = np.pad(np.asarray(displacements, float), padding, "reflect", reflect_type="odd")
    for axis in range(3):
        field = spline_filter1d(field, 3, axis, mode="reflect")
    return BSpline(field, Affine(offset=np.full(3, -2.0)).then(knots))


@dataclass(frozen=True, eq=False)
class Sum:
    """x ↦ first(x) + second(x) − x: two displacements added, not composed."""

    first: "Transform"
    second: "Transform"

    def __call__(self, points: ArrayLike) -> Float64:
        mapped: Float64 = self.first(points) + self.second(points) - np.asarray(points, float)
        return mapped

    def jacobian(self, points: ArrayLike) -> Float64:
        return self.first.jacobian(points) + self.second.jacobian(points) - np.eye(3)


Step = Affine | BSpline | Sum


@dataclass(frozen=True, eq=False)
class Transform:
    """Steps applied in order, the first to the fixed point."""

    steps: tuple[Step, ...] = ()

    def __call__(self, points: ArrayLike) -> Float64:
        mapped = np.array(points, float)
        for step in self.steps:
            mapped = step(mapped)
        return mapped

    def then(self, *later: "Step | Transform") -> "Transform":
        """Append further steps, merging neighbouring affines."""
        steps = list(self.steps)
        for part in later:
            for step in part.steps if isinstance(part, Transform) else (part,):
                if steps and isinstance(step, Affine) and isinstance(steps[-1], Affine):
                    steps[-1] = steps[-1].then(step)
                else:
                    steps.append(step)
        return Transform(tuple(steps))

    def jacobian(self, points: ArrayLike) -> Float64:
        """Return (..., moving axis, fixed axis). Its determinant is moving per fixed volume."""
        at = np.asarray(points, float)
        jacobian = Affine().jacobian(at)
        for step in self.steps:
            jacobian = step.jacobian(at) @ jacobian
            at = step(at)
        return jacobian

    def inverse_points(self, moving: ArrayLike, tolerance_mm: float = 1e-7) -> Float64:
        """Find the fixed points that map to `moving`, or the best estimate where none does."""
        points = np.asarray(moving, float).reshape(-1, 3)
        for step in reversed(self.steps):
            if isinstance(step, Affine):
                points = step.inverse()(points)
            else:
                points = _invert_newton(step, points, tolerance_mm)
        return points.reshape(np.shape(moving))

    def inverse(self, moving: VoxelGrid, spacing_um: float) -> "Transform":
        """Approximate the inverse as a field over `moving`, with knots `spacing_um` apart."""
        affine = reduce(Affine.then, (s for s in self.steps if isinstance(s, Affine)), Affine())
        back = affine.inverse()
        if all(isinstance(step, Affine) for step in self.steps):
            return Transform((back,))
        spacing_mm = spacing_um / 1000
        knots = Affine(np.eye(3) * spacing_mm, np.full(3, -spacing_mm))
        counts = np.add(moving.resampled((spacing_um,) * 3).shape, 3)
        points = knots(voxel_indices(tuple(counts)))
        # Plane by plane, since Newton's method holds some fifty numbers per point.
        moved = [affine(self.inverse_points(plane)) - plane for plane in points]
        return Transform((displacement_field(moved, knots), back))


def voxel_indices(shape: tuple[int, ...]) -> Float64:
    """Return the x, y and z of every voxel of an array, as (z, y, x, 3)."""
    return np.stack([*np.indices(shape, float)[::-1]], axis=-1)


def _invert_newton(step: Step, targets: Float64, tolerance: float) -> Float64:
    """Invert a step by damped Newton iteration, halving a point's step when it does not help."""
    points = targets.copy()
    residuals = step(points) - targets
    damping = np.ones(len(points))
    for _ in range(60):
        distances = np.linalg.norm(residuals, axis=1)
        active = np.flatnonzero((distances > tolerance) & (damping > 1e-4))
        if not len(active):
            break
        jacobians = np.array(step.jacobian(points[active]))
        jacobians[np.abs(np.linalg.det(jacobians)) < 1e-6] = np.eye(3)
        moves = np.linalg.solve(jacobians, residuals[active, :, None])[..., 0]
        tried = points[active] - damping[active, None] * moves
        new_residuals = step(tried) - targets[active]
        closer = np.linalg.norm(new_residuals, axis=1) < distances[active]
        points[active[closer]], residuals[active[closer]] = tried[closer], new_residuals[closer]
        damping[active] = np.where(closer, np.minimum(1, 2 * damping[active]), damping[active] / 2)
    return points
