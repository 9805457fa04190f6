"""Whether the data settle where the axis and the tiles lie, and whether the tiles leave holes."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from teravox import figures, storage
from teravox.arrays import Float64, Mask
from teravox.checks import Check
from teravox.tomography.alignment.coverage import covered, ragged_rows
from teravox.tomography.alignment.geometry import UNKNOWN_ORDER, AlignmentFit
from teravox.tomography.alignment.layout import MosaicGeometry
from teravox.tomography.alignment.terms import AXIS, TOP
from teravox.tomography.alignment.trajectory import Trajectory

_MOST_AXIS_SIGMA_PX = 0.7
_MOST_APART_PX = 1.5
_LEAST_REACH = 0.2
"""Of the projection's width. An axis that is nearer to its edge needs a full turn."""
_MOST_TILE_SIGMA_PX = 1.0
_AIR_SHARE, _AIR_LINE_INTEGRAL = 0.05, 0.003
"""Air attenuates less than this share of the most, and this much besides."""
_PICTURE_ROWS = 300


def _is_air(profiles: Float64) -> Mask:
    return np.asarray(np.abs(profiles) < _AIR_SHARE * profiles.max() + _AIR_LINE_INTEGRAL)


def placing(
    folder: str,
    solution: AlignmentFit,
    names: Sequence[str],
    profiles: Float64,
    centre_px: float | None,
    is_half_turn: bool,
) -> tuple[Check, Check]:
    """Check the axis and the tiles' positions. `profiles` are attenuations (tile, columns)."""
    has_specimen = np.asarray(~_is_air(profiles).all(axis=1))
    found = (
        _axis(solution, profiles, centre_px, is_half_turn),
        _tiles(solution, names, has_specimen),
    )
    if not any(check.failed for check in found):
        return found
    columns = np.linspace(0, solution.geometry.shape[1] - 1, profiles.shape[1])
    curves = {
        name: (columns - axis_px, profile)
        for name, axis_px, profile in zip(names, solution.geometry.axes_px, profiles, strict=True)
    }
    storage.write(
        f"{folder}/tiles.svg", figures.plot_svg(curves, "Pixels from the axis", "Line integral")
    )
    caption = "The most that each tile shows along its rows, placed as the geometry assumes."
    axis, tiles = (c.showing("tiles.svg", caption) if c.failed else c for c in found)
    return axis, tiles


def _shares_only_air(geometry: MosaicGeometry, profiles: Float64) -> bool:
    """Tell whether the specimen shows, but not in what opposite views have in common."""
    is_air, tiles = _is_air(profiles), geometry.at_the_axis()
    axis_px, columns = geometry.axes_px[geometry.reference], geometry.shape[1]
    middles_px = (np.arange(profiles.shape[1]) + 0.5) * columns / profiles.shape[1]
    shared = np.abs(middles_px - axis_px) <= min(axis_px, columns - axis_px) + middles_px[0]
    return bool(is_air[tiles][:, shared].all() and not is_air.all())


def _axis(
    solution: AlignmentFit, profiles: Float64, centre_px: float | None, is_half_turn: bool
) -> Check:
    reference = solution.geometry.reference
    found_px, sigma_px = solution.geometry.axes_px[reference], solution.sigma_px(reference, AXIS)
    finding = f"Opposite views put the axis at column {found_px:.2f} ± {sigma_px:.2f}."
    canvas = solution.geometry.canvas()
    reach_px = min(-canvas.first_u, canvas.first_u + canvas.columns - 1)
    if not solution.axis_found:
        finding, sigma_px = "No opposite views match, so the data do not show the axis.", np.inf
    elif solution.axis_has_rivals or _shares_only_air(solution.geometry, profiles):
        finding = f"Opposite views match best about column {found_px:.1f}, but that may be chance."
        sigma_px = np.inf
    elif is_half_turn and reach_px < _LEAST_REACH * canvas.columns:
        finding += f" Half a turn then shows only {reach_px:.0f} px around it from all sides."
        sigma_px = np.inf
    if centre_px is not None:
        return _given_axis(centre_px, found_px, sigma_px, finding)
    advice = (
        "Check scan.angles or scan.angle_range_deg: a full turn stated as a half has no opposite "
        "views. If the angles are right, compare centres with teravox preview, and set "
        "scan.centre_px."
    )
    return Check.at_most("axis", sigma_px, _MOST_AXIS_SIGMA_PX, "px", finding, advice)


