"""Whether the views suffice for a reconstruction, and turn the way that the job says."""

import math

import numpy as np

from teravox import figures, storage
from teravox.arrays import Float32
from teravox.checks import Check
from teravox.tomography.reconstruction.cone import opposite_misfits
from teravox.tomography.reconstruction.filtering import covered_rad
from teravox.tomography.stages.reconstruct.slicing import Slicer

_WIDEST_WEDGE_DEG = 5.0
_WIDEST_GAP_STEPS = 3
_SENSE, _RAYS = "rotation sense", "opposite rays"
_MOST_RAYS_PERCENT = 20.0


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


def ray_checks(folder: str, sense: Check, slicer: Slicer) -> list[Check]:
    """Compare the opposite rays of a cone, and show them with the `sense` too if that failed."""
    if not slicer.orbit:
        return [sense]
    sinogram = slicer.level_sinogram(slicer.orbit)
    misfits = opposite_misfits(slicer.orbit, sinogram)
    checks = [sense, _rays_check(misfits[0], sinogram)]
    if any(check.failed for check in checks):
        shown = np.hstack([*misfits[:: -1 if sense.failed else 1]])
        storage.write(
            f"{folder}/rays.png", figures.png(figures.enlarged(figures.grey(shown)), 1200)
        )
    caption = (
        "The middle sinogram less its opposite rays, which should leave only noise: with the job's "
        "sense of rotation on the left, and the other on the right."
    )
    return [check.showing("rays.png", caption) if check.failed else check for check in checks]


def _rays_check(misfit: Float32, sinogram: Float32) -> Check:
    steps = np.diff(misfit, axis=0)
    if np.isfinite(steps).sum() < misfit.shape[1]:
        return Check.not_applicable(_RAYS, "Too few rays have an opposite.")
    # Noise differs from view to view, and the error of a wrong geometry hardly does.
    apart = max(float(np.nanmean(misfit**2) - np.nanmean(steps**2)), 0) ** 0.5
    percent = 100 * apart / max(float(sinogram.std()), 1e-30)
    return Check.at_most(
        _RAYS,
        percent,
        _MOST_RAYS_PERCENT,
        "%",
        f"Beyond their noise, opposite rays differ by {percent:.2g}% of the sinogram's deviation.",
        "The axis is misplaced, the angles are wrong, or the specimen moved. Compare centres with "
        "`teravox preview` and set scan.centre_px, or check scan.angle_range_deg.",
    )
