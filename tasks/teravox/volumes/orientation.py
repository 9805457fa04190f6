"""Orientation codes such as "RIA": the anatomical directions in which x, y and z increase."""

import itertools
from typing import Any

import numpy as np
from nibabel.orientations import apply_orientation, axcodes2ornt, ornt2axcodes, ornt_transform
from numpy.typing import NDArray

from teravox.arrays import Float64


def axes_of(code: str) -> Float64:
    """Return the matrix from a volume's own x, y and z to right, anterior and superior."""
    rows, signs = axcodes2ornt(code).T
    return np.where(np.arange(3)[:, None] == rows, signs, 0.0)


def nearest_orientation(axes: Float64) -> str:
    """Return the code whose `axes_of` is nearest to a rotation matrix.

    nibabel's `aff2axcodes` assigns one axis at a time, which misses the nearest code of some
    oblique rotations.
    """
    rows = max(itertools.permutations(range(3)), key=lambda r: np.abs(axes[r, range(3)]).sum())
    return "".join(ornt2axcodes(np.c_[rows, np.where(axes[rows, range(3)] > 0, 1, -1)]))


def is_right_handed(code: str | None) -> bool:
    """Tell the handedness. A volume that states no orientation counts as right-handed."""
    return code is None or bool(np.linalg.det(axes_of(code)) > 0)


def rotation_between(source: str, target: str) -> Float64:
    """Return the signed permutation from directions in `source` to those in `target`."""
    return axes_of(target).T @ axes_of(source)


def reoriented(array: NDArray[Any], source: str, target: str) -> NDArray[Any]:
    """Return a view of an array (z, y, x) with its axes swapped and flipped into `target`."""
    change = ornt_transform(axcodes2ornt(source[::-1]), axcodes2ornt(target[::-1]))
    return np.asarray(apply_orientation(array, change))
