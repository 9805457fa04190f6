"""Which parts of the projection the tiles show in every view."""

from collections.abc import Sequence
from itertools import product

import numpy as np

from teravox.arrays import Mask, spread
from teravox.tomography.alignment.layout import MosaicGeometry
from teravox.tomography.alignment.measurements import NEAR_PX
from teravox.tomography.alignment.trajectory import Trajectory

_VIEWS = 45
_COLUMNS = 400


def covered(
    geometry: MosaicGeometry, trajectories: Sequence[Trajectory], ends_in_air: Mask
) -> Mask:
    """Map what all views show, as (row, some columns), but for a margin at the sides.

    `ends_in_air` is (tile, left or right). Nothing is missing beyond such an edge.
    """
    canvas = geometry.canvas()
    v, u = (each.ravel() for each in canvas.positions())
    across_px = max(np.abs(each.shifts_px[:, 1]).max() for each in trajectories)
    margin = int(min(max(NEAR_PX, canvas.columns / 40) + across_px, canvas.columns / 3))
    u = u[margin:-margin][spread(len(u) - 2 * margin, _COLUMNS)]
    first = trajectories[geometry.reference]
    half_turn = first.views_rad[first.views_rad < first.views_rad[0] + np.pi]
    always = np.ones((len(v), len(u)), bool)
    moves = bool(geometry.travels_px)
    for angle_rad in half_turn[spread(len(half_turn), _VIEWS if moves else 1)]:
        shown = np.zeros_like(always)
        for tile, side in product(range(geometry.positions), geometry.sides):
            path = trajectories[tile]
            for own_rad in path.passes(angle_rad + np.pi * (side < 0)).values():
                shift_px = path.common_shift(*path.shares(*path.taps_at(own_rad)))[0]
                rows, columns = geometry.pose(tile, side).shifted(*shift_px).bounds(inner=True)
                is_open = ends_in_air[tile, ::side] & (columns * [-1, 1] > 0)
                columns = np.where(is_open, [-np.inf, np.inf], columns)
                edges = (
                    np.searchsorted(at, np.add(ends, [-0.6, 0.6]))
                    for at, ends in ((v, rows), (u, columns))
                )
                shown[tuple(slice(*each) for each in edges)] = True
        always &= shown
    return always


def ragged_rows(geometry: MosaicGeometry) -> int:
    """Count the rows at either end that slips, tilt and travel can leave incomplete."""
    rows, canvas = geometry.shape[0], geometry.canvas()
    travel_px = max(high - low for low, high in map(geometry.travel_px, range(geometry.positions)))
    bend_px = geometry.distortion.largest_px(geometry.shape)[0] if geometry.distortion else 0
    slant_px = abs(geometry.tilt_rad) * canvas.columns / 2
    return round(max(NEAR_PX, rows / 50) + slant_px + bend_px + travel_px / max(geometry.turns, 1))
