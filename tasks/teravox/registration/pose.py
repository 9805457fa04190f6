"""The pose and size of a brain, from any orientation.

Outlines are compared over a grid of rotations, the best are fitted surface to surface, and grey
values choose among those. A brain is nearly symmetric, so its mirror image would fit as well:
whether the sample is mirrored is given, and never searched.
"""

import itertools
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from teravox.arrays import Float32, Float64
from teravox.errors import InputError
from teravox.registration.tissue import Outline
from teravox.volumes.images import Image, dice, mutual_information
from teravox.warping.transforms import Affine

SCALES = (0.4, 2.0)
"""The lengths in a sample, per length in its atlas, that shrinkage or swelling can explain."""
DISTINCT_DEG = 30.0
"""Poses closer than this are one and the same to the registration that follows."""

_OUTLINES, _STARTS = 4, 10
_GENERATORS = np.array([np.cross(np.eye(3), axis) for axis in np.eye(3)] + [np.eye(3)])


@dataclass(frozen=True, eq=False)
class BrainPose:
    affine: Affine
    """From the atlas to the sample."""
    outline: Outline
    overlap: float
    """The Dice coefficient of the two outlines."""
    information_bits: float
    """Mutual information of the grey values."""

    @property
    def score(self) -> float:
        # The constant lets the outline decide for a brain with no contrast.
        return self.overlap**6 * (self.information_bits + 0.05)

    @property
    def rotation(self) -> Float64:
        return nearest_rotation(self.affine.matrix)

    @property
    def scale(self) -> float:
        return scale_of(self.affine)


def nearest_rotation(matrix: Float64) -> Float64:
    """Return the orthogonal matrix, mirrored or not, that is nearest to a matrix."""
    left, _, right = np.linalg.svd(matrix)
    return np.asarray(left @ right)


def scale_of(affine: Affine) -> float:
    return float(np.cbrt(abs(np.linalg.det(affine.matrix))))


def check_scale(scale: float, subject: str) -> None:
    if not SCALES[0] <= scale <= SCALES[1]:
        raise InputError(
            f"{subject} is {scale:.3g} times as long as the atlas's brain, so the two are on "
            "different scales. Check the voxel size of each: voxel_size_um is in micrometres."
        )


def angle_deg(rotations: Float64, other: Float64) -> Float64:
    cosine = (np.einsum("...ij,ij->...", rotations, other) - 1) / 2
    return np.asarray(np.degrees(np.arccos(np.clip(cosine, -1, 1))))


