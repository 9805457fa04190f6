"""A simulated scan of fibre bundles: one curved, two that cross at 70°."""

from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from teravox.darkfield.phantom import Bundle, Phantom, rays_of_view, stepping_curves
from teravox.darkfield.poses import NAMES, Poses, plan_poses
from teravox.darkfield.sphere import design_axes, perpendiculars, unit

WIDTH_PX = 40
_STEPS = 8
_COUNTS = 20_000

_JOB = """\
output = "out"

[darkfield]
file = "scan.h5"
pixel_size_um = 508
"""


def write_demo(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    poses = plan_poses(design_axes(13, 94), views_per_axis=11, max_elevation_deg=41.6)
    with h5py.File(folder / "scan.h5", "w") as file:
        for name, data in simulate(bundles(), poses, (WIDTH_PX, WIDTH_PX)).items():
            file.create_dataset(name, data=data, track_times=False)
    (folder / "job.toml").write_text(_JOB, encoding="utf-8")


def bundles() -> Phantom:
    """Make an arch above a crossing, in a plane that is oblique to every axis."""
    normal = unit(np.array([0.25, -0.3, 1.0]))
    along, aside = perpendiculars(normal)
    turns_rad = np.radians(np.linspace(0, 180, 19))[:, None]
    arch = 12 * (np.cos(turns_rad) * along + np.sin(turns_rad) * aside) + 6 * normal
    straight = [
        np.outer([-15, 15], np.cos(angle_rad) * along + np.sin(angle_rad) * aside) - 4 * normal
        for angle_rad in np.radians([25, 95])
    ]
    return Phantom([Bundle(points, radius=3.2) for points in [arch, *straight]], radius=18.5)


def simulate(
    phantom: Phantom, poses: Poses, detector: tuple[int, int], source_distance: float | None = None
) -> dict[str, NDArray[Any]]:
    """Simulate a scan's datasets with photon noise. The reference is the mean of ten exposures."""
    random, air = np.random.default_rng(0), np.zeros(detector)
    reference = random.poisson(stepping_curves(air, air, _STEPS, 10 * _COUNTS)) / 10
    steps = np.empty((len(poses), _STEPS, *detector), np.uint16)
    for frames, pose in zip(steps, poses.vectors, strict=True):
        integrals = phantom.line_integrals(*rays_of_view(pose, detector, source_distance))
        frames[...] = random.poisson(stepping_curves(*integrals, _STEPS, _COUNTS))
    vectors = dict(zip(NAMES, poses.vectors.transpose(1, 0, 2), strict=True))
    return {"steps": steps, "reference": reference.astype(np.float32), **vectors}
