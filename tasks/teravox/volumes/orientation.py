"""Three letters that say where x, y and z increase to, as matrices and as moves of an array."""

import itertools
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

_POSITIVE, _NEGATIVE = "RAS", "LPI"


def axes_of(letters: str) -> Floats:
    """The matrix from a volume's own x, y and z to right, anterior and superior."""
    return np.array(
        [[(letter == up) - (letter == down) for letter in letters]
         for up, down in zip(_POSITIVE, _NEGATIVE, strict=True)], float)  # fmt: skip


def letters_of(axes: Floats) -> str:
    """The orientation nearest to a matrix such as `axes_of` gives."""
    rows = max(itertools.permutations(range(3)), key=lambda r: np.abs(axes[r, range(3)]).sum())
    return "".join(
        (_POSITIVE if axes[row, column] > 0 else _NEGATIVE)[row] for column, row in enumerate(rows)
    )


def is_right_handed(letters: str | None) -> bool:
    """A volume that states no orientation is taken as right-handed."""
    return letters is None or bool(np.linalg.det(axes_of(letters)) > 0)


def turn_between(source: str, target: str) -> Floats:
    """The matrix from directions in a volume of orientation `source` to those in `target`."""
    return axes_of(target).T @ axes_of(source)


def reoriented(array: NDArray[Any], source: str, target: str) -> NDArray[Any]:
    """A view of an array (z, y, x) with its axes swapped and flipped into another orientation."""
    turn = turn_between(source, target)[::-1, ::-1]
    flips = tuple(int(axis) for axis in np.flatnonzero(turn.sum(axis=1) < 0))
    return np.flip(array.transpose(np.abs(turn).argmax(axis=1).tolist()), flips)
