"""What holds for every converted series: each slide is there, and shows something."""

import io

from PIL import Image

from teravox.checks import Check
from teravox.summary import abbreviated

LEAST_GREYS = 10
"""Of 255. An eye hardly sees a slide whose whole overview spans fewer."""


def grey_span(thumbnail_jpeg: bytes) -> int:
    """Measure the range of the colour channel that varies most."""
    bands = Image.open(io.BytesIO(thumbnail_jpeg)).split()
    return max(max(levels) - min(levels) for levels in (set(band.tobytes()) for band in bands))


def conversion(failed: list[str]) -> Check:
    return Check.at_most(
        "slides converted", len(failed), 0, "slides",
        f"These slides could not be converted, and are left out or keep an earlier version: "
        f"{abbreviated(failed)}." if failed else "Every slide was read to its end.",
        "teravox status gives the cause for each. Copy them again, or leave them out of "
        "slides.files.",
    )  # fmt: skip


def contrast(spans: dict[str, int]) -> Check:
    """Hold the grey span of each slide, by name, to the limit."""
    if not spans:
        return Check.not_applicable("slide contrast", "No slide was converted.")
    blank, least = [name for name in spans if spans[name] < LEAST_GREYS], min(spans.values())
    return Check.at_least(
        "slide contrast", least, LEAST_GREYS, "grey levels",
        f"These slides look blank: {abbreviated(blank)}." if blank
        else f"The overview of the faintest slide spans {least} of 255 grey levels.",
        "The slide is empty, its tissue is in another channel or plane, or a few bright pixels "
        "set the grey scale of a 16-bit file. Export it in 8 bits, or leave it out of "
        "slides.files.",
    )  # fmt: skip
