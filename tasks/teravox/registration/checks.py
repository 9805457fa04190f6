"""What holds for every right map from an atlas to a brain: its size, strain and overlap."""

from dataclasses import dataclass

import numpy as np

from teravox.arrays import Float64, Mask
from teravox.checks import Check
from teravox.volumes.images import Image, dice
from teravox.warping.transforms import Transform

SIZES = (0.65, 1.3)
"""A brain's length over its atlas's, from dehydrated in paraffin to swollen by clearing."""
OF_SHAPE = ("brain size", "brain proportions", "strain")
_MOST_ELONGATION = 1.5
_STRAIN_FACTOR, _MOST_STRAINED = 2, 0.1
_LEAST_DICE = 0.88
_LEAST_OVERLAP = 0.25
HINTS = "check the orientation, or give registration.start, registration.mask or landmarks"


@dataclass(frozen=True, eq=False)
class RegisteredSample:
    transform: Transform
    ratios: Image
    brain: Image
    """On the grid of `ratios`; all of it where there is no atlas."""
    sample: Image
    tissue: Image | None

    def sample_at(self, points_mm: Float64) -> tuple[Float64, Mask]:
        """Return the sample's values at points in its own space, and where it has tissue."""
        present = self.tissue.nearest(points_mm) if self.tissue else self.sample.contains(points_mm)
        return self.sample.at(points_mm).astype(float), present


def shape_checks(view: RegisteredSample) -> list[Check]:
    """Hold the transform's size, proportions and strain within the brain to what tissue does."""
    points = view.brain.points_mm(max_points=20_000)
    ratios = view.ratios.at(points)
    linear = np.linalg.lstsq(np.c_[points, np.ones(len(points))], view.transform(points))[0][:3]
    longest, _, shortest = np.linalg.svd(linear, compute_uv=False)
    size = float(np.cbrt(ratios.mean()))
    bound, limit = (Check.at_least, SIZES[0]) if size < 1 else (Check.at_most, SIZES[1])
    relative = ratios / np.median(ratios)
    strained = np.mean((relative > _STRAIN_FACTOR) | (relative < 1 / _STRAIN_FACTOR))
    return [
        bound(
            "brain size", size, limit, "×",
            f"The brain is {size:.2f} times as long as the atlas's. Fixing, drying and clearing "
            f"explain {SIZES[0]:g} to {SIZES[1]:g}.",
            "Suspect the voxel size (volume.voxel_size_um, scan.pixel_size_um or "
            "atlas.voxel_size_um), or an atlas of another species or age.",
        ),
        Check.at_most(
            "brain proportions", longest / shortest, _MOST_ELONGATION, "×",
            f"The atlas is stretched {longest:.2f} times one way and {shortest:.2f} times another.",
            "Check that volume.voxel_size_um is in the order x, y, z. If it is, the pose may be "
            f"wrong: {HINTS}.",
        ),
        Check.at_most(
            "strain", 100 * float(strained), 100 * _MOST_STRAINED, "%",
            f"In {strained:.1%} of the brain, the volume ratio is over {_STRAIN_FACTOR} times or "
            f"under 1/{_STRAIN_FACTOR} of its median.",
            "The fit has forced unlike parts together, as when some of the brain is missing. Give "
            "registration.mask or landmarks, or raise registration.bending_weight.",
        ),
    ]  # fmt: skip


def outline_fit(view: RegisteredSample) -> Check:
    """Compare the sample's tissue with the atlas's brain, where the volume reaches."""
    if view.tissue is None:
        return Check.not_applicable(
            "outline fit", "The transform was given, so no tissue was found."
        )
    points = view.ratios.points_mm(np.ones_like(view.brain.data), max_points=200_000)
    mapped = view.transform(points)
    seen = view.sample.contains(mapped)
    overlap = dice(view.brain.nearest(points[seen]), view.tissue.nearest(mapped[seen]))
    return Check.at_least(
        "outline fit", overlap, _LEAST_DICE, "Dice",
        f"After the fit, the tissue and the atlas's brain overlap by {overlap:.2f} (Dice).",
        f"Look at the outlines. If they miss the tissue, {HINTS}.",
    )  # fmt: skip


def overlap(view: RegisteredSample) -> Check:
    """Measure what the volume and the fixed grid share. Either may be a small part of the other."""
    inside = view.ratios.filled(lambda at: view.sample.contains(view.transform(at))).data
    reached_mm3 = abs(view.ratios.data[inside]).sum() * view.ratios.voxel_mm.prod()
    of_volume = min(1, reached_mm3 / np.ptp(view.sample.corners_mm, axis=0).prod())
    return Check.at_least(
        "warped overlap", 100 * max(inside.mean(), of_volume), 100 * _LEAST_OVERLAP, "%",
        f"The volume fills {inside.mean():.0%} of the fixed grid, which holds "
        f"{of_volume:.0%} of it.",
        "The transform all but misses the volume. Check transform.unit_um, the volume's voxel size "
        "and origin, and that the transform was made for this volume.",
    )  # fmt: skip
