"""`teravox demo DIR --kind slides`: a simulated series, with terms and labels for the portal."""

from pathlib import Path

from teravox.formats import text
from teravox.slides import phantom

_SECTIONS = 6
_JOB = """\
output = "out"

[slides]
files = ["slides/*.tif"]

[slides.cells]              # granulometry and cell density
diameter_um = [7, 30]
"""


def write_demo(folder: Path) -> None:
    (folder / "slides").mkdir(parents=True, exist_ok=True)
    labels: list[tuple[object, ...]] = [("slide", "term", "x_px", "y_px")]
    for number in range(_SECTIONS):
        name, depth = f"nissl_s{number + 1:03}", number / (_SECTIONS - 1)
        path, dpi = folder / "slides" / f"{name}.tif", 25_400 / phantom.PIXEL_SIZE_UM
        section = phantom.draw_section(depth, seed=number)
        section.save(path, compression="jpeg", quality=92, dpi=(dpi, dpi))
        for structure in phantom.STRUCTURES:
            x_px, y_px = phantom.to_pixels(*structure.label_point, depth)
            labels.append((name, structure.name, round(x_px), round(y_px)))
    terms = [("name", "acronym", "parent", "colour"), *((*group, "") for group in phantom.GROUPS)]
    terms += [(s.name, s.acronym, s.parent, s.colour) for s in phantom.STRUCTURES]
    (folder / "terms.csv").write_text(text.csv_text(terms), encoding="utf-8")
    (folder / "labels.csv").write_text(text.csv_text(labels), encoding="utf-8")
    (folder / "job.toml").write_text(_JOB, encoding="utf-8")
