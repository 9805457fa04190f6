"""What the report and `result.json` say about a series."""

from collections import Counter
from typing import Any

import numpy as np

from teravox.figures import plot_svg
from teravox.sections.geometry import CUTTING_AXIS, normal, tilts_deg, to_atlas, vectors
from teravox.sections.records import FOLDER, Cutting
from teravox.sections.series import Anchoring, Section, Series
from teravox.sections.settings import Plane
from teravox.sections.targets import Target
from teravox.summary import Figure, Link, Summary, Table
from teravox.summary import Section as ReportSection

DOUBTFUL = 0.2
"""A confidence under this asks for a look."""

_AXIS_NAMES = {"sagittal": "left to right", "coronal": "back to front", "horizontal": "upwards"}


def depth_mm(anchoring: Anchoring, target: Target, plane: Plane) -> float:
    """Where the plane crosses the cutting axis through the middle of the atlas."""
    axis, facing = CUTTING_AXIS[plane], normal(anchoring)
    centre = to_atlas(anchoring, (0.5, 0.5))
    beside = np.delete((centre - np.divide(target.size, 2)) * facing, axis).sum()
    shift = beside / facing[axis] if abs(facing[axis]) > 0.3 else 0
    return float((centre[axis] + shift) * target.voxel_size_um[axis] / 1000)


def _confidence(section: Section) -> float | None:
    return section.guess.confidence if section.guess and not section.anchor else None


def anchoring_summary(
    series: Series, target: Target, cutting: Cutting
) -> tuple[Summary, dict[str, bytes]]:
    """The summary, and the figures that it names."""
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
    confidences = {one.stem: c for one in series.sections if (c := _confidence(one)) is not None}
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
        result["spacing_um"] = round(
            1000 * abs(float(np.median(np.diff(depths) / np.diff(numbers)))), 2
        )
        axis = f"Position, {_AXIS_NAMES[plane]} (mm)"
        figures["positions.svg"] = plot_svg({"sections": (numbers, depths)}, "Section number", axis)
        parts.append(Figure(file="positions.svg", caption="An evenly cut series gives a line."))
    parts.append(
        Table(columns=("Number", "Image", "Anchoring", "Position (mm)", "Confidence"), rows=rows)
    )
    summary = Summary(
        result={"sections": result | {"confidence": confidences}},
        links=(Link(name="series", url=f"{{public}}/{FOLDER}/series.json"),),
        sections=(ReportSection(title="Serial sections", parts=tuple(parts)),),
        warnings=_warnings(series, [name for name, c in confidences.items() if c < DOUBTFUL]),
    )
    return summary, figures


def _warnings(series: Series, doubtful: list[str]) -> tuple[str, ...]:
    if doubtful:
        listed = ", ".join(doubtful[:8]) + (", …" if len(doubtful) > 8 else "")
        return (f"Check the automatic anchoring of {len(doubtful)} doubtful sections: {listed}.",)
    if sum(section.status != "propagated" for section in series.sections) < min(
        2, len(series.sections)
    ):
        return (
            "Fewer than two sections are anchored, so the others are merely spread through the "
            "atlas. Anchor two, or give sections.images and atlas.template.",
        )
    return ()