def _given_axis(centre_px: float, found_px: float, sigma_px: float, finding: str) -> Check:
    """Doubt the job's centre only if the data plainly show another."""
    finding = f"The job gives column {centre_px:g}. {finding}"
    apart_px, limit_px = abs(centre_px - found_px), _MOST_APART_PX + 4 * sigma_px
    if sigma_px > _MOST_AXIS_SIGMA_PX or apart_px <= limit_px:
        return Check.note("axis", finding, centre_px, "px")
    advice = "Leave scan.centre_px out, or compare both centres with teravox preview."
    return Check.at_most("axis", apart_px, limit_px, "px", finding, advice)


def _tiles(solution: AlignmentFit, names: Sequence[str], has_specimen: Mask) -> Check:
    name, model = "tile positions", solution.model
    others = [tile for tile in np.flatnonzero(has_specimen).tolist() if tile != model.reference]
    if not others:
        return Check.not_applicable(name, "No second tile shows the specimen.")
    # Of frames with a row or two, the place along the axis can be neither measured nor wrong.
    measured = [AXIS, TOP] if solution.geometry.shape[0] > 2 else [AXIS]
    apart = {tile: model.of_tile(tile) - model.of_tile(model.reference) for tile in others}
    sigma_px, tile = max((solution.fit.sigma(apart[t][i]), t) for t in others for i in measured)
    finding = f"{names[tile]} is the least certain, and is placed to ± {sigma_px:.2f} px."
    for doubt, tiles in solution.doubts:
        if doubt == UNKNOWN_ORDER and has_specimen[list(tiles)].all():
            finding, sigma_px = doubt.format(*(names[tile] for tile in tiles)), np.inf
    advice = (
        "Its overlaps show too little detail, or do not match, so it lies where its motors say. "
        "Check scan.positions, scan.pixel_size_um and the tiles' angles."
    )
    return Check.at_most(name, sigma_px, _MOST_TILE_SIGMA_PX, "px", finding, advice)


def _rows_beyond(geometry: MosaicGeometry, profiles: Float64) -> tuple[int, int]:
    """Count the rows above and below the projection that tiles with the specimen show."""
    tiles = np.flatnonzero(~_is_air(profiles).all(axis=1)).tolist()
    tops_px = [geometry.top_on_axis_px(tile) for tile in (geometry.reference, *tiles)]
    below_px = max(tops_px) + geometry.shape[0] - len(geometry.canvas().v)
    return round(-min(tops_px)), max(round(below_px), 0)


def coverage(
    folder: str, geometry: MosaicGeometry, paths: Sequence[Trajectory], profiles: Float64
) -> tuple[Check, tuple[int, int] | None]:
    """Check for holes in the mosaic. Also return the span of the complete rows."""
    shown = covered(geometry, paths, _is_air(profiles)[:, [0, -1]])
    complete, ragged = np.flatnonzero(shown.all(axis=1)), ragged_rows(geometry)
    span = (int(complete[0]), int(complete[-1]) + 1) if len(complete) else None
    rows = np.arange(len(shown))
    is_due = (
        (rows >= min(span[0], ragged)) & (rows < max(span[1], len(rows) - ragged))
        if span
        else rows >= 0
    )
    holed = np.flatnonzero(is_due & ~shown.all(axis=1))
    beyond = _rows_beyond(geometry, profiles)
    finding = "The tiles show the whole specimen in every view."
    if max(beyond) > ragged:
        finding = (
            f"An outer tile shows {max(beyond)} rows that no tile at the axis does, so the "
            "volume lacks them."
        )
        shown = np.pad(shown, (beyond, (0, 0)))
    elif len(holed):
        gaps = np.flatnonzero(
            ndimage.binary_propagation(np.isin(rows, holed), mask=~shown.all(axis=1))
        )
        finding = (
            f"Rows {gaps[0]} to {gaps[-1]} have holes, where no tile shows the specimen in some or "
            "all views."
        )
    elif span and span != (0, len(rows)):
        rest = "are left at zero" if geometry.turns else "repeat a tile's edge"
        finding = f"Rows {span[0]} to {span[1] - 1} of {len(rows)} are complete. The others {rest}."
    cause = "The helix rises too steeply for its frames" if geometry.turns else "A tile is missing"
    advice = (
        f"{cause}, or the motors are misread. Check scan.files, scan.positions and "
        "scan.pixel_size_um, or keep the complete rows with reconstruction.crop_z_px."
    )
    check = Check.at_most(
        "coverage", len(holed) + len(shown) - len(rows), 0, "rows", finding, advice
    )
    if not check.failed:
        return check, span
    picture = shown[np.linspace(0, len(shown) - 1, _PICTURE_ROWS).round().astype(int)]
    colours = np.array([[230, 60, 50], [210, 214, 220]], np.uint8)
    storage.write(f"{folder}/coverage.png", figures.png(colours[picture.astype(int)]))
    return check.showing(
        "coverage.png", "The projection, not to scale, with its holes in red."
    ), span
