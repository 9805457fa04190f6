"""Small scans and jobs."""

from functools import cache

import h5py
import numpy as np
from scipy.spatial.transform import Rotation

from teravox.darkfield.demo import simulate
from teravox.darkfield.geometry import ProjectionGeometry
from teravox.darkfield.phantom import Bundle, Phantom
from teravox.darkfield.planning import plan_darkfield
from teravox.darkfield.poses import Poses, plan_poses
from teravox.darkfield.settings import DarkfieldSettings
from teravox.darkfield.sphere import design_axes, unit
from teravox.stage import Draft

FIBRE = unit(np.array([0.7, -0.4, 0.55]))
ROD = Phantom([Bundle(np.outer([-6, 6], FIBRE), radius=2.5)], radius=7.5)


@cache
def few_poses():
    return plan_poses(design_axes(9, 48), 5, 90)


@cache
def rod_scan():
    return simulate(ROD, few_poses(), (16, 16))


def random_poses(count):
    frames = Rotation.random(count, random_state=1).as_matrix()
    sensitivity = 0.6 * frames[:, 1:2] + 0.8 * frames[:, 2:]
    return Poses(np.concatenate([frames, sensitivity], axis=1))


def geometry_of(shape, detector, distance=None):
    centre = tuple((n - 1) / 2 for n in detector)
    return ProjectionGeometry(
        shape=shape,
        detector=detector,
        centre_px=centre,
        voxel_size_um=1,
        source_distance_voxels=distance,
    )


def write_scan(folder, datasets):
    with h5py.File(folder / "scan.h5", "w") as file:
        file.update(datasets)
    return str(folder / "scan.h5")


def stages_of(output, memory_bytes=2 * 10**9, **settings):
    draft = Draft(str(output), memory_bytes)
    plan_darkfield(draft, DarkfieldSettings(**{"pixel_size_um": 500, **settings}))
    return draft.stages


def angles_deg(vectors, axis):
    """Between lines; 90° for an absent peak."""
    lengths = np.linalg.norm(vectors, axis=-1).clip(1e-30)
    return np.degrees(np.arccos((np.abs(np.sum(vectors * axis, axis=-1)) / lengths).clip(0, 1)))
