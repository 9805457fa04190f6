"""Exhaustive coarse search: every depth, for each orientation of the images and some tilts."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np

from teravox.arrays import Float64, spread
from teravox.parallel import in_threads
from teravox.sections.automatic.fitting import Fits, Objective, Prior, fit
from teravox.sections.automatic.ordering import Candidates, DepthPath, best_path
from teravox.sections.automatic.reference import ReferenceVolume
from teravox.sections.automatic.similarity import Patches
from teravox.sections.automatic.tissue import Tissue

TILT_STENCIL = np.array(sorted(product((0.0, -1.0, 1.0), repeat=2), key=np.linalg.norm))
"""A tilt and its eight neighbours."""

_TILT_STEP = np.tan(np.radians(8))
_DEPTH_STEP = 2.5
_UNUSUAL_ORIENTATION = 1.0
"""The fitness per section by which another orientation has to beat the usual one."""


@dataclass(frozen=True)
class SegmentedSection:
    """A section with tissue on it."""

    number: int
    tissue: Tissue
    radius_px: float
    """In pixels of the original image."""

    @cached_property
    def coarse(self) -> Patches:
        return self.tissue.patches(pixels_per_radius=14, patch_px=12)

    @cached_property
    def fine(self) -> Patches:
        return self.tissue.patches(pixels_per_radius=32, patch_px=14)


@dataclass(frozen=True)
class Constraints:
    """What the user has said about the series, in voxels of the reference."""

    orientations: Sequence[Float64]
    """The possible ones, the usual first."""
    planes: dict[int, Float64]
    """Depth and slopes of the sections that the user anchored, by number."""
    spacings: Float64
    """The possible ones, in voxels per number."""

    def path(self, candidates: Sequence[Candidates]) -> DepthPath:
        """Find the best path through the user's anchors, with choices for `candidates` alone."""
        pinned = [Candidates(n, plane[:1], np.zeros(1)) for n, plane in self.planes.items()]
        series = sorted([*candidates, *pinned], key=lambda one: one.number)
        path = best_path(series, self.spacings)
        chosen = zip(path.choices, series, strict=True)
        return replace(path, choices=[c for c, one in chosen if one.number not in self.planes])


@dataclass(frozen=True)
class CoarseAlignment:
    orientation: Float64
    poses: Float64
    fitness: float
    profiles: Sequence[Candidates]
    """How well each section fits at every depth."""


def centred_poses(
    reference: ReferenceVolume, orientation: Float64, depths: Float64, tilt: Float64
) -> Float64:
    """Make the poses that match the tissue's centre and radius to the brain's at these depths."""
    planes = np.flatnonzero(reference.outlines[:, 2] > 2)
    outlines = np.array([np.interp(depths, planes, one) for one in reference.outlines[planes].T]).T
    edges = outlines[:, 2:] * orientation.ravel()
    return np.column_stack([outlines[:, :2], edges, depths, np.tile(tilt, (len(depths), 1))])


def coarse_search(
    reference: ReferenceVolume, sections: Sequence[SegmentedSection], constraints: Constraints
) -> CoarseAlignment:
    channels = reference.channels(blur=1.5)
    planes = np.flatnonzero(reference.outlines[:, 2] > 2)
    depths = np.arange(planes[0], planes[-1] + 1, _DEPTH_STEP)

    def align(
        some: Sequence[SegmentedSection], orientation: Float64, tilt: Float64
    ) -> CoarseAlignment:
        starts = centred_poses(reference, orientation, depths, tilt)
        prior = Prior(orientation, np.linalg.norm(starts[:, 2:4], axis=1), log_radius_sigma=0.2)

        def at_every_depth(section: SegmentedSection) -> Fits:
            return fit(Objective(channels, section.coarse, prior), starts, steps=6)

        fits = list(in_threads(at_every_depth, some))
        profiles = [
            Candidates(s.number, depths, f.fitness) for s, f in zip(some, fits, strict=True)
        ]
        path = constraints.path(profiles)
        poses = np.array([one.poses[n] for one, n in zip(fits, path.choices, strict=True)])
        return CoarseAlignment(orientation, poses, path.fitness, profiles)

    anchors = [*constraints.planes.values()]
    tilt = np.median(anchors, axis=0)[1:] if anchors else np.zeros(2)
    orientation = constraints.orientations[0]
    if len(constraints.orientations) > 1:
        few = [sections[n] for n in spread(len(sections), 5)]
        fitness = np.array([align(few, one, tilt).fitness for one in constraints.orientations])
        fitness[0] += _UNUSUAL_ORIENTATION * len(few)
        orientation = constraints.orientations[int(fitness.argmax())]
    if not anchors:
        few = [sections[n] for n in spread(len(sections), 8)]
        tilt = max(TILT_STENCIL * _TILT_STEP, key=lambda one: align(few, orientation, one).fitness)
    return align(sections, orientation, tilt)
