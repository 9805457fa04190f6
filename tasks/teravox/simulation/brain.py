"""One animal's brain on the stage: the atlas's anatomy, bent and turned, with cells and vessels."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from teravox.arrays import Float32, Float64
from teravox.jit import kernel
from teravox.simulation import anatomy, regions

ORIENTATION = "LIP"
"""The brain stands on its stem, as in a tube."""

_DRAWN_UM = 5.0
_CELLS_PER_UM3 = 1.7e-3
_CELL_PER_MM = 0.09
_LUMEN_PER_MM = 0.07


@dataclass(frozen=True)
class Mount:
    """The grid of the specimen, with the axis in the middle of x and y."""

    width: int
    rows: int
    voxel_size_um: float

    @property
    def middle(self) -> Float64:
        return np.array([(count - 1) / 2 for count in (self.width, self.width, self.rows)])

    def to_atlas_um(self, points: Float64) -> Float64:
        """Map (…, xyz) voxel positions to their true offsets from the middle of the atlas."""
        return np.asarray(sum(self._share_um(points[..., axis], axis) for axis in range(3)))

    def _share_um(self, positions: Float64, axis: int) -> Float64:
        """Evaluate one axis's term of the map, which is a sum of one curve per axis."""
        upright = np.array([[0, 0, 1], [0, 1, 0], [-1, 0, 0]])
        turned = Rotation.from_euler("xyz", [3, -2, 5], degrees=True).as_matrix()
        linear = upright @ turned @ np.diag([1.0, 1.05, 1.04])
        bends_um = np.array([[9, 12, 8], [7, 6, 12], [10, 14, 11]])[axis]
        offsets_um = (positions[..., None] - self.middle[axis]) * self.voxel_size_um
        waves = np.sin(offsets_um / [170, 210, 150] + [0.6 + axis, 2.1 * axis, 4.0 - axis])
        return np.asarray(offsets_um * linear[:, axis] + bends_um * waves - [9, 0, 0])

    def tables(self, shape: tuple[int, ...]) -> list[Float32]:
        """Tabulate each x, y and z position's term in a (z, y, x) index of the drawn atlas."""
        shares = [
            self._share_um(np.arange(count, dtype=np.float64), axis)[:, ::-1] / _DRAWN_UM
            for axis, count in enumerate((self.width, self.width, self.rows))
        ]
        shares[0] = shares[0] + (np.array(shape) - 1) / 2
        return [np.ascontiguousarray(share, np.float32) for share in shares]


def brain(mount: Mount, seed: int = 0) -> Float32:
    """Generate attenuation in 1/mm, as (y, x, z): projecting runs fastest with z last."""
    rng = np.random.default_rng(seed)
    labels = anatomy.labels(_DRAWN_UM)
    volume = np.zeros((mount.width, mount.width, mount.rows), np.float32)
    by_x, by_y, by_z = mount.tables(labels.shape)
    _sample(regions.contrast(labels, "attenuation"), by_x, by_y, by_z, volume)

    def labels_at(points: Float64) -> NDArray[np.uint8]:
        index = mount.to_atlas_um(points)[:, ::-1] / _DRAWN_UM + (np.array(labels.shape) - 1) / 2
        index = np.clip(np.rint(index).astype(np.intp), 0, np.array(labels.shape) - 1)
        return np.asarray(labels[tuple(index.T)])

    def anywhere(count: float) -> Float64:
        return rng.random((int(count), 3)) * 2 * mount.middle

    places = anywhere(volume.size * mount.voxel_size_um**3 * _CELLS_PER_UM3)
    density = regions.contrast(labels_at(places), "cells")
    chosen = rng.random(len(places)) < density
    # Where they are packed, cells are small; where they are few, some are large.
    radii_um = 3.0 + rng.exponential(0.9, chosen.sum()).clip(0, 3) * (1.1 - density[chosen])
    _draw_balls(volume, places[chosen], radii_um / mount.voxel_size_um, _CELL_PER_MM, False)

    starts = anywhere(2500)
    cortex = [regions.NUMBERS[name] for name in ("CTX1", "PIR", "HY", "HB", "MB", "OB", "CBmo")]
    paths, radii_um = _vessels(starts[np.isin(labels_at(starts), cortex)], mount, rng)
    _draw_balls(volume, paths, radii_um / mount.voxel_size_um, _LUMEN_PER_MM, True)
    return volume


