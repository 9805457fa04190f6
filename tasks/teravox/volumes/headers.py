"""Voxel size, orientation and origin from the headers of NRRD and NIfTI files."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from teravox.arrays import Float64
from teravox.formats.units import micrometres
from teravox.frozen import Frozen
from teravox.volumes.planned import PhysicalPlacement, Shape, Xyz

_LARGEST_SPECIMEN_MM = 300
_COARSEST_VOXEL_MM = 5


class HeaderGeometry(Frozen):
    voxel_size_um: Xyz | None = None
    unit_is_guessed: bool = False
    orientation: str | None = None
    placement: PhysicalPlacement = PhysicalPlacement()


def lengths_um(lengths: Any, unit: float | None) -> Xyz | None:
    """Convert x, y and z to µm, rounded to single precision; None if any is unknown."""
    values = np.abs(np.asarray(lengths, float))
    if unit is None or values.shape != (3,) or not (np.isfinite(values) & (values > 0)).all():
        return None
    x, y, z = (float(f"{value * unit:.7g}") for value in values)
    return x, y, z


def _from_steps(
    shape: Shape, steps: NDArray[Any], origin: Any, unit: float | None, anatomical: bool
) -> HeaderGeometry:
    """Derive the geometry from rows `steps`: one voxel along x, y and z, in LPS space.

    With no unit, lengths are millimetres, as ITK writes them, unless that is implausibly large.
    """
    spacing = np.linalg.norm(steps, axis=1)
    if lengths_um(spacing, 1.0) is None or abs(np.linalg.det(steps / spacing[:, None])) < 1e-3:
        return HeaderGeometry()
    implausible = spacing.max() >= _COARSEST_VOXEL_MM or (
        (spacing * shape[::-1]).max() > _LARGEST_SPECIMEN_MM
    )
    scale = unit or (1.0 if implausible else 1e3)
    axes = steps / spacing[:, None]
    along = np.abs(axes).argmax(axis=1)
    letters = "".join(("RL", "AP", "IS")[a][int(axes[i, a] > 0)] for i, a in enumerate(along))
    return HeaderGeometry(
        voxel_size_um=lengths_um(spacing, scale),
        unit_is_guessed=unit is None,
        orientation=letters if anatomical and len(set(along)) == 3 else None,
        placement=PhysicalPlacement(
            origin_mm=(np.nan_to_num(origin) * scale / 1000).tolist(), axes=axes.tolist()
        ),
    )


def nrrd_geometry(header: Mapping[str, Any], shape: Shape) -> HeaderGeometry:
    space = str(header.get("space", "")).lower()
    letters = "".join(word[0] for word in space.split("-")) if "-" in space else space
    flips = np.array({"ras": (-1, -1, 1), "las": (1, -1, 1)}.get(letters, (1, 1, 1)))
    steps = _without_nan(header.get("space directions", ()))
    if steps.shape != (3, 3):
        steps = np.diag(_without_nan(header.get("spacings", ())).ravel())
    if steps.shape != (3, 3):
        return HeaderGeometry()
    origin = np.asarray(header.get("space origin", (0, 0, 0)), float)
    units = [micrometres(name) for name in header.get("space units", header.get("units", ()))]
    unit = next((unit for unit in units if unit), None)
    return _from_steps(shape, steps * flips, origin * flips, unit, letters in ("ras", "las", "lps"))


def _without_nan(rows: Any) -> Float64:
    """Keep the rows of the spatial axes."""
    return np.array([row for row in rows if row is not None and np.isfinite(row).all()], float)


def nifti_geometry(header: Any, shape: Shape) -> HeaderGeometry:
    # The low three bits of xyzt_units; nibabel refuses a value whose time bits it does not know.
    unit = {1: 1e6, 2: 1e3, 3: 1.0}.get(int(header["xyzt_units"]) & 7)
    if not (header["sform_code"] or header["qform_code"]):
        return _from_steps(shape, np.diag(np.abs(header["pixdim"][1:4])), np.zeros(3), unit, False)
    matrix = np.diag([-1, -1, 1]) @ header.get_best_affine()[:3]
    return _from_steps(shape, matrix[:, :3].T, matrix[:, 3], unit, True)
