"""The atlas grid in whose voxels anchors count (QuickNII's "target"), and its physical space."""

import re
from functools import partial
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from teravox.arrays import Float64
from teravox.atlas.planned import format_mm
from teravox.errors import InputError
from teravox.frozen import Frozen

Points = Float64
"""Any number of x, y, z along the last axis."""

_SAME_EXTENT = 0.01
"""Coarser copies of an atlas round its size by up to a voxel."""


class TargetAtlas(Frozen):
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
        """Convert voxels to CCFv3 µm (PIR), Waxholm mm (RAS), or else mm from the corner."""
        points = np.asarray(voxels, dtype=np.float64)
        if self.space == "ccfv3":
            corner_um = np.array([13175.0, 7975.0, 0.0])
            return np.asarray(points[..., [1, 2, 0]] * [-25, -25, 25] + corner_um)
        origin = (244.0, 623.0, 248.0) if self.space == "waxholm" else (0.0, 0.0, 0.0)
        return np.asarray((points - np.array(origin)) * np.array(self.voxel_size_um) / 1000)


_mouse = partial(TargetAtlas, size=(456, 528, 320), voxel_size_um=(25, 25, 25), space="ccfv3")
_rat = partial(TargetAtlas, size=(512, 1024, 512), voxel_size_um=(39.0625,) * 3, space="waxholm")
KNOWN = (
    _mouse(name="ABA_Mouse_CCFv3_2017_25um.cutlas", palette_rows=1328),
    _mouse(name="ABA_Mouse_CCFv3_2015_25um.cutlas", palette_rows=1288),
    *(_rat(name=f"WHS_Rat_v{version}_39um.cutlas") for version in (4, 3, 2)),
)
"""The atlases that QuickNII ships."""


def short_name(name: str) -> str:
    return re.sub(r"\.cutlas$", "", name.strip(), flags=re.IGNORECASE)


def known_target(name: str | None) -> TargetAtlas | None:
    wanted = short_name(name or "").casefold()
    return next((one for one in KNOWN if short_name(one.name).casefold() == wanted), None)


def choose_target(
    name: str | None, resolution: tuple[int, int, int] | None, atlas: TargetAtlas, source: str
) -> TargetAtlas:
    """Choose the grid for a series of this name and resolution, given the job's `atlas`.

    A series that says nothing counts in QuickNII's voxels if the atlas is one of QuickNII's at any
    voxel size, so that QuickNII can open it.
    """
    known = known_target(name)
    if known and not known.covers(atlas.extent_um):
        raise InputError(
            f"{source}: the series is anchored to {known.name}, which measures "
            f"{format_mm(known.extent_um)} (left to right, back to front, bottom to top), but the "
            f"atlas measures {format_mm(atlas.extent_um)}. Give that atlas, or correct "
            "atlas.orientation and atlas.voxel_size_um."
        )
    if not name:
        same_extent = [one for one in KNOWN if one.covers(atlas.extent_um)]
        same_extent.sort(key=lambda one: one.palette_rows != atlas.palette_rows)
        known = same_extent[0].model_copy(update={"palette_rows": None}) if same_extent else None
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
    return TargetAtlas(name=name or atlas.name, size=size, voxel_size_um=(x, y, z))


def require_palette(target: TargetAtlas, rows: int, palette: str) -> None:
    """Refuse the palette of another release of the target. A lab's own palette is welcome."""
    other = next((one for one in KNOWN if one.palette_rows == rows), None)
    if other and target.palette_rows not in (None, rows):
        raise InputError(
            f"{palette}: this palette is of the wrong atlas version. Its {rows} rows are those of "
            f"{other.name}, but the series' target is {target.name}, whose palette has "
            f"{target.palette_rows}, so the maps would name other regions. Give that version's "
            f'ontology and annotation, or set sections.target = "{short_name(other.name)}".'
        )