def _vessels(tips: Float64, mount: Mount, rng: np.random.Generator) -> tuple[Float64, Float64]:
    """Grow trees that dive from the surface, wind, fork and taper.

    Return points and radii in µm.
    """
    step_um = 2.0
    headings = mount.middle - tips
    radii_um = rng.uniform(4.5, 8.5, len(tips))
    paths, path_radii_um = [], []
    while len(tips):
        headings /= np.linalg.norm(headings, axis=1, keepdims=True)
        tips = tips + headings * step_um / mount.voxel_size_um
        headings = headings + rng.normal(0, 0.55, tips.shape) / radii_um[:, None]
        radii_um = radii_um * 0.9955
        paths.append(tips)
        path_radii_um.append(radii_um)
        forks = np.flatnonzero(rng.random(len(tips)) < 0.018)
        tips = np.vstack([tips, tips[forks]])
        headings = np.vstack(
            [headings, np.cross(headings[forks], rng.normal(size=(len(forks), 3)))]
        )
        radii_um = np.concatenate([radii_um, 0.72 * radii_um[forks]])
        tips, headings, radii_um = (each[radii_um > 2.8] for each in (tips, headings, radii_um))
    return np.concatenate(paths), np.concatenate(path_radii_um)


@kernel(fastmath=True)
def _sample(source: Float32, by_x: Float32, by_y: Float32, by_z: Float32, volume: Float32) -> None:
    """Interpolate trilinearly at the sum of the three tables."""
    depth, height, width = source.shape
    for y in range(len(by_y)):
        for x in range(len(by_x)):
            for z in range(len(by_z)):
                a = by_x[x, 0] + by_y[y, 0] + by_z[z, 0]
                b = by_x[x, 1] + by_y[y, 1] + by_z[z, 1]
                c = by_x[x, 2] + by_y[y, 2] + by_z[z, 2]
                if not (0 <= a < depth - 1 and 0 <= b < height - 1 and 0 <= c < width - 1):
                    continue
                i, j, k = int(a), int(b), int(c)
                total = 0.0
                for near_i, share_i in ((i, i + 1 - a), (i + 1, a - i)):
                    for near_j, share_j in ((j, j + 1 - b), (j + 1, b - j)):
                        first, second = source[near_i, near_j, k], source[near_i, near_j, k + 1]
                        total += share_i * share_j * (first + (c - k) * (second - first))
                volume[y, x, z] = total


@kernel()
def _draw_balls(
    volume: Float32, centres: Float64, radii: Float64, per_mm: float, hollow: bool
) -> None:
    """Draw soft-edged balls in tissue only: they add `per_mm` or, if `hollow`, hold just that."""
    for ball in range(len(centres)):
        cx, cy, cz, radius = centres[ball, 0], centres[ball, 1], centres[ball, 2], radii[ball]
        for y in range(max(0, int(cy - radius)), min(volume.shape[0], int(cy + radius) + 2)):
            for x in range(max(0, int(cx - radius)), min(volume.shape[1], int(cx + radius) + 2)):
                for z in range(
                    max(0, int(cz - radius)), min(volume.shape[2], int(cz + radius) + 2)
                ):
                    distance = ((x - cx) ** 2 + (y - cy) ** 2 + (z - cz) ** 2) ** 0.5
                    cover = min(1.0, (radius - distance) / 1.4 + 0.35)
                    tissue = volume[y, x, z]
                    if cover > 0 and tissue > _LUMEN_PER_MM:
                        change = per_mm - tissue if hollow else per_mm * min(1, 2.6 - 6 * tissue)
                        volume[y, x, z] = tissue + cover * change
