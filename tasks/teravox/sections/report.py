"""What the report and `result.json` say about a series."""

from collections import Counter
from typing import Any

import numpy as np

from teravox.figures import plot_svg
from teravox.sections import checks
from teravox.sections.checks import LOW_CONFIDENCE
from teravox.sections.geometry import CUTTING_AXIS, normal, tilts_deg, to_atlas, vectors
from teravox.sections.records import FOLDER, Cutting
from teravox.sections.series import Anchoring, SectionSeries
from teravox.sections.settings import Plane
from teravox.sections.targets import TargetAtlas
from teravox.summary import Figure, Link, Section, Summary, Table

_AXIS_NAMES = {"sagittal": "left to right", "coronal": "back to front", "horizontal": "upwards"}


def depth_mm(anchoring: Anchoring, target: TargetAtlas, plane: Plane) -> float:
    """Find where the plane crosses the cutting axis through the middle of the atlas."""
    axis, direction = CUTTING_AXIS[plane], normal(anchoring)
    centre = to_atlas(anchoring, (0.5, 0.5))
    off_axis = np.delete((centre - np.divide(target.size, 2)) * direction, axis).sum()
    shift = off_axis / direction[axis] if abs(direction[axis]) > 0.3 else 0
    return float((centre[axis] + shift) * target.voxel_size_um[axis] / 1000)


def anchoring_summary(
    series: SectionSeries, target: TargetAtlas, cutting: Cutting
) -> tuple[Summary, dict[str, bytes]]:
    """Summarise the anchoring, and draw the figures that the summary names."""
    plane = cutting.plane
    anchorings = [section.anchoring for section in series.sections if section.anchoring]
    numbers = [section.number for section in series.sections]
    depths = [depth_mm(anchoring, target, plane) for anchoring in anchorings]
    tilts = np.median(
        [tilts_deg(vectors(one) * target.voxel_size_um, plane) for one in anchorings], axis=0
    ).round(1)
    states = Counter(section.status for section in series.sections)
    result: dict[str, Any] = {"count": len(numbers), "plane": plane, "target": target.name}
    result |= {state: states[state] for state in ("verified", "automatic", "propagated")}
    result |= {"tilt_deg": tilts.tolist(), "flip": cutting.flip, "hemisphere": cutting.hemisphere}
    confidences = {one.stem: c for one in series.sections if (c := one.confidence) is not None}
    rows = tuple(
        (one.number, one.stem, one.status, round(depth, 2), confidences.get(one.stem, ""))
        for one, depth in zip(series.sections, depths, strict=True)
    )
    parts: list[str | Table | Figure] = [
        f"{len(numbers)} {plane} sections in {target.name}: {states['verified']} anchored by the "
        f"user, {states['automatic']} automatically and {states['propagated']} by propagation. "
        f"They are tilted by {tilts[0]:g}° across the image and {tilts[1]:g}° down it."
    ]
    figures = {}
    if len(numbers) > 1:
        spacing_mm = abs(float(np.median(np.diff(depths) / np.diff(numbers))))
        result["spacing_um"] = round(1000 * spacing_mm, 2)
        axis = f"Position, {_AXIS_NAMES[plane]} (mm)"
        figures["positions.svg"] = plot_svg({"sections": (numbers, depths)}, "Section number", axis)
        parts.append(Figure(file="positions.svg", caption="An evenly cut series gives a line."))
    columns = ("Number", "Image", "Anchoring", "Position (mm)", "Confidence")
    parts.append(Table(columns=columns, rows=rows))
    length_mm = float(target.extent_um[CUTTING_AXIS[plane]]) / 1000
    found = [checks.anchors(series), checks.order(series, depths, length_mm)]
    if figures:
        found = [
            one.showing("positions.svg", "Each section's position") if one.failed else one
            for one in found
        ]
    if (fit := checks.confidence(confidences)).failed:
        curve = (
            [one.number for one in series.sections if one.stem in confidences],
            [*confidences.values()],
        )
        figures["confidence.svg"] = plot_svg({"sections": curve}, "Section number", "Confidence")
        fit = fit.showing("confidence.svg", "The confidence of each automatic anchoring")
    summary = Summary(
        checks=(*found, fit),
        result={"sections": result | {"confidence": confidences}},
        links=(Link(name="series", url=f"{{public}}/{FOLDER}/series.json"),),
        sections=(Section(title="Serial sections", parts=tuple(parts)),),
        warnings=_warnings(series, [name for name, c in confidences.items() if c < LOW_CONFIDENCE]),
    )
    return summary, figures


def _warnings(series: SectionSeries, doubtful: list[str]) -> tuple[str, ...]:
    if doubtful:
        listed = ", ".join(doubtful[:8]) + (", …" if len(doubtful) > 8 else "")
        return (f"Check the automatic anchoring of {len(doubtful)} doubtful sections: {listed}.",)
    if checks.anchors(series).failed:
        return (
            "Fewer than two sections are anchored, so the others are merely spread through the "
            "atlas. Anchor two, or give sections.images and atlas.template.",
        )
    return ()
