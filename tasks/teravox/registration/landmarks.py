"""Corresponding points in the atlas and the sample, and the pose that they imply."""

import numpy as np

from teravox.arrays import Float64, Mask
from teravox.errors import InputError
from teravox.frozen import Frozen
from teravox.registration.pose import check_scale, scale_of
from teravox.volumes.images import Mapping
from teravox.volumes.planned import Xyz
from teravox.warping.transforms import Affine


class Landmarks(Frozen):
    names: tuple[str, ...]
    atlas_mm: tuple[Xyz, ...]
    sample_mm: tuple[Xyz, ...]

    @property
    def points_mm(self) -> Float64:
        """(atlas or sample, n, xyz)."""
        return np.array([self.atlas_mm, self.sample_mm], float).reshape(2, -1, 3)

    def only(self, chosen: Mask) -> "Landmarks":
        atlas, sample = self.points_mm[:, chosen].tolist()
        names = tuple(name for name, taken in zip(self.names, chosen, strict=True) if taken)
        return Landmarks(names=names, atlas_mm=atlas, sample_mm=sample)

    def folds(self) -> tuple["Landmarks", "Landmarks"]:
        """Split into two folds that both span the brain, alternating along its longest axis."""
        atlas = self.points_mm[0]
        along = atlas[:, np.ptp(atlas, axis=0).argmax()]
        odd = np.argsort(np.argsort(along, kind="stable")) % 2 == 1
        return self.only(~odd), self.only(odd)

    def errors_mm(self, transform: Mapping) -> Float64:
        """Measure each landmark's error, in the sample's millimetres."""
        atlas, sample = self.points_mm
        return np.asarray(np.linalg.norm(transform(atlas) - sample, axis=1))

    def similarity(self, mirrored: bool) -> Affine:
        """Fit a rotation, scale and translation by least squares (Umeyama 1991)."""
        centres = self.points_mm.mean(axis=1)
        atlas, sample = self.points_mm - centres[:, None]
        left, _, right = np.linalg.svd(sample.T @ atlas)
        sign = np.sign(np.linalg.det(left @ right)) * (-1 if mirrored else 1)
        scale = np.linalg.norm(sample) / np.linalg.norm(atlas)
        matrix = scale * (left * [1, 1, sign]) @ right
        return Affine(matrix, centres[1] - matrix @ centres[0])

    def check(self, mirrored: bool, source: str) -> None:
        """Refuse a set that cannot be two views of one brain."""
        centred = self.points_mm - self.points_mm.mean(axis=1, keepdims=True)
        spreads = np.linalg.svd(centred, compute_uv=False)
        if len(self.names) < 3 or (spreads[:, 1] <= 0.02 * spreads[:, 0]).any():
            raise InputError(f"{source}: give at least 3 landmarks that do not lie on one line.")
        check_scale(scale_of(self.similarity(mirrored)), f"{source}: the sample's set of landmarks")
        error_mm, flipped_mm = (
            self.errors_mm(self.similarity(m)).mean() for m in (mirrored, not mirrored)
        )
        radius_mm = np.linalg.norm(centred[1], axis=1).mean()
        if flipped_mm < 0.5 * error_mm and error_mm > 0.1 * radius_mm:
            raise InputError(
                f"{source}: the landmarks are mirrored. They fit to {flipped_mm:.2g} mm as a "
                f"mirror image, and to {error_mm:.2g} mm otherwise. Check whether left and right, "
                "or two columns, were swapped. If the volume is mirrored, say so in its "
                "orientation."
            )
        if error_mm > 0.45 * radius_mm:
            raise InputError(
                f"{source}: the landmarks do not correspond, and stay {error_mm:.2g} mm apart at "
                "best. List the same points in the same order, or with the same names."
            )
