"""Transforms with a known form, and a whole warp from an array to an array."""

import numpy as np
from scipy.ndimage import map_coordinates
from scipy.spatial.transform import Rotation

from teravox.publishing.files import open_precomputed
from teravox.publishing.planning import PublishTarget
from teravox.publishing.settings import PublishSettings
from teravox.warping.files import save_transform
from teravox.warping.planning import Warp, plan_warp
from teravox.warping.transforms import Affine, BSpline, Transform, voxel_indices
from tests.volumes.support import draft_in, run


def centre_mm(grid):
    return np.subtract(grid.size, 1) * grid.voxel_size_um / 2000


def tumbled(fixed, moving, degrees=35.0, knot_mm=0.4, bend_mm=0.03):
    """A smooth bend, then a turn about the middle."""
    counts = np.ceil(2 * centre_mm(fixed) / knot_mm).astype(int)[::-1] + 4
    coefficients = np.random.default_rng(1).normal(0, bend_mm, (*counts, 3))
    bend = BSpline(coefficients, Affine(np.eye(3) * knot_mm, np.full(3, -1.5 * knot_mm)))
    turn = Rotation.from_rotvec(np.radians(degrees) * np.array([0.48, 0.6, 0.64])).as_matrix()
    return Transform((bend, Affine(turn, centre_mm(moving) - turn @ centre_mm(fixed))))


def warped(
    folder, volume, fixed, transform, publish=None, labels=False, memory_bytes=2 * 10**9, **how
):
    draft = draft_in(folder, memory_bytes)
    save_transform(f"{folder}/transform.npz", transform)
    warp = Warp(fixed=fixed, transform_url=f"{folder}/transform.npz", **how)
    target = PublishTarget(path="registered", view="registered", labels=labels)
    plan_warp(draft, volume, warp, publish or PublishSettings(), target)
    run(draft)
    return open_precomputed(f"{draft.output}/public/registered").read()


def plainly_warped(voxels, volume, fixed, transform, order):
    """The plain twin of the warp, and each voxel's distance inside the source's faces."""
    points = transform(voxel_indices(fixed.shape) * fixed.voxel_size_um / 1000)
    at = (points * 1000 / volume.voxel_size_um)[..., ::-1]
    depth = np.minimum(at + 0.5, np.subtract(voxels.shape, 0.5) - at).min(axis=-1)
    values = map_coordinates(voxels, np.moveaxis(at, -1, 0), float, order, "mirror")
    return np.where(depth >= 0, values, 0), depth
