"""The names, colours and hierarchy of an atlas's regions."""

import colorsys
import difflib
from collections.abc import Iterable
from dataclasses import dataclass

from teravox.errors import InputError


@dataclass(frozen=True)
class Region:
    id: int
    name: str
    acronym: str = ""
    rgb: tuple[int, int, int] = (128, 128, 128)
    parent: int | None = None

    @property
    def colour(self) -> str:
        return "#{:02x}{:02x}{:02x}".format(*self.rgb)


class Ontology:
    """Regions in the order of their file, whose row numbers QuickNII's maps hold."""

    def __init__(self, regions: Iterable[Region], name: str = "the ontology") -> None:
        self.regions = tuple(regions)
        self.name = name
        self.by_id: dict[int, Region] = {}
        self._children: dict[int | None, list[int]] = {}
        for region in self.regions:
            if region.id in self.by_id:
                raise InputError(f"{name}: id {region.id} is listed twice. Keep one of its rows.")
            self.by_id[region.id] = region
            self._children.setdefault(region.parent, []).append(region.id)
        for region in self.regions:
            self.lineage(region.id)

    def lineage(self, id: int) -> list[int]:
        """List the region itself, then its ancestors up to the root."""
        found = [id]
        while (parent := self.by_id[id].parent) is not None and parent in self.by_id:
            if parent in found:
                raise InputError(
                    f"{self.name}: region {parent} is its own ancestor. Mend its parent."
                )
            found.append(id := parent)
        return found

    def descendants(self, id: int) -> list[int]:
        """List the region itself, then all that it contains."""
        found = [id]
        for member in found:
            found.extend(self._children.get(member, ()))
        return found

    def find(self, text: str) -> Region:
        """Find by acronym, name or id. Case matters only if it must: Allen has CM and cm."""
        typed = " ".join(text.split())
        exact = [r for r in self.regions if typed in (r.acronym, r.name, str(r.id))]
        folded = typed.casefold()
        loose = [r for r in self.regions if folded in (r.acronym.casefold(), r.name.casefold())]
        matches = [r for r in (exact or loose) if r.id and typed]
        if len(matches) == 1:
            return matches[0]
        if matches:
            choices = "; ".join(f"{r.acronym or r.id} ({r.name})" for r in matches[:8])
            raise InputError(f"{text!r} names several regions. Give one of: {choices}.")
        raise InputError(f"{self.name} has no region {text!r}. {self._suggestion(folded)}")

    def _suggestion(self, folded: str) -> str:
        words = {w.casefold(): w for r in self.regions for w in (r.acronym, r.name) if w}
        near = [word for word in words if folded in word][:3]
        near = near or difflib.get_close_matches(folded, words, 3)
        if not near:
            return "Give a region's name, acronym or id."
        return f"Did you mean {' or '.join(repr(words[word]) for word in near)}?"

    def require(self, ids: Iterable[int], annotation: str) -> None:
        """Refuse an ontology that does not name every region of the annotation."""
        missing = sorted({int(id) for id in ids} - self.by_id.keys() - {0})
        if missing:
            listed = ", ".join(map(str, missing[:6])) + (", …" if len(missing) > 6 else "")
            raise InputError(
                f"{self.name}: the ontology lacks {len(missing)} ids that {annotation} holds "
                f"({listed}). Give the ontology of the same atlas version, and an annotation "
                "that was never interpolated or stored as float32."
            )


def colour_for(id: int) -> tuple[int, int, int]:
    """Make up a region's colour. Consecutive ids lie a golden angle apart in hue."""
    red, green, blue = (round(255 * c) for c in colorsys.hsv_to_rgb(id * 0.618034 % 1, 0.55, 0.95))
    return red, green, blue
