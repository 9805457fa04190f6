"""Whether the views suffice for a reconstruction, and turn the way that the job says."""

import math

import numpy as np

from teravox import figures, storage
from teravox.checks import Check
from teravox.tomography.reconstruction.cone import opposite_misfits
from teravox.tomography.reconstruction.filtering import covered_rad
from teravox.tomography.stages.reconstruct.slicing import Slicer

_WIDEST_WEDGE_DEG = 5.0
_WIDEST_GAP_STEPS = 3
_SENSE = "rotation sense"


def coverage_checks(slicer: Slicer) -> list[Check]:
    """Check the angles. The finding of a check that fails is a warning too."""
    angles_rad, needed_rad = np.array(slicer.projections.angles_rad), math.pi
    if orbit := slicer.orbit:
        needed_rad += 2 * math.atan(orbit.columns / 2 / abs(orbit.source_px))
    arc_rad = covered_rad(angles_rad) * len(angles_rad) / max(len(angles_rad) - 1, 1)
    gaps_rad = np.diff(angles_rad)
    hole_rad = gaps_rad.max() - _WIDEST_GAP_STEPS * np.percentile(gaps_rad, 75)
    if hole_rad > 0 and arc_rad < 1.5 * math.pi:  # In a full turn, opposite rays fill a hole.
        arc_rad = min(arc_rad, needed_rad) - (gaps_rad.max() - np.median(gaps_rad))
    missing_deg = max(math.degrees(needed_rad - arc_rad), 0)
    coverage = Check.at_most(
        "angular coverage",
        missing_deg,
        _WIDEST_WEDGE_DEG,
        "°",
        f"The views cover {math.degrees(arc_rad):.0f}° of the {math.degrees(needed_rad):.0f}° that "
        f"a reconstruction needs{', so expect streaks' * (missing_deg > _WIDEST_WEDGE_DEG)}.",
        "Frames are missing or blocked, or the angles are wrong. Check scan.files, "
        "scan.angle_range_deg, scan.angle_unit and scan.exclude_frames.",
    )
    if not orbit:
        reason = "A parallel beam cannot show it. The wrong one mirrors the volume."
        return [coverage, Check.not_applicable(_SENSE, reason)]
    if orbit.source_px > 0:
        finding = "Opposite rays of the cone do not speak against the job's sense of rotation."
        return [coverage, Check(name=_SENSE, status="passed", finding=finding)]
    finding = (
        "Opposite rays of the cone agree better if the stage turned the other way. "
        "The volume is sharp, but a mirror image: change scan.rotation_sense."
    )
    advice = 'Set scan.rotation_sense to the other of "normal" and "reversed".'
    return [coverage, Check(name=_SENSE, status="failed", finding=finding, advice=advice)]


def with_angles_shown(folder: str, coverage: Check, slicer: Slicer) -> Check:
    if not coverage.failed:
        return coverage
    degrees = np.degrees(slicer.projections.angles_rad)
    plot = figures.plot_svg({"views": (np.arange(len(degrees)), degrees)}, "view", "angle (°)")
    storage.write(f"{folder}/angles.svg", plot)
    return coverage.showing("angles.svg", "The angle of each view that is used.")


def with_rays_shown(folder: str, sense: Check, slicer: Slicer) -> Check:
    if not (sense.failed and slicer.orbit):
        return sense
    found, stated = opposite_misfits(slicer.orbit, slicer.level_sinogram(slicer.orbit))
    pixels = figures.enlarged(figures.grey(np.hstack([stated, found])))
    storage.write(f"{folder}/sense.png", figures.png(pixels, 1200))
    caption = (
        "The middle sinogram less its opposite rays, which should leave only noise: with the job's "
        "sense of rotation on the left, and the other on the right."
    )
    return sense.showing("sense.png", caption)
