"""From the survey to the anchors: in turn the shared tilt, the stain, and each section's depth."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from teravox.parallel import in_threads
from teravox.sections.automatic.fitting import WITH_DEPTH, Fits, Match, Prior, fit
from teravox.sections.automatic.ordering import Candidates
from teravox.sections.automatic.reference import Reference
from teravox.sections.automatic.similarity import Channels, Floats
from teravox.sections.automatic.survey import (
    STENCIL,
    Known,
    Placement,
    Subject,
    centred_poses,
    evenly,
)
from teravox.sections.automatic.tissue import Image
from teravox.sections.geometry import pixel_centres

_ROUNDS = ((4.0, 8.0, 2.0), (3.0, 4.0, 1.0), (1.5, 3.0, 1.0), (0.7, 1.5, 0.5))
"""The step of the tilt in degrees, and the reach and step of the depth in voxels."""
_STAIN_PRIOR_PX = 20
"""A region that was seen in fewer pixels stays near the mean of the tissue."""


@dataclass
class Refinement:
    reference: Reference
    subjects: Sequence[Subject]
    known: Known
    start: Placement
    poses: Floats = field(init=False)
    scores: Floats = field(init=False)

    def run(self) -> None:
        self.poses = self.start.poses.copy()
        for turn, (tilt_deg, reach, step) in enumerate(_ROUNDS):
            matches = self._matches(self._channels(stained=turn > 0))
            if turn in (1, 2):
                self._borrow(matches)
            if not self.known.planes:
                self._retilt(matches, np.tan(np.radians(tilt_deg)))
            self._deepen(matches, np.arange(-reach, reach + step / 2, step), restart=turn == 0)

    def _channels(self, stained: bool) -> Channels:
        further = [self._stain()] if stained and self.reference.labels is not None else []
        return self.reference.channels(0.7, *further)

    def _stain(self) -> Image:
        """The atlas as this series would show it: each region at its mean in the images."""
        labels = self.reference.labels
        assert labels is not None
        sums, counts = np.zeros((2, int(labels.max()) + 1))
        for subject, pose in zip(self.subjects, self.poses, strict=True):
            tissue = subject.tissue
            size = tissue.mask.shape[::-1]
            places = (pixel_centres(*size) * size - 0.5 - tissue.centre_px) / tissue.radius_px
            voxels = np.rint(self.reference.voxels(pose, places)).astype(np.int64)
            x, y, z = np.clip(voxels, 0, np.array(labels.shape[::-1]) - 1).reshape(-1, 3).T
            sums += np.bincount(labels[z, y, x], tissue.signal.ravel(), len(sums))
            counts += np.bincount(labels[z, y, x], minlength=len(sums))
        typical = sums[1:].sum() / max(counts[1:].sum(), 1) + 1e-9
        means = (sums / typical + _STAIN_PRIOR_PX) / (counts + _STAIN_PRIOR_PX)
        means[0] = 0
        stain: Image = means.astype(np.float32)[labels]
        return stain

    def _matches(self, channels: Channels) -> list[Match]:
        """Images of one pixel size hold each other's scale; others follow the brain's outline."""
        radii = np.sqrt(np.abs(np.linalg.det(self.poses[:, 2:6].reshape(-1, 2, 2))))
        pixels = np.array([subject.radius_px for subject in self.subjects])
        scales = np.log(radii / pixels)
        scatter = 1.5 * float(np.median(np.abs(scales - np.median(scales))))
        if scatter < 0.05 and len(scales) > 3:
            expected, spread = pixels * np.exp(np.median(scales)), 0.03 + scatter
        else:
            expected, spread = np.linalg.norm(self._centred(self.poses)[:, 2:4], axis=1), 0.15
        return [
            Match(channels, subject.fine, Prior(self.start.posture, radius, spread))
            for subject, radius in zip(self.subjects, expected, strict=True)
        ]

    def _centred(self, poses: Floats) -> Floats:
        return centred_poses(self.reference, self.start.posture, poses[:, 6], poses[0, 7:])

    def _borrow(self, matches: Sequence[Match]) -> None:
        """A faint or torn section has a misleading outline, but may lie as its neighbours do."""
        placed = zip(self.poses, self.subjects, strict=True)
        frames = [self.reference.anchoring(pose, subject.tissue) for pose, subject in placed]

        def best_start(index: int) -> Floats:
            own, tissue = self.poses[index : index + 1], self.subjects[index].tissue
            near = frames[max(0, index - 2) : index + 3]
            starts = np.vstack(
                [self._centred(own), *(self.reference.pose(one, tissue) for one in near)]
            )
            starts[:, 6:] = own[:, 6:]
            fits = fit(matches[index], starts, steps=8)
            return np.asarray(fits.poses[fits.merits.argmax()])

        self.poses = np.array(list(in_threads(best_start, range(len(matches)))))

    def _tilted(self, poses: Floats, changes: Floats) -> Floats:
        """Turn about the middle of the tissue."""
        turned = poses + np.pad(changes, ((0, 0), (7, 0)))
        turned[:, 6] -= ((turned[:, :2] - self.reference.middle) * changes).sum(axis=1)
        return turned

    def _retilt(self, matches: Sequence[Match], step: float) -> None:
        """Go to the best of the tilt's neighbours, for some sections that speak for all."""

        def merits(index: int) -> Floats:
            starts = self._tilted(self.poses[index], STENCIL * step)
            return fit(matches[index], starts, steps=6, free=WITH_DEPTH).merits

        for _ in range(2):
            best = np.sum(
                list(in_threads(merits, evenly(range(len(matches)), 16))), axis=0
            ).argmax()
            if best == 0:
                return
            self.poses = self._tilted(self.poses, STENCIL[best : best + 1] * step)

    def _deepen(self, matches: Sequence[Match], offsets: Floats, restart: bool) -> None:
        """Fit each section at depths around its own, and take the best path through them all."""

        def around(index: int) -> Fits:
            starts = np.tile(self.poses[index], (len(offsets), 1))
            starts[:, 6] += offsets
            if restart:
                starts = np.vstack([starts, self._centred(starts)])
            return fit(matches[index], starts, steps=5)

        fits = list(in_threads(around, range(len(matches))))
        path = self.known.path(
            [
                Candidates(subject.number, one.poses[:, 6], one.merits)
                for subject, one in zip(self.subjects, fits, strict=True)
            ]
        )
        chosen = list(zip(fits, path.choices, strict=True))
        self.poses = np.array([one.poses[n] for one, n in chosen])
        self.scores = np.array([one.scores[n] for one, n in chosen])
