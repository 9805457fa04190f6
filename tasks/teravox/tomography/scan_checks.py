"""Check that a scan can be reconstructed, and derive its optics and expected geometry."""

import numpy as np

from teravox.errors import InputError
from teravox.scans.description import Scan, Tile
from teravox.tomography.alignment.layout import MosaicGeometry, Motors
from teravox.tomography.phase.optics import Optics
from teravox.tomography.settings import PhaseSettings

UNKNOWN_PIXEL_UM = 1.0


def optics_of(scan: Scan, phase: PhaseSettings) -> Optics:
    propagates = phase.method in ("paganin", "ctf")
    known = {
        "pixel_size_um": scan.pixel_size_um,
        "energy_kev": scan.energy_kev,
        "distance_mm": min(scan.distances_mm, default=None),
    }
    if propagates and (unknown := [f"scan.{key}" for key, value in known.items() if not value]):
        raise InputError(
            f'phase.method = "{phase.method}" needs what the files do not give: set '
            f"{' and '.join(unknown)}, above 0."
        )
    if scan.further_tiles and not propagates:
        raise InputError(
            f'The scan has {len(scan.distances_mm)} distances, which only phase.method = "ctf" or '
            '"paganin" can combine. Choose one of them, or list the files of one distance.'
        )
    is_cone = bool(scan.source_distances_mm)
    if is_cone and not (scan.distances_mm and scan.pixel_size_um):
        raise InputError("A cone beam needs scan.distance_mm and scan.pixel_size_um.")
    if is_cone and len(scan.tiles) > 1:
        raise InputError(
            "Tiles of a cone beam see the sample from different points, and cannot be stitched. "
            "Reconstruct each in a job of its own."
        )
    return Optics(
        pixel_size_um=scan.pixel_size_um or UNKNOWN_PIXEL_UM,
        energy_kev=scan.energy_kev if propagates else None,
        distances_mm=scan.distances_mm if propagates or is_cone else (),
        source_distances_mm=scan.source_distances_mm,
    )


def motors_of(scan: Scan, tiles: tuple[Tile, ...], optics: Optics) -> Motors:
    pixel_mm, first = optics.sample_pixel_um / 1e3, tiles[0]
    sizes = optics.magnifications if optics.is_cone else [1.0] * (1 + len(scan.further_tiles))
    motors = Motors(
        shape=(first.rows, first.columns),
        axes_px=tuple((first.columns - 1) / 2 + (t.axis_offset_mm or 0) / pixel_mm for t in tiles),
        heights_px=tuple(((t.height_mm or 0) - (first.height_mm or 0)) / pixel_mm for t in tiles),
        zooms=tuple(each / sizes[0] for each in sizes),
        is_absolute=scan.is_outline or scan.format == "ANATOMIX",
    )
    if apart := motors.apart():
        joined = [tile for tile in range(motors.positions) if tile not in apart]
        pairs = [(inside, outside) for inside in joined for outside in apart]
        one, other = min(
            pairs, key=lambda p: np.abs(motors.shift_px(*p) / np.array(motors.shape)).sum()
        )
        down_px, across_px = np.abs(motors.shift_px(one, other))
        raise InputError(
            f"{tiles[one].name} and {tiles[other].name} do not overlap: their motors put them "
            f"{across_px:.0f} columns and {down_px:.0f} rows apart, and a frame is {first.columns} "
            f"× {first.rows}. Add the tile between them, or check scan.pixel_size_um "
            f"({optics.pixel_size_um:g}) and scan.positions."
        )
    return motors


def expected_geometry(
    scan: Scan, motors: Motors, folded: bool, centre_px: float | None
) -> MosaicGeometry:
    """Place the tiles by their motors: as wide as possible, if the motors' zero is unknown."""
    columns = motors.shape[1]
    if centre_px is not None and not 0 <= centre_px <= columns - 1:
        raise InputError(
            f"scan.centre_px = {centre_px:g} lies outside the columns, 0 to {columns - 1}."
        )
    axes_px = np.array(motors.axes_px)
    nearest = int(np.abs(axes_px - columns / 2).argmin())
    outside_px = max(-axes_px[nearest], axes_px[nearest] - columns + 1)
    if motors.is_absolute and centre_px is None and outside_px > columns / 2:
        raise InputError(
            f"{scan.tiles[nearest].name}: by its motor the axis lies {outside_px:.0f} px outside "
            "this, the nearest tile, so opposite views do not overlap. Add the inner annulus to "
            "scan.files, or set scan.centre_px."
        )
    if centre_px is not None and (motors.is_absolute or motors.annuli == 1):
        axes_px += centre_px - axes_px[nearest]
    elif not motors.is_absolute:
        axes_px -= axes_px.max()
    return MosaicGeometry(
        shape=motors.shape,
        axes_px=tuple(axes_px.tolist()),
        tops_px=motors.heights_px,
        zooms=motors.zooms,
        folded=folded,
    ).from_reference()