class PoseSearch:
    """A template and its mask against a sample, all in cubic voxels, some 40 across the brain."""

    def __init__(self, template: Image, brain: Image, sample: Image) -> None:
        self._brain, self._sample = brain, sample
        self._size_mm = float(np.cbrt(brain.volume_mm3))
        self._centre_mm = brain.points_mm().mean(axis=0)
        rim = 8
        padded = Image(
            np.pad(brain.data, rim), brain.voxel_mm, brain.origin_mm - rim * brain.voxel_mm
        )
        self._distance = padded.distance_mm().smoothed(0.6 * brain.voxel_mm)
        slopes = np.gradient(self._distance.data, *brain.voxel_mm[::-1])[::-1]
        self._normals = [padded.with_data(slope) for slope in slopes]
        self._probes_mm = padded.points_mm(self._distance.data < 0.15 * self._size_mm, 16000)
        self._inside = brain.nearest(self._probes_mm)
        offsets = (self._probes_mm[self._inside] - self._centre_mm) / self._size_mm
        pairs = itertools.combinations_with_replacement([np.ones(len(offsets)), *offsets.T], 2)
        self._trend_basis = np.linalg.qr(np.column_stack([a * b for a, b in pairs]))[0]
        self._grey = self._detrended(template.at(self._probes_mm[self._inside]))

    def scale_for(self, outline: Outline) -> float:
        return float(np.cbrt(outline.mask.volume_mm3)) / self._size_mm

    def poses(
        self, outlines: list[Outline], mirrored: bool, hint: Float64 | None
    ) -> list[BrainPose]:
        """List the distinct poses, best first. The rotation `hint` is always tried as a start."""
        rotations = _rotation_grid() * (-1 if mirrored else 1)
        errors = [self._surface_distances(outline, rotations) for outline in outlines]
        order = np.argsort([error.min() for error in errors], kind="stable")[:_OUTLINES]
        poses = []
        for rank, index in enumerate(order):
            starts = _best_distinct(rotations, errors[index], _STARTS if rank < 2 else _STARTS // 2)
            starts += [] if hint is None else [hint]
            surface = _surface_mm(outlines[index].mask, 700)
            for rotation in starts:
                fitted = self._fit_surface(self._centred(outlines[index], rotation), surface)
                poses.append(self.scored(fitted, outlines[index]))
        distinct: list[BrainPose] = []
        for pose in sorted(poses, key=lambda pose: -pose.score):
            if all(angle_deg(pose.rotation, other.rotation) > DISTINCT_DEG for other in distinct):
                distinct.append(pose)
        return distinct

    def near(self, start: Affine, outlines: list[Outline]) -> BrainPose:
        """Choose between a given alignment and its fits to the outlines that it overlaps most."""
        given = sorted((self.scored(start, o) for o in outlines), key=lambda pose: -pose.overlap)
        fitted = [
            self.scored(self._fit_surface(start, _surface_mm(pose.outline.mask, 700)), pose.outline)
            for pose in given[:_OUTLINES]
        ]
        close = [
            pose for pose in fitted if angle_deg(pose.rotation, given[0].rotation) < DISTINCT_DEG
        ]
        return max([given[0], *close], key=lambda pose: pose.score)

    def scored(self, affine: Affine, outline: Outline) -> BrainPose:
        probes = affine(self._probes_mm)
        overlap = dice(outline.mask.nearest(probes), self._inside)
        # Tissue beyond the probes counts against the outline too.
        expected_mm3 = self._brain.volume_mm3 * scale_of(affine) ** 3
        overlap = min(overlap, 2 * expected_mm3 / (expected_mm3 + outline.mask.volume_mm3))
        grey = self._detrended(self._sample.at(probes[self._inside]))
        return BrainPose(affine, outline, overlap, mutual_information(self._grey, grey))

    def _detrended(self, grey: Float32) -> Float64:
        """Subtract the quadratic trend across the brain, which comes mostly from the scanner."""
        return np.asarray(grey - self._trend_basis @ (grey @ self._trend_basis))

    def _centred(self, outline: Outline, rotation: Float64) -> Affine:
        matrix = self.scale_for(outline) * rotation
        return Affine(matrix, outline.mask.points_mm().mean(axis=0) - matrix @ self._centre_mm)

    def _surface_distances(self, outline: Outline, rotations: Float64) -> Float64:
        """Measure the outline's mean distance from the atlas's surface under each rotation."""
        back = self._centred(outline, np.eye(3)).inverse()
        offsets = (back(_surface_mm(outline.mask, 200)) - self._centre_mm) / self._distance.voxel_mm
        centre = (self._centre_mm - self._distance.origin_mm) / self._distance.voxel_mm
        x, y, z = np.moveaxis(offsets @ rotations + centre + 0.5, -1, 0).astype(int)
        flat = np.ravel_multi_index((z, y, x), self._distance.data.shape, mode="clip")
        distances = np.abs(self._distance.data.ravel()[flat])
        return np.asarray(np.minimum(distances, 0.15 * self._size_mm).mean(axis=1), float)

    def _fit_surface(self, start: Affine, surface_mm: Float64) -> Affine:
        """Fit surface to surface by Gauss-Newton, robustly against cut faces and a spinal cord."""
        back = start.inverse()
        strain = np.eye(3)
        for step in range(18):
            points = back(surface_mm)
            offsets = (points - self._centre_mm) / self._size_mm
            residuals = self._distance.at(points) / self._size_mm
            normals = np.column_stack([normal.at(points) for normal in self._normals])
            weights = 1 / (1 + (residuals / max(0.02, 0.08 * 0.8**step)) ** 2) ** 2
            # A similarity first. Then any matrix, held near a similarity by a weak penalty.
            basis = _GENERATORS if step < 11 else np.eye(9).reshape(9, 3, 3)
            slopes = np.column_stack([np.einsum("ni,kij,nj->nk", normals, basis, offsets), normals])
            penalty = np.array([_shear(matrix) for matrix in basis] + [np.zeros(9)] * 3).T
            stiffness = 0.003 * weights.sum()
            hessian = (slopes.T * weights) @ slopes + stiffness * penalty.T @ penalty
            gradient = slopes.T @ (weights * residuals) + stiffness * penalty.T @ _shear(strain)
            move = -np.linalg.solve(hessian + 1e-3 * len(offsets) * np.eye(len(gradient)), gradient)
            change = np.tensordot(move[:-3], basis, 1)
            strain = strain + change
            shift = move[-3:] * self._size_mm - change @ self._centre_mm
            back = back.then(Affine(np.eye(3) + change, shift))
        # Points that all crowd onto one patch of the surface fit it too.
        return back.inverse() if 0.75 < scale_of(start.then(back)) < 1.33 else start


def _shear(matrix: Float64) -> Float64:
    """Return the part of a small deformation that is neither rotation nor uniform scaling."""
    return np.asarray((matrix + matrix.T) / 2 - np.eye(3) * np.trace(matrix) / 3).ravel()


def _surface_mm(mask: Image, max_points: int) -> Float64:
    """Sample points on a mask's surface, except where the field of view cuts it."""
    points = []
    for axis in range(3):
        crossing = np.diff(mask.data, axis=2 - axis)
        shifted = mask.origin_mm + np.eye(3)[axis] * mask.voxel_mm / 2
        points.append(Image(crossing, mask.voxel_mm, shifted).points_mm())
    surface = np.vstack(points)
    if not len(surface):
        return mask.points_mm(mask.data & ~ndimage.binary_erosion(mask.data), max_points)
    return surface[np.random.default_rng(0).permutation(len(surface))[:max_points]]


def _best_distinct(rotations: Float64, distances_mm: Float64, count: int) -> list[Float64]:
    remaining, best = distances_mm.copy(), []
    for _ in range(count):
        best.append(rotations[remaining.argmin()])
        remaining[angle_deg(rotations, best[-1]) < 40] = np.inf
    return best


@cache
def _rotation_grid(count: int = 2000) -> Float64:
    """Spread rotations some 18° apart along a super-Fibonacci spiral (Alexa 2022)."""
    step = np.arange(count) + 0.5
    inner, outer = np.sqrt(step / count), np.sqrt(1 - step / count)
    alpha, beta = 2 * np.pi * step / np.sqrt(2), 2 * np.pi * step / 1.533751168755204
    x, y = inner * np.sin(alpha), inner * np.cos(alpha)
    z, w = outer * np.sin(beta), outer * np.cos(beta)
    return np.asarray(Rotation.from_quat(np.column_stack([x, y, z, w])).as_matrix())
