"""Infer from the name of a file, folder or dataset whether it holds flats, darks or angles."""

import re
from collections import defaultdict
from collections.abc import Mapping
from typing import Literal

Role = Literal["flats", "darks", "angles"]

_WORDS: dict[Role, str] = {
    "flats": "flat flatfield ff ref refhst reference white bright ob openbeam bak gain",
    "darks": "dark darkend darkhst darkfield df dk dc drk",
    "angles": "angle theta omega angleslist anglelist",
}
_ROLES: dict[str, Role] = {word: role for role, words in _WORDS.items() for word in words.split()}
_BEFORE = {"pre", "before", "start", "begin", "initial", "first"}
_AFTER = {"post", "after", "end", "final", "last"}
_FILLERS = {"field", "image", "img", "frame", "data", "list", "deg", "degree", "rad", "radian"}
_FILLERS |= {"mean", "avg", "average", "median"}


def _words(name: str) -> list[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", name).lower()
    words = re.findall(r"[a-z]+", re.sub(r"open[\W_]beam", "openbeam", spaced))
    return [word.removesuffix("s") or word for word in words]


def stem(name: str) -> str:
    return name.rpartition(".")[0] or name


def suffix(name: str) -> str:
    return name[len(stem(name)) :].lower()


def role(name: str) -> Role | None:
    """Infer the role from the last significant word.

    `scan7_flat_0001` holds flats, and `white_matter_01` does not.
    """
    words = [word for word in _words(name) if word not in _FILLERS | _BEFORE | _AFTER]
    return _ROLES.get(words[-1]) if words else None


def sole_role(name: str) -> Role | None:
    """Infer the role from a name that says nothing else.

    `flats_after` holds flats, whereas `mouse_ref` may be another scan.
    """
    words = {word for word in _words(name) if word not in _FILLERS | _BEFORE | _AFTER}
    return role(name) if len(words) == 1 else None


def possible_role(name: str) -> Role | None:
    """Infer the role from any word that is unlikely to describe a specimen, as in `flat_scan7`."""
    plain = (word for word in _words(name) if word.startswith(("flat", "dark", "angle", "theta")))
    return next((_ROLES[word] for word in plain if word in _ROLES), None)


def is_before(name: str) -> bool:
    return not _BEFORE.isdisjoint(_words(name))


def is_after(name: str) -> bool:
    return not _AFTER.isdisjoint(_words(name))


def distinct_names(paths: list[str]) -> list[str]:
    """Name each path by the fewest trailing parts that tell all of them apart."""
    parts = [path.split("/") for path in paths]
    for depth in range(1, max(map(len, parts)) + 1):
        names = ["_".join(each[-depth:]) for each in parts]
        if len(set(names)) == len(names):
            return names
    return [f"{each[-1]}_{number}" for number, each in enumerate(parts)]


def summary(names: list[str], notes: Mapping[str, str] = {}, most: int = 12) -> str:
    """List names, giving the first and a count of those that differ only in numbers."""
    alike: dict[str, list[str]] = defaultdict(list)
    for name in names:
        alike[re.sub(r"\d+", "0", name)].append(name)
    parts = [
        first + notes.get(first, "") + (f" and {len(others)} like it" if others else "")
        for first, *others in alike.values()
    ]
    return "; ".join(parts[:most] + [f"and {len(parts) - most} more"] * (len(parts) > most))
