"""Radiographs of a specimen that is given voxel by voxel, by Joseph's ray sums."""

import math

import numpy as np
from scipy import fft

from teravox.arrays import Float32, Float64, Indices
from teravox.jit import kernel
from teravox.parallel import in_threads
from teravox.simulation import fresnel
from teravox.simulation.acquisition import Setup, TilePlacement

_SLAB_ROWS = 64
_VIEWS_TOGETHER = 6


class Radiographs:
    """The whole specimen over half a turn, from which each tile cuts its window.

    The specimen must lie in air, and the setup must take an even number of even steps per turn.
    """

    def __init__(self, volume: Float32, setup: Setup, threads: int = 1) -> None:
        """Project `volume`, (y, x, z) in 1/mm, about the middle of y and x."""
        self._step_deg = setup.rotation_deg / setup.frames
        angles_rad = np.radians(np.arange(round(180 / self._step_deg)) * self._step_deg)
        _, width, rows = volume.shape
        self._views = np.empty((len(angles_rad), rows, width), np.float32)

        def project(top: int) -> None:
            sums = ray_sums(volume[:, :, top : top + _SLAB_ROWS], angles_rad)
            self._views[:, top : top + _SLAB_ROWS] = sums * np.float32(setup.pixel_size_um / 1e3)

        def propagate(view: int) -> None:
            padded = np.zeros((fft.next_fast_len(rows), fft.next_fast_len(width)), np.float32)
            padded[:rows, :width] = self._views[view]
            self._views[view] = fresnel.intensity(padded, setup)[:rows, :width]

        list(in_threads(project, range(0, rows, _SLAB_ROWS), threads))
        list(in_threads(propagate, range(len(angles_rad)), threads))

    def transmission(
        self,
        setup: Setup,
        tile: TilePlacement,
        angles_deg: Float64,
        tilt_deg: float = 0,
        shifts_px: Float64 | None = None,
        distortion: float = 0,
    ) -> Float32:
        """Compute what an ideal detector sees, as (angle, row, column)."""
        if tilt_deg or distortion or tile.lag_deg or (shifts_px is not None and shifts_px.any()):
            raise ValueError("only ellipsoids can be scanned with tilt, distortion or motion")
        count, rows, width = self._views.shape
        down, row_weights = _resampling(tile.top_px, setup.rows, rows)
        across, column_weights = _resampling((width - 1) / 2 - tile.axis_px, setup.columns, width)
        seen = np.empty((len(angles_deg), setup.rows, setup.columns), np.float32)
        for frame, step in enumerate(np.rint(angles_deg / self._step_deg).astype(int)):
            half_turns, view = divmod(step, count)
            image = self._views[view, :, ::-1] if half_turns % 2 else self._views[view]
            seen[frame] = 1 + row_weights @ (image[down, across] - 1) @ column_weights.T
        return seen


def _resampling(first_px: float, count: int, length: int) -> tuple[slice, Float32]:
    """Return a window of the source, and the Lanczos matrix that takes `count` pixels from it."""
    window = np.arange(math.floor(first_px) - 4, math.floor(first_px) + count + 5)
    offsets = first_px + np.arange(count)[:, None] - window
    weights = np.sinc(offsets) * np.sinc(offsets / 4) * (abs(offsets) < 4)
    weights /= weights.sum(axis=1, keepdims=True)
    inside = slice(*np.clip([window[0], window[-1] + 1], 0, length))
    return inside, weights[:, (window >= 0) & (window < length)].astype(np.float32)


def ray_sums(volume: Float32, angles_rad: Float64) -> Float32:
    """Project a (y, x, z) volume to (angle, z, column), per voxel length."""
    width, _, rows = volume.shape
    sums = np.zeros((len(angles_rad), width, rows), np.float32)
    cos, sin = np.cos(angles_rad), np.sin(angles_rad)
    along_y = abs(cos) >= abs(sin)
    for lines, views, normal in (
        (volume, along_y, (cos, sin)),
        (volume.swapaxes(0, 1), ~along_y, (sin, cos)),
    ):
        lines = np.ascontiguousarray(lines)
        filled = np.asarray(lines.any(axis=2))
        spans = np.stack([filled.argmax(1) - 1, width - filled[:, ::-1].argmax(1)], axis=1)
        spans = np.clip(spans, 0, width - 1) * filled.any(axis=1, keepdims=True)
        _add_lines(lines, spans, np.flatnonzero(views), np.stack(normal, axis=1), sums)
    return sums.swapaxes(1, 2)


@kernel(fastmath=True)
def _add_lines(
    lines: Float32, spans: Indices, views: Indices, normals: Float64, sums: Float32
) -> None:
    """Add to each ray, from each line of voxels, the two between which it passes."""
    width, rows = lines.shape[1], lines.shape[2]
    middle = (width - 1) / 2
    for first in range(0, len(views), _VIEWS_TOGETHER):
        for line in range(width):
            for view in views[first : first + _VIEWS_TOGETHER]:
                along, across = normals[view, 0], normals[view, 1]
                start = middle - (middle + (line - middle) * across) / along
                for column in range(width):
                    position = start + column / along
                    if spans[line, 0] <= position < spans[line, 1]:
                        voxel = int(position)
                        far = np.float32((position - voxel) / abs(along))
                        near = np.float32(1 / abs(along)) - far
                        for z in range(rows):
                            sums[view, column, z] += (
                                near * lines[line, voxel, z] + far * lines[line, voxel + 1, z]
                            )
