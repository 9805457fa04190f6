"""A series of sections, in which the user's anchors stay apart from estimates."""

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import AfterValidator, Field, FiniteFloat, PositiveInt

from teravox.errors import InputError
from teravox.frozen import Frozen
from teravox.urls import natural_order

MAX_EDGE_VOXELS = 8192
"""No atlas is this large, and a map has a pixel for every voxel of an edge."""

_IMAGE_SUFFIX = re.compile(r"\.[A-Za-z][A-Za-z0-9]{1,4}$")


def _spans_a_plane(numbers: tuple[float, ...]) -> tuple[float, ...]:
    _, u, v = np.reshape(numbers, (3, 3))
    if max(map(abs, numbers)) > MAX_EDGE_VOXELS:
        raise ValueError(f"has a number above {MAX_EDGE_VOXELS}, so it is not in atlas voxels")
    if np.linalg.norm(np.cross(u, v)) < 1e-6:
        raise ValueError("has edges u and v that span no plane")
    return numbers


Anchoring = Annotated[
    tuple[FiniteFloat, ...], Field(min_length=9, max_length=9), AfterValidator(_spans_a_plane)
]
"""o, u and v in atlas voxels (RAS): the top left corner, and the top and left edges from there."""

Marker = tuple[FiniteFloat, FiniteFloat, FiniteFloat, FiniteFloat]
"""A landmark's pixel on the atlas plane and on the image: ox, oy, nx, ny."""


class Guess(Frozen):
    """An anchoring that nobody has verified."""

    anchoring: Anchoring
    method: Literal["propagated", "automatic"]
    confidence: float | None = Field(default=None, ge=0, le=1)


class SerialSection(Frozen):
    filename: str = Field(min_length=1)
    number: int = Field(gt=-(10**9), lt=10**9)
    width: int | None = None
    height: int | None = None
    anchor: Anchoring | None = None
    """The user's."""
    guess: Guess | None = None
    markers: tuple[Marker, ...] = ()
    extra: dict[str, Any] = Field(default_factory=dict)
    """Fields of other programs, which are written back as they came."""

    @property
    def anchoring(self) -> Anchoring | None:
        """The user's anchor, or else the estimate."""
        return self.anchor or (self.guess.anchoring if self.guess else None)

    @property
    def known_anchoring(self) -> Anchoring:
        """`anchoring`, in a series that has been propagated and so has one for every section."""
        assert self.anchoring is not None
        return self.anchoring

    @property
    def confidence(self) -> float | None:
        """That of the automatic estimate, unless the user has anchored the section."""
        return self.guess.confidence if self.guess and not self.anchor else None

    @property
    def status(self) -> str:
        return "verified" if self.anchor else self.guess.method if self.guess else "unplaced"

    @property
    def size(self) -> tuple[int, int] | None:
        """Width and height, unless they are absent or DeepSlice's -999."""
        if self.width and self.height and min(self.width, self.height) > 0:
            return self.width, self.height
        return None

    @property
    def stem(self) -> str:
        return stem(self.filename)

    def replace(self, **fields: Any) -> Self:
        return self.model_validate(dict(self) | fields)


class SectionSeries(Frozen):
    name: str = ""
    target: str | None = None
    resolution: tuple[PositiveInt, PositiveInt, PositiveInt] | None = None
    sections: tuple[SerialSection, ...]
    """By rising number."""
    extra: dict[str, Any] = Field(default_factory=dict)

    def with_sections(self, sections: Iterable[SerialSection]) -> Self:
        ordered = tuple(sorted(sections, key=lambda section: section.number))
        return self.model_copy(update={"sections": ordered})


def base_name(filename: str) -> str:
    """Strip the folders, which may be those of another operating system."""
    return re.split(r"[/\\]", filename.rstrip("/\\"))[-1]


def stem(filename: str) -> str:
    """Strip the folders and the suffix, and compose accents, which macOS stores decomposed."""
    return unicodedata.normalize("NFC", _IMAGE_SUFFIX.sub("", base_name(filename)))


def marked_number(filename: str) -> int | None:
    """Parse the last `_s001` of a name."""
    found = re.findall(r"(?:^|[^a-z0-9])s(\d{1,9})(?!\d)", stem(filename), re.IGNORECASE)
    return int(found[-1]) if found else None


def numbers_from_names(filenames: Sequence[str]) -> list[int | None]:
    """Number files by `_s001`, or if none has that, by the one run of digits that varies."""
    marked = [marked_number(name) for name in filenames]
    if any(number is not None for number in marked):
        return marked
    runs = [re.findall(r"\d+", stem(name)) for name in filenames]
    if len({len(found) for found in runs}) == 1:
        varying = [column for column in zip(*runs, strict=True) if len(set(column)) > 1]
        if len(varying) == 1 and max(map(len, varying[0])) <= 9:
            return [int(run) for run in varying[0]]
    return [1] if len(filenames) == 1 else marked


def renumbered(series: SectionSeries, numbers: str | Mapping[str, int]) -> SectionSeries:
    """Count from 1 in the `order` of the names, or give some sections numbers by name."""
    if numbers == "order":
        names = sorted((section.stem for section in series.sections), key=natural_order)
        given = {name.casefold(): index for index, name in enumerate(names, 1)}
    elif isinstance(numbers, str):
        return series
    else:
        given = {stem(name).casefold(): number for name, number in numbers.items()}
    unknown = given.keys() - {section.stem.casefold() for section in series.sections}
    if unknown:
        raise InputError(f"sections.numbers: the series has no image named {min(unknown)}.")
    return series.with_sections(
        section.model_copy(update={"number": given.get(section.stem.casefold(), section.number)})
        for section in series.sections
    )


def require_distinct(series: SectionSeries, source: str) -> None:
    """Refuse repeated numbers, which order the sections, and stems, which name their maps."""
    for first, second in pairwise(series.sections):
        if first.number == second.number:
            raise InputError(
                f"{source}: duplicate section number {first.number}, for both {first.filename} "
                f"and {second.filename}. Renumber one, as with sections.numbers = "
                f'{{"{base_name(second.filename)}" = …}}, or set sections.numbers = "order".'
            )
    seen: dict[str, SerialSection] = {}
    for section in series.sections:
        other = seen.setdefault(section.stem.casefold(), section)
        if other is not section:
            raise InputError(
                f"{source}: sections {other.number} and {section.number} are both named "
                f"{section.stem}, so their maps would overwrite each other. Rename one image."
            )
