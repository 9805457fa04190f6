"""A first, coarse placement that assumes nothing: every depth, for each posture and some tilts."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import TypeVar

import numpy as np

from teravox.parallel import in_threads
from teravox.sections.automatic.fitting import Fits, Match, Prior, fit
from teravox.sections.automatic.ordering import Candidates, Path, best_path
from teravox.sections.automatic.reference import Reference
from teravox.sections.automatic.similarity import Floats, Patches
from teravox.sections.automatic.tissue import Tissue

T = TypeVar("T")

STENCIL = np.array(sorted(product((0.0, -1.0, 1.0), repeat=2), key=np.linalg.norm))
"""A tilt and its eight neighbours."""

_TILT_STEP = np.tan(np.radians(8))
_DEPTH_STEP = 2.5
_UNUSUAL_POSTURE = 1.0
"""The merit per section by which another posture has to beat the usual one."""


@dataclass(frozen=True)
class Subject:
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
class Known:
    """What the user has said about the series, in the reference's terms."""

    postures: Sequence[Floats]
    """The possible ones, the usual first."""
    planes: dict[int, Floats]
    """Depth and slopes of the sections that the user anchored, by number."""
    spacings: Floats
    """The possible ones, in voxels per number."""

    def path(self, candidates: Sequence[Candidates]) -> Path:
        """Through the user's anchors; its choices are those of `candidates` alone."""
        pinned = [Candidates(n, plane[:1], np.zeros(1)) for n, plane in self.planes.items()]
        series = sorted([*candidates, *pinned], key=lambda one: one.number)
        path = best_path(series, self.spacings)
        free = (
            c for c, one in zip(path.choices, series, strict=True) if one.number not in self.planes
        )
        return Path(list(free), path.merit, path.spacing)


@dataclass(frozen=True)
class Placement:
    posture: Floats
    poses: Floats
    merit: float
    profiles: Sequence[Candidates]
    """How well each section fits at every depth."""


def evenly(items: Sequence[T], count: int) -> list[T]:
    """At most `count` of them, from the middles of equal parts."""
    count = min(count, len(items))
    return [items[int((n + 0.5) * len(items) / count)] for n in range(count)]


def centred_poses(reference: Reference, posture: Floats, depths: Floats, tilt: Floats) -> Floats:
    """The poses that lay the tissue over the brain's outline at these depths."""
    planes = np.flatnonzero(reference.outlines[:, 2] > 2)
    outlines = np.array([np.interp(depths, planes, one) for one in reference.outlines[planes].T]).T
    edges = outlines[:, 2:] * posture.ravel()
    return np.column_stack([outlines[:, :2], edges, depths, np.tile(tilt, (len(depths), 1))])


def survey(reference: Reference, subjects: Sequence[Subject], known: Known) -> Placement:
    channels = reference.channels(blur=1.5)
    planes = np.flatnonzero(reference.outlines[:, 2] > 2)
    depths = np.arange(planes[0], planes[-1] + 1, _DEPTH_STEP)

    def place(some: Sequence[Subject], posture: Floats, tilt: Floats) -> Placement:
        starts = centred_poses(reference, posture, depths, tilt)
        prior = Prior(posture, np.linalg.norm(starts[:, 2:4], axis=1), radius_spread=0.2)

        def at_every_depth(subject: Subject) -> Fits:
            return fit(Match(channels, subject.coarse, prior), starts, steps=6)

        fits = list(in_threads(at_every_depth, some))
        profiles = [Candidates(s.number, depths, f.merits) for s, f in zip(some, fits, strict=True)]
        path = known.path(profiles)
        poses = np.array([one.poses[n] for one, n in zip(fits, path.choices, strict=True)])
        return Placement(posture, poses, path.merit, profiles)

    tilt = np.median([*known.planes.values()], axis=0)[1:] if known.planes else np.zeros(2)
    posture = known.postures[0]
    if len(known.postures) > 1:
        few = evenly(subjects, 5)
        merits = np.array([place(few, one, tilt).merit for one in known.postures])
        merits[0] += _UNUSUAL_POSTURE * len(few)
        posture = known.postures[int(merits.argmax())]
    if not known.planes:
        few = evenly(subjects, 8)
        tilt = max(STENCIL * _TILT_STEP, key=lambda one: place(few, posture, one).merit)
    return place(subjects, posture, tilt)
