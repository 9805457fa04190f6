"""The pair of images and masks that a fit needs, and locating the brain in the sample."""

from dataclasses import dataclass

import numpy as np

from teravox.arrays import Float64
from teravox.atlas.planned import UNITS_ACROSS
from teravox.errors import InputError
from teravox.registration import tissue
from teravox.registration.pose import (
    DISTINCT_DEG,
    SCALES,
    BrainPose,
    PoseSearch,
    angle_deg,
    check_scale,
    scale_of,
)
from teravox.volumes.images import Image
from teravox.warping.transforms import Affine

_MAX_SEARCH_VOXELS = 2_000_000


def unit_mm_of(brain: Image) -> float:
    return float(np.cbrt(brain.volume_mm3)) / UNITS_ACROSS


@dataclass(frozen=True, eq=False)
class ImagePair:
    template: Image
    brain: Image
    """The atlas's mask."""
    sample: Image
    tissue: Image
    """The sample's mask. Each of the four has a grid of its own."""
    unit_mm: float


@dataclass(frozen=True, eq=False)
class PoseHints:
    """What the user knows of the sample."""

    mirrored: bool = False
    rotation: Float64 | None = None
    """From the orientations of the atlas and the sample."""
    start: Affine | None = None
    mask: Image | None = None


@dataclass(frozen=True, eq=False)
class PoseResult:
    pose: BrainPose
    runner_up: BrainPose | None
    """The best pose that is distinct from it."""

    @property
    def lead(self) -> float | None:
        """The pose's score divided by the runner-up's."""
        return self.pose.score / max(self.runner_up.score, 1e-6) if self.runner_up else None

    def doubts(self) -> list[str]:
        found = []
        if self.pose.overlap < 0.85:
            found.append(f"the outlines overlap by only {self.pose.overlap:.2f} (Dice)")
        if self.runner_up and self.runner_up.score * 1.25 > self.pose.score:
            angle = float(angle_deg(self.runner_up.rotation, self.pose.rotation))
            how = "better" if self.runner_up.score > self.pose.score else "nearly as well"
            found.append(f"a pose turned by {angle:.0f}° fits {how}")
        return found


def locate(template: Image, brain: Image, sample: Image, hints: PoseHints) -> PoseResult:
    """Find the brain in the sample, and its pose."""
    voxel_mm = 2 * unit_mm_of(brain)
    small = _for_search(sample, 0.85 * voxel_mm)
    solid = brain.resampled(voxel_mm)
    search = PoseSearch(template.resampled(voxel_mm), solid.with_data(solid.data > 0.5), small)
    outlines = _plausible(_outlines(small, hints.mask), search)
    if hints.start is not None:
        check_scale(scale_of(hints.start), "The given alignment")
        return PoseResult(search.near(hints.start, outlines), None)
    poses = search.poses(outlines, hints.mirrored, hints.rotation)
    # Three letters leave up to 63° open, and people give them for what is within about 45°.
    allowed = [
        p for p in poses if hints.rotation is None or angle_deg(p.rotation, hints.rotation) < 65
    ]
    pose = (allowed or poses)[0]
    others = [p for p in poses if angle_deg(p.rotation, pose.rotation) > DISTINCT_DEG]
    if hints.rotation is not None:
        # The user has settled a tie, so only a clearly better pose casts doubt.
        others = [p for p in others if p.score > 1.25 * pose.score]
    return PoseResult(pose, others[0] if others else None)


def _for_search(sample: Image, voxel_mm: float) -> Image:
    extent = np.ptp(sample.corners_mm, axis=0)
    return sample.resampled(max(voxel_mm, float(np.cbrt(extent.prod() / _MAX_SEARCH_VOXELS))))


def _outlines(sample: Image, mask: Image | None) -> list[tissue.Outline]:
    if mask is not None:
        given = mask.blurred_for(float(sample.voxel_mm[0])).onto(sample).data > 0.5
        if np.count_nonzero(given) < 100:
            raise InputError(
                "registration.mask is all but empty. Give a mask that covers the whole brain, or "
                "leave it out to have the brain found."
            )
        return [tissue.Outline(sample.with_data(given), sample)]
    if found := tissue.outlines(sample):
        return found
    raise InputError(
        "No brain stands out from its surroundings in the sample, so its automatic mask is empty. "
        "Check the volume and its voxel size, or give registration.mask."
    )


def _plausible(outlines: list[tissue.Outline], search: PoseSearch) -> list[tissue.Outline]:
    scales = np.array([search.scale_for(outline) for outline in outlines])
    check_scale(float(scales[np.abs(np.log(scales / 0.9)).argmin()]), "The body in the sample")
    return [o for o, scale in zip(outlines, scales, strict=True) if SCALES[0] <= scale <= SCALES[1]]


def tissue_mask(sample: Image, pose: BrainPose, unit_mm: float, mask: Image | None = None) -> Image:
    """Refine the pose's outline in voxels of about one unit, cropped to it with a margin."""
    voxel_mm = unit_mm * pose.scale
    near = sample.cropped(pose.outline.mask.bounds_mm(10 * voxel_mm))
    fine = near.resampled(max(voxel_mm, float(near.voxel_mm.min())))
    return fine.with_data(mask.onto(fine).data > 0.5) if mask else pose.outline.sharpened(fine)
