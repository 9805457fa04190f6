"""What holds for every well anchored series: it has anchors that fit, in the order of cutting."""

import numpy as np

from teravox.checks import Check
from teravox.sections.series import SectionSeries
from teravox.summary import abbreviated

LOW_CONFIDENCE = 0.2
"""An automatic anchoring below this is doubtful."""
_MOST_BACKWARDS = 0.04
"""Of the atlas's length: half a millimetre in a mouse, about twice the error of an anchoring."""


def anchors(series: SectionSeries) -> Check:
    count = sum(section.status != "propagated" for section in series.sections)
    return Check.at_least(
        "anchored sections", count, min(2, len(series.sections)), "sections",
        f"{count} of {len(series.sections)} sections are anchored by the user or by their image.",
        "The others are merely spread through the atlas. Anchor two, or give sections.images and "
        "atlas.template.",
    )  # fmt: skip


def confidence(confidences: dict[str, float]) -> Check:
    """Hold the confidence of each automatic anchoring, by its image's name, to the limit."""
    if not confidences:
        return Check.not_applicable(
            "anchoring confidence", "No section was anchored automatically."
        )
    low = [name for name in confidences if confidences[name] < LOW_CONFIDENCE]
    return Check.at_least(
        "anchoring confidence", min(confidences.values()), LOW_CONFIDENCE, "",
        f"The atlas explains these sections poorly: {abbreviated(low)}." if low
        else "The atlas explains every section that was anchored automatically.",
        "Check sections.plane and sections.hemisphere. Then review those sections with teravox "
        "serve, and give the corrected file as sections.series.",
    )  # fmt: skip


def order(series: SectionSeries, depths_mm: list[float], length_mm: float) -> Check:
    """Measure how far a section lies behind an earlier one, against the direction of cutting."""
    if len(series.sections) < 3:
        return Check.not_applicable("section order", "Two sections are in order either way.")
    ways = np.outer([1, -1], depths_mm)
    behind_mm = min(np.maximum.accumulate(ways, axis=1) - ways, key=np.max)
    worst = series.sections[int(behind_mm.argmax())].stem
    return Check.at_most(
        "section order", behind_mm.max(), _MOST_BACKWARDS * length_mm, "mm",
        f"Section {worst} lies {behind_mm.max():.2g} mm behind one with a lower number."
        if behind_mm.any() else "The sections lie in the atlas in the order of their numbers.",
        "One of the two is anchored or numbered wrongly. Correct it in sections.series, or set "
        "sections.numbers.",
    )  # fmt: skip
