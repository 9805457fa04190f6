"""Numbered series of files: the number in a name, and gaps in the numbering."""

import re
import statistics
from collections.abc import Sequence
from itertools import pairwise

from teravox import urls
from teravox.errors import InputError


def split_number(name: str) -> tuple[str, str, str]:
    """Split a file's name at the last digits before its suffix, which are empty if it has none."""
    found = re.fullmatch(r"(.*?)([0-9]{1,15})([^0-9]*)", name.rpartition(".")[0] or name, re.DOTALL)
    if found is None:
        return name, "", ""
    return found[1], found[2], name[found.end(2) :]


def first_missing_frame(files: Sequence[str]) -> str | None:
    """Return the URL of the first file that the numbering of a scan's frames skips."""
    parts = [split_number(urls.name(file)) for file in files]
    numbers = [int(digits or 0) for _, digits, _ in parts]
    step = min((b - a for a, b in pairwise(numbers)), default=1)
    for (before, digits, after), (number, following) in zip(parts, pairwise(numbers), strict=False):
        if following - number != step:
            name = f"{before}{number + max(step, 1):0{len(digits)}d}{after}"
            return urls.join(urls.parent(files[0]), name)
    return None


def require_no_missing_slice(files: Sequence[str]) -> None:
    """Refuse a volume's slices if they are numbered in even steps but for a longer one."""
    names = [re.split(r"(\d+)", urls.name(file)) for file in files]
    if len({len(name) for name in names}) > 1 or len(files) < 3:
        return
    varying = [column for column in zip(*names, strict=True) if len(set(column)) > 1]
    if len(varying) != 1 or not varying[0][0].isdigit():
        return
    steps = [int(b) - int(a) for a, b in pairwise(varying[0])]
    usual = statistics.mode(sorted(steps))
    for step, (before, after) in zip(steps, pairwise(files), strict=True):
        if usual and step > 1.5 * usual:
            raise InputError(
                f"{urls.parent(before)}: slices are missing between {urls.name(before)} and "
                f"{urls.name(after)}. Copy them there, or number the slices without a gap."
            )
