"""A transform sampled on a coarse lattice, with its interpolation error and source bounds."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from teravox.arrays import Float64
from teravox.volumes.planned import Shape
from teravox.warping.sampling import TILE
from teravox.warping.transforms import Transform, voxel_indices

COARSEST_STEP = 16
TOLERANCE_VOXELS = 0.002
"""How far a position that is interpolated between nodes may lie from the true one."""


@dataclass(frozen=True)
class Lattice:
    """Source positions of whole tiles. The arrays below `nodes` have one entry for each tile."""

    step: int
    nodes: Float64
    """(z, y, x, 3), starting one step before the first voxel."""
    is_exact: NDArray[np.bool_]
    lowest: Float64
    highest: Float64

    def of_tile(self, tile: Shape) -> Float64:
        cells = TILE // self.step
        return self.nodes[tuple(slice(i * cells, (i + 1) * cells + 3) for i in tile)]


def sample_lattice(
    to_source: Transform, corner: Shape, tiles: Shape, step: int = COARSEST_STEP
) -> Lattice:
    """Evaluate the transform at the nodes and, to learn the error, in the middle of each cell."""
    cells = TILE // step
    shape = tuple(count * cells + 3 for count in tiles)
    voxels = (voxel_indices(shape) - 1) * step + corner[::-1]
    nodes = to_source(voxels)
    inner = nodes[1:-1, 1:-1, 1:-1]
    error, margin = np.zeros(tiles), np.zeros((*tiles, 3))
    if step > 1:
        middles = to_source(voxels[1:-2, 1:-2, 1:-2] + step / 2)
        error = _per_tile(np.abs(middles - _midpoints(nodes)), cells, cells).max(axis=(3, 4, 5, 6))
        # Corners do not bound a curve: a parabola strays by an eighth of its second difference.
        curvature = sum(np.abs(_second_difference(nodes, axis)) for axis in range(3))
        bulge = _per_tile(curvature, cells, cells + 1).max(axis=(4, 5, 6)) / 6
        margin = bulge + 2 * error[..., None]
    reached = _per_tile(inner, cells, cells + 1)
    lowest, highest = reached.min(axis=(4, 5, 6)) - margin, reached.max(axis=(4, 5, 6)) + margin
    return Lattice(step, nodes, error <= TOLERANCE_VOXELS, lowest, highest)


def exact_lattice(to_source: Transform, corner: Shape) -> Lattice:
    """Refine one tile's lattice until it is within the tolerance."""
    step = COARSEST_STEP // 2
    while not (lattice := sample_lattice(to_source, corner, (1, 1, 1), step)).is_exact.all():
        step //= 2
    return lattice


def _midpoints(nodes: Float64) -> Float64:
    for _ in range(3):
        nodes = np.moveaxis((9 * (nodes[1:-2] + nodes[2:-1]) - nodes[:-3] - nodes[3:]) / 16, 0, 2)
    return nodes


def _second_difference(nodes: Float64, axis: int) -> Float64:
    inner = tuple(slice(None) if other == axis else slice(1, -1) for other in range(3))
    return np.diff(nodes[inner], 2, axis)


def _per_tile(values: Any, stride: int, side: int) -> Float64:
    """View (z, y, x, 3) as (tile z, tile y, tile x, 3, side, side, side)."""
    return sliding_window_view(values, (side,) * 3, (0, 1, 2))[::stride, ::stride, ::stride]
