"""The numbers, sentences and tables in which a registration is reported."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from teravox.arrays import Mask
from teravox.checks import Check
from teravox.registration.landmarks import Landmarks
from teravox.registration.strain import RegionMeasure
from teravox.summary import Table
from teravox.volumes import VoxelGrid
from teravox.volumes.images import Image
from teravox.warping.transforms import Transform

ValueRange = tuple[float, float] | None
Cell = str | int | float

_MAJOR_REGIONS = 24


@dataclass(frozen=True)
class Finding:
    result: dict[str, Any]
    parts: tuple[str | Table, ...]
    check: Check
    warnings: tuple[str, ...] = ()


def summarise_strain(ratios: Image, brain: Mask, whole_grid: bool) -> Finding:
    inside = ratios.data[brain] if brain.any() else ratios.data.ravel()
    mean, (low, high) = inside.mean(dtype=float) - 1, np.quantile(inside, (0.01, 0.99)) - 1
    folded = float(np.mean(inside <= 0))
    subject = "the fixed grid" if whole_grid else "the brain"
    result = {
        "strain": {"path": "public/strain", "mean": round(float(mean), 6)},
        "folded_share": folded,
        "least_volume_ratio": round(float(inside.min()), 4),
    }
    sentence = (
        f"Volumetric strain is the sample's volume over the atlas's, less one. Over {subject} it "
        f"is {mean:+.1%}, and lies between {low:+.0%} and {high:+.0%} in all but 2% of it."
    )
    advice = "Register with a higher bending weight or a wider grid."
    if not folded:
        check = Check.at_most("folds", 0, 0, "%", f"The transform has no folds in {subject}.", "")
        return Finding(result, (f"{sentence} The transform has no folds there.",), check)
    worst = ratios.points_mm(ratios.data == inside.min())[0]
    finding = (
        f"The transform folds over itself in {100 * folded:.2g}% of {subject}, worst at "
        f"({', '.join(f'{value:.2f}' for value in worst)}) mm. Tissue appears twice there, and "
        "points have no single inverse."
    )
    keys = "The keys are registration.bending_weight and registration.grid_spacing_um."
    check = Check.at_most("folds", 100 * folded, 0, "%", finding, f"{advice} {keys}")
    return Finding(result, (sentence,), check, (f"{finding} {advice}",))


def summarise_landmarks(landmarks: Landmarks, transform: Transform, fixed: VoxelGrid) -> Finding:
    errors = landmarks.errors_mm(transform)
    table = Table(
        columns=("Landmark", "Error (mm)"),
        rows=tuple(zip(landmarks.names, errors.round(4).tolist(), strict=True)),
        caption=f"Landmark errors in the sample, {errors.mean():.3g} mm on average. The fit has "
        "seen these points, so others will be further off",
    )
    limit_mm = max(4 * np.median(errors), 0.03 * max(fixed.extent_um) / 1000)
    far_off = [
        name for name, error in zip(landmarks.names, errors, strict=True) if error > limit_mm
    ]
    warning = f"These landmarks disagree with the rest, and may be misplaced: {', '.join(far_off)}."
    result = {"count": len(errors), "mean_error_mm": round(float(errors.mean()), 5)}
    finding = warning if far_off else "No landmark is much further off than the rest."
    advice = "Correct or remove those in registration.landmarks."
    check = Check.at_most("landmarks", errors.max(), limit_mm, "mm", finding, advice)
    return Finding({"landmarks": result}, (table,), check, (warning,) if far_off else ())


def _mean(measure: RegionMeasure, value_range: ValueRange, digits: int) -> Cell:
    if measure.mean is None:
        return ""
    low, high = value_range or (0, 65535)
    return _rounded(low + measure.mean * (high - low) / 65535, digits)


def _rounded(value: float, digits: int) -> float:
    return float(f"{value:.{digits}g}")


def region_rows(measures: list[RegionMeasure], value_range: ValueRange) -> list[tuple[Cell, ...]]:
    """Make the rows of `regions.csv`."""
    mean = "mean_attenuation_per_mm" if value_range else "mean_value"
    header = ("id", "acronym", "name", "parent_id", "atlas_volume_mm3", "volume_mm3", "strain")
    return [(*header, mean, "covered_share")] + [
        (
            *(m.region.id, m.region.acronym, m.region.name, m.region.parent or ""),
            *(_rounded(m.atlas_mm3, 7), _rounded(m.sample_mm3, 7), round(m.strain, 6)),
            *(_mean(m, value_range, 6), round(m.covered, 3)),
        )
        for m in measures
    ]


def major_regions(measures: list[RegionMeasure], value_range: ValueRange) -> Table:
    # A region that is all but one of its children says nothing new.
    sizes = {m.region.id: m.atlas_mm3 for m in measures}
    redundant = {
        m.region.id for m in measures if m.atlas_mm3 > 0.9 * sizes.get(m.region.parent or 0, np.inf)
    }
    largest = sorted(sizes.keys() - redundant, key=lambda id: (-sizes[id], id))[:_MAJOR_REGIONS]
    mean = "Attenuation (1/mm)" if value_range else "Mean value"
    return Table(
        columns=("Region", "Atlas (mm³)", "Sample (mm³)", "Strain (%)", mean, "Covered (%)"),
        rows=tuple(
            (
                *(m.region.name, _rounded(m.atlas_mm3, 3), _rounded(m.sample_mm3, 3)),
                *(round(100 * m.strain, 1), _mean(m, value_range, 4), round(100 * m.covered)),
            )
            for m in measures
            if m.region.id in largest
        ),
        caption="The largest regions, each with all that it contains. regions.csv lists them all. "
        "Where the sample covers little of a region, its volume is only extrapolated",
    )
