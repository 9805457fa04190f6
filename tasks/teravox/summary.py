"""What a finished stage tells the user: numbers, viewer layers and parts of the report.

All of it but `result` is published, so it must name no person, key or local path.
"""

from collections.abc import Iterable
from typing import Any, Literal

from teravox.checks import Check
from teravox.frozen import Frozen


class View(Frozen):
    """One Neuroglancer link. It opens on the middle of the extent unless a position is given."""

    name: str
    voxel_size_um: tuple[float, float, float]
    size: tuple[int, int, int]
    """Voxels along x, y and z."""
    position: tuple[float, float, float] | None = None
    state: dict[str, Any] = {}
    """Further keys of Neuroglancer's state."""


class Layer(Frozen):
    """A Neuroglancer layer of the view that it names."""

    view: str
    name: str
    type: Literal["image", "segmentation", "annotation"]
    path: str
    """A precomputed source, relative to `public/`."""
    options: dict[str, Any] = {}
    """Further keys of the layer's state, such as `shader`."""


class Link(Frozen):
    """Any other address, in which `{public}` stands for that of `public/`.

    `{public:escaped}` is the same with each slash written `%2F`.
    """

    name: str
    url: str

    def address(self, public: str) -> str:
        escaped = public.replace("/", "%2F")
        return self.url.replace("{public}", public).replace("{public:escaped}", escaped)


class Table(Frozen):
    columns: tuple[str, ...]
    rows: tuple[tuple[str | int | float, ...], ...]
    caption: str = ""


class Figure(Frozen):
    """A PNG, JPEG or SVG file in the stage's folder, which the report copies."""

    file: str
    caption: str


class Section(Frozen):
    """A part of the report. Strings are paragraphs, and always plain text."""

    title: str
    parts: tuple[str | Table | Figure, ...]

    def summary(
        self, result: dict[str, Any], warnings: Iterable[str] = (), checks: Iterable[Check] = ()
    ) -> "Summary":
        """Make the summary of a stage that adds this one section and nothing to the viewer."""
        return Summary(
            result=result, sections=(self,), warnings=tuple(warnings), checks=tuple(checks)
        )


class Summary(Frozen):
    result: dict[str, Any] = {}
    """Merged, table by table, into `result.json`."""
    views: tuple[View, ...] = ()
    layers: tuple[Layer, ...] = ()
    links: tuple[Link, ...] = ()
    sections: tuple[Section, ...] = ()
    warnings: tuple[str, ...] = ()
    checks: tuple[Check, ...] = ()

    @property
    def figures(self) -> list[Figure]:
        """Those of the sections, and the evidence of the checks."""
        parts = (one for section in self.sections for one in section.parts)
        return [one for one in parts if isinstance(one, Figure)] + [
            Figure(file=check.picture, caption=check.caption)
            for check in self.checks
            if check.picture
        ]


def abbreviated(names: list[str]) -> str:
    """Name the first three for a warning, and count the rest."""
    return ", ".join(names[:3]) + (f" and {len(names) - 3:,} more" if len(names) > 3 else "")
