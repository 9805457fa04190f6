"""Which projections there will be, and the gain of every frame in them."""

from dataclasses import dataclass, replace

import numpy as np

from teravox.arrays import Float64
from teravox.tomography.alignment.angles import MORE_VIEWS, Turn, half_turn_views, helix_views
from teravox.tomography.alignment.layout import MosaicGeometry
from teravox.tomography.files.surveys import Tables
from teravox.tomography.stitching.gains import ends_in, find_seams, solve_gains

_MISSING_STEPS = 0.75
"""With no frame this near, a view counts as interpolated."""
_INTERPOLATED_WEIGHT = 0.01
_CENTRED = 0.8
"""The least share of a frame that its mirror image must cover for each frame to be a view."""


@dataclass(frozen=True)
class Views:
    angles_rad: Float64
    side_weights: Float64
    """(view, side): the weights of the view and of its opposite, where both show a pixel."""
    gains: Float64
    """(view, tile, side)."""


def _side_angles_rad(angles_rad: Float64, side: int) -> Float64:
    return angles_rad if side > 0 else angles_rad + np.pi


def choose_views(
    geometry: MosaicGeometry, v: range, surveys: dict[int, tuple[Turn, Tables]], is_cone: bool
) -> Views:
    """Choose the angles, weights and gains. `surveys` holds the tiles that reach the rows `v`."""
    inner = min(surveys, key=lambda tile: abs(geometry.axes_px[tile] - geometry.shape[1] / 2))
    finest = max(surveys, key=lambda t: len(surveys[t][0]) * (MORE_VIEWS if t == inner else 1))
    if geometry.turns:
        angles_rad = helix_views(surveys[finest][1]["angles_rad"]) + geometry.lag_rad(finest)
        ones = np.ones((len(angles_rad), len(geometry.axes_px), 2))
        return Views(angles_rad, ones[:, 0], ones)
    recorded = Turn.of(surveys[finest][1]["angles_rad"] + geometry.lag_rad(finest))
    surveys = {
        tile: (replace(turn, angles_rad=turn.angles_rad + geometry.lag_rad(tile)), tables)
        for tile, (turn, tables) in surveys.items()
    }
    shared = 2 * geometry.shape[1] / geometry.canvas().columns - 1
    interleaved = geometry.folded and not recorded.is_paired and shared > _CENTRED
    angles_rad = recorded.angles_rad if is_cone else half_turn_views(recorded, interleaved)
    misses = {
        tile: np.column_stack(
            [turn.taps(_side_angles_rad(angles_rad, side)).miss_steps for side in geometry.sides]
        )
        for tile, (turn, _) in surveys.items()
    }
    shown = np.min(list(misses.values()), axis=(0, 2)) < _MISSING_STEPS
    angles_rad, miss_steps = angles_rad[shown], misses[inner][shown]
    interpolated = miss_steps > (0.2 if interleaved else _MISSING_STEPS)
    side_weights = np.ones((len(angles_rad), 2))
    side_weights[:, : len(geometry.sides)][
        interpolated & ~interpolated.all(axis=1, keepdims=True)
    ] = _INTERPOLATED_WEIGHT
    return Views(angles_rad, side_weights, _gains(geometry, v, surveys, angles_rad))


def _gains(
    geometry: MosaicGeometry, v: range, surveys: dict[int, tuple[Turn, Tables]], angles_rad: Float64
) -> Float64:
    seams = find_seams(geometry, v)
    means = np.ones((len(angles_rad), len(seams), 2, len(geometry.sides)))
    for tile, (turn, tables) in surveys.items():
        of_views = np.add.reduceat(tables["window_means"][turn.frames], turn.starts[:-1])
        of_views /= np.diff(turn.starts)[:, None]
        for number, side in enumerate(geometry.sides):
            taps = turn.taps(_side_angles_rad(angles_rad, side))
            for window, (seam, end) in enumerate(ends_in(seams, tile)):
                means[:, seam, end, number] = (of_views[taps.views, window] * taps.weights).sum(1)
    return solve_gains(seams, means, len(geometry.axes_px))
