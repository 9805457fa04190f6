"""Frames into a band of the projection, with linear ramps across every overlap."""

from collections.abc import Sequence

import numpy as np

from teravox.tomography.arrays import Image, Values, as_slice
from teravox.tomography.correcting import fill_line
from teravox.tomography.pieces import Piece
from teravox.tomography.poses import Patch
from teravox.tomography.resampling import Resampler


class Blender:
    """Joins the pieces of one distance."""

    def __init__(self, band: Patch, pieces: Sequence[Piece], first_rows: Sequence[int]) -> None:
        """Each piece's images begin at its entry of `first_rows` in the frame."""
        self._band, self._pieces = band, pieces
        self._resamplers = [
            Resampler(piece.pose, piece.patch, first_row)
            for piece, first_row in zip(pieces, first_rows, strict=True)
        ]
        self._weights: list[Image] = []
        self._rows_with_holes: list[int] = []
        self._trust: tuple[float, float] | None = None

    def start(self, band: Image, trust: tuple[float, float] = (1, 1)) -> None:
        """Empty the band. `trust` weighs the view against its opposite."""
        if trust != self._trust:
            self._weigh(band, trust)
        band.fill(0)

    def add(self, index: int, transmission: Image, gain: float, band: Image) -> None:
        piece = self._pieces[index]
        rows = band[as_slice(piece.patch.v, self._band.v.start)]
        self._resamplers[index].add(transmission, self._weights[index], gain, rows, piece.column)

    def finish(self, band: Image) -> None:
        """Close the holes of a mosaic that is not a full rectangle."""
        for row in self._rows_with_holes:
            if band[row].any():
                fill_line(band[row])
            else:
                band[row] = 1

    def _weigh(self, total: Image, trust: tuple[float, float]) -> None:
        self._weights.clear()
        total.fill(0)
        for piece in self._pieces:
            v, u = piece.patch.positions()
            along, across = piece.pose.bounds(inner=True)
            self._weights.append(_ramp(v, along) * (_ramp(u, across) * trust[piece.pose.side < 0]))
            self._part(total, piece)[:] += self._weights[-1]
        for piece, weights in zip(self._pieces, self._weights, strict=True):
            weights /= self._part(total, piece)
        self._rows_with_holes = np.flatnonzero(total.min(axis=1) == 0).tolist()
        self._trust = trust

    def _part(self, band: Image, piece: Piece) -> Image:
        columns = slice(piece.column, piece.column + piece.patch.columns)
        return band[as_slice(piece.patch.v, self._band.v.start), columns]


def _ramp(positions: Values, ends: Values) -> Image:
    """The distance from the nearer end, less the pixel in which interpolation has to guess."""
    inside_px = np.minimum(positions - ends[0], ends[1] - positions)
    beyond = 0.01 / (1 + (3 * np.minimum(inside_px, 0)) ** 4)
    return np.asarray(np.maximum(inside_px - 1, 0) + beyond, np.float32)
