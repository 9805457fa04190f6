"""The grid in whose voxels anchors count, and the ways from there to physical space."""

import re
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from teravox.errors import InputError
from teravox.frozen import Frozen

Points = NDArray[np.float64]
"""Any number of x, y, z along the last axis."""

_SAME_EXTENT = 0.01
"""Coarser copies of an atlas round its size by up to a voxel."""


class Target(Frozen):
    """An atlas grid in RAS order, where voxel i reaches from i to i + 1."""

    name: str
    size: tuple[int, int, int]
    voxel_size_um: tuple[float, float, float]
    space: Literal["ccfv3", "waxholm"] | None = None
    palette_rows: int | None = None
    """What QuickNII's palette for it holds; `.flat` files of another length mean other regions."""

    @property
    def extent_um(self) -> Points:
        return np.multiply(self.size, self.voxel_size_um)

    def covers(self, extent_um: ArrayLike) -> bool:
        return bool(np.allclose(self.extent_um, np.asarray(extent_um), rtol=_SAME_EXTENT))

    @property
    def physical_columns(self) -> tuple[str, str, str]:
        """The names of the coordinates that `physical` gives."""
        prefix, unit = self.space or "ras", "um" if self.space == "ccfv3" else "mm"
        return f"{prefix}_x_{unit}", f"{prefix}_y_{unit}", f"{prefix}_z_{unit}"

    def physical(self, voxels: ArrayLike) -> Points:
        """CCFv3 µm (PIR) or Waxholm mm (RAS) as the paper defines them; else mm from the corner."""
        points = np.asarray(voxels, dtype=np.float64)
        if self.space == "ccfv3":
            return np.asarray(
                points[..., [1, 2, 0]] * [-25, -25, 25] + np.array([13175.0, 7975.0, 0.0])
            )
        origin = (244.0, 623.0, 248.0) if self.space == "waxholm" else (0.0, 0.0, 0.0)
        return np.asarray((points - np.array(origin)) * np.array(self.voxel_size_um) / 1000)


def _mouse(year: int, palette_rows: int) -> Target:
    return Target(
        name=f"ABA_Mouse_CCFv3_{year}_25um.cutlas",
        size=(456, 528, 320),
        voxel_size_um=(25, 25, 25),
        space="ccfv3",
        palette_rows=palette_rows,
    )


def _rat(version: int) -> Target:
    return Target(
        name=f"WHS_Rat_v{version}_39um.cutlas",
        size=(512, 1024, 512),
        voxel_size_um=(39.0625, 39.0625, 39.0625),
        space="waxholm",
    )


KNOWN = (_mouse(2017, 1328), _mouse(2015, 1288), _rat(4), _rat(3), _rat(2))


def short_name(name: str) -> str:
    return re.sub(r"\.cutlas$", "", name.strip(), flags=re.IGNORECASE)


def known_target(name: str | None) -> Target | None:
    wanted = short_name(name or "").casefold()
    return next((one for one in KNOWN if short_name(one.name).casefold() == wanted), None)


def choose_target(
    name: str | None, resolution: tuple[int, int, int] | None, atlas: Target, source: str
) -> Target:
    """The grid of a series that gives this name and resolution, for an atlas on the grid `atlas`.

    A series that says nothing counts in QuickNII's voxels if the atlas is one of QuickNII's at any
    voxel size, so that QuickNII can open it.
    """
    known = known_target(name)
    if known and not known.covers(atlas.extent_um):
        raise InputError(
            f"{source}: the series is anchored to {known.name}, which measures "
            f"{_millimetres(known)} (left to right, back to front, bottom to top), but the atlas "
            f"measures {_millimetres(atlas)}. Give that atlas, or correct atlas.orientation and "
            "atlas.voxel_size_um."
        )
    if not name:
        alike = [one for one in KNOWN if one.covers(atlas.extent_um)]
        alike.sort(key=lambda one: one.palette_rows != atlas.palette_rows)
        known = alike[0].model_copy(update={"palette_rows": None}) if alike else None
    if known and resolution in (None, known.size):
        return known
    size = resolution or atlas.size
    x, y, z = map(float, atlas.extent_um / size)
    ratios = np.divide(size, atlas.size)
    if np.ptp(ratios) > 3 * _SAME_EXTENT * ratios.mean():
        raise InputError(
            f"{source}: the series is anchored to {name or 'an atlas'} of {list(size)} voxels in "
            f"RAS order, but the atlas has {list(atlas.size)}, which is another shape. Give that "
            "atlas, or correct atlas.orientation."
        )
    return Target(name=name or atlas.name, size=size, voxel_size_um=(x, y, z))


def require_palette(target: Target, rows: int, palette: str) -> None:
    """Refuse the palette of another release of the target. A lab's own palette is welcome."""
    other = next((one for one in KNOWN if one.palette_rows == rows), None)
    if other and target.palette_rows not in (None, rows):
        raise InputError(
            f"{palette}: this palette is of the wrong atlas version. Its {rows} rows are those of "
            f"{other.name}, but the series' target is {target.name}, whose palette has "
            f"{target.palette_rows}, so the maps would name other regions. Give that version's "
            f'ontology and annotation, or set sections.target = "{short_name(other.name)}".'
        )


def _millimetres(target: Target) -> str:
    return " × ".join(f"{length / 1000:.3g}" for length in target.extent_um) + " mm"
