"""Refine the coarse alignment: in turn the shared tilt, a model of the stain, and depths."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from teravox.arrays import Float32, Float64, spread
from teravox.parallel import in_threads
from teravox.sections.automatic.coarse_search import (
    TILT_STENCIL,
    CoarseAlignment,
    Constraints,
    SegmentedSection,
    centred_poses,
)
from teravox.sections.automatic.fitting import WITH_DEPTH, Fits, Objective, Prior, fit
from teravox.sections.automatic.ordering import Candidates
from teravox.sections.automatic.reference import ReferenceVolume
from teravox.sections.automatic.similarity import Channels
from teravox.sections.geometry import pixel_centres

_ROUNDS = ((4.0, 8.0, 2.0), (3.0, 4.0, 1.0), (1.5, 3.0, 1.0), (0.7, 1.5, 0.5))
"""The step of the tilt in degrees, and the range and step of the depth in voxels."""
_STAIN_PRIOR_PX = 20
"""A region that was seen in fewer pixels stays near the mean of the tissue."""


@dataclass
class SeriesRefiner:
    reference: ReferenceVolume
    sections: Sequence[SegmentedSection]
    constraints: Constraints
    start: CoarseAlignment
    poses: Float64 = field(init=False)
    scores: Float64 = field(init=False)

    def run(self) -> None:
        self.poses = self.start.poses.copy()
        for number, (tilt_deg, depth_range, step) in enumerate(_ROUNDS):
            objectives = self._objectives(self._channels(stained=number > 0))
            if number in (1, 2):
                self._restart_from_neighbours(objectives)
            if not self.constraints.planes:
                self._refine_tilt(objectives, np.tan(np.radians(tilt_deg)))
            offsets = np.arange(-depth_range, depth_range + step / 2, step)
            self._refine_depths(objectives, offsets, restart=number == 0)

    def _channels(self, stained: bool) -> Channels:
        extra = [self._synthetic_stain()] if stained and self.reference.labels is not None else []
        return self.reference.channels(0.7, *extra)

    def _synthetic_stain(self) -> Float32:
        """Paint each region of the atlas with its mean intensity in the images."""
        labels = self.reference.labels
        assert labels is not None
        sums, counts = np.zeros((2, int(labels.max()) + 1))
        for section, pose in zip(self.sections, self.poses, strict=True):
            tissue = section.tissue
            size = tissue.mask.shape[::-1]
            positions = (pixel_centres(*size) * size - 0.5 - tissue.centre_px) / tissue.radius_px
            voxels = np.rint(self.reference.voxels(pose, positions)).astype(np.int64)
            x, y, z = np.clip(voxels, 0, np.array(labels.shape[::-1]) - 1).reshape(-1, 3).T
            sums += np.bincount(labels[z, y, x], tissue.signal.ravel(), len(sums))
            counts += np.bincount(labels[z, y, x], minlength=len(sums))
        typical = sums[1:].sum() / max(counts[1:].sum(), 1) + 1e-9
        means = (sums / typical + _STAIN_PRIOR_PX) / (counts + _STAIN_PRIOR_PX)
        means[0] = 0
        stain: Float32 = means.astype(np.float32)[labels]
        return stain

    def _objectives(self, channels: Channels) -> list[Objective]:
        """Set each scale's prior: the series' median if all agree, else the brain's outline."""
        radii = np.sqrt(np.abs(np.linalg.det(self.poses[:, 2:6].reshape(-1, 2, 2))))
        pixels = np.array([section.radius_px for section in self.sections])
        scales = np.log(radii / pixels)
        scatter = 1.5 * float(np.median(np.abs(scales - np.median(scales))))
        if scatter < 0.05 and len(scales) > 3:
            expected, sigma = pixels * np.exp(np.median(scales)), 0.03 + scatter
        else:
            expected, sigma = np.linalg.norm(self._centred(self.poses)[:, 2:4], axis=1), 0.15
        return [
            Objective(channels, section.fine, Prior(self.start.orientation, radius, sigma))
            for section, radius in zip(self.sections, expected, strict=True)
        ]

    def _centred(self, poses: Float64) -> Float64:
        return centred_poses(self.reference, self.start.orientation, poses[:, 6], poses[0, 7:])

    def _restart_from_neighbours(self, objectives: Sequence[Objective]) -> None:
        """Try the neighbours' poses too, as a faint or torn section's outline misleads."""
        placed = zip(self.poses, self.sections, strict=True)
        frames = [self.reference.anchoring(pose, section.tissue) for pose, section in placed]

        def best_start(index: int) -> Float64:
            own, tissue = self.poses[index : index + 1], self.sections[index].tissue
            near = frames[max(0, index - 2) : index + 3]
            neighbours = (self.reference.pose(one, tissue) for one in near)
            starts = np.vstack([self._centred(own), *neighbours])
            starts[:, 6:] = own[:, 6:]
            fits = fit(objectives[index], starts, steps=8)
            return np.asarray(fits.poses[fits.fitness.argmax()])

        self.poses = np.array(list(in_threads(best_start, range(len(objectives)))))

    def _tilted(self, poses: Float64, changes: Float64) -> Float64:
        """Tilt poses about the centre of the tissue."""
        turned = poses + np.pad(changes, ((0, 0), (7, 0)))
        turned[:, 6] -= ((turned[:, :2] - self.reference.middle) * changes).sum(axis=1)
        return turned

    def _refine_tilt(self, objectives: Sequence[Objective], step: float) -> None:
        """Move to the best neighbouring tilt, judged on a sample of the sections."""

        def fitness_of_tilts(index: int) -> Float64:
            starts = self._tilted(self.poses[index], TILT_STENCIL * step)
            return fit(objectives[index], starts, steps=6, free=WITH_DEPTH).fitness

        sample = spread(len(objectives), 16).tolist()
        for _ in range(2):
            best = np.sum(list(in_threads(fitness_of_tilts, sample)), axis=0).argmax()
            if best == 0:
                return
            self.poses = self._tilted(self.poses, TILT_STENCIL[best : best + 1] * step)

    def _refine_depths(
        self, objectives: Sequence[Objective], offsets: Float64, restart: bool
    ) -> None:
        """Fit each section at depths around its own, and take the best path through them all."""

        def around(index: int) -> Fits:
            starts = np.tile(self.poses[index], (len(offsets), 1))
            starts[:, 6] += offsets
            if restart:
                starts = np.vstack([starts, self._centred(starts)])
            return fit(objectives[index], starts, steps=5)

        fits = list(in_threads(around, range(len(objectives))))
        pairs = zip(self.sections, fits, strict=True)
        candidates = [Candidates(s.number, f.poses[:, 6], f.fitness) for s, f in pairs]
        path = self.constraints.path(candidates)
        chosen = list(zip(fits, path.choices, strict=True))
        self.poses = np.array([one.poses[n] for one, n in chosen])
        self.scores = np.array([one.scores[n] for one, n in chosen])
