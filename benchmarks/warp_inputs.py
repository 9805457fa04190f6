"""Generated input for the warp: noisy tissue, and a chain of an affine and a B-spline."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import nrrd
import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter
from scipy.spatial.transform import Rotation

from tests.warping.elastix_files import spline_entries, write_parameters

VOXEL_MM = 0.00065
TURN = Rotation.from_rotvec(np.radians(25) * np.array([0.48, 0.6, 0.64])).as_matrix()
"""About a slanted axis, as the paper's brain is turned by some 30°."""


def tissue(shape: Sequence[int], noise: float = 400) -> NDArray[Any]:
    """Cell-sized blobs and white noise. A block repeats, too far apart for gzip to see."""
    rng = np.random.default_rng(0)
    blobs = gaussian_filter(rng.standard_normal((130,) * 3, np.float32), 4, mode="wrap")
    block = (
        30000 + 1500 * blobs / blobs.std() + noise * rng.standard_normal(blobs.shape, np.float32)
    )
    return np.pad(block.astype(np.uint16), [(0, max(0, n - 130)) for n in shape], "wrap")[
        tuple(map(slice, shape))
    ]


def write_chain(folder: Path, shape: Sequence[int]) -> list[Path]:
    """Onto a grid of the volume's own size, of which nine tenths fall inside it."""
    size = np.array(shape[::-1])
    fixed = {"Size": size, "Spacing": [VOXEL_MM] * 3}
    knot_mm, knots = 128 * VOXEL_MM, size // 128 + 8
    bend = np.random.default_rng(1).normal(0, 2 * VOXEL_MM, 3 * knots.prod())
    first = write_parameters(
        folder / "TransformParameters.0.txt", "AffineTransform", [*(0.9 * TURN).ravel(), 0, 0, 0],
        CenterOfRotationPoint=size * VOXEL_MM / 2, **fixed,
    )  # fmt: skip
    last = write_parameters(
        folder / "TransformParameters.1.txt", "RecursiveBSplineTransform", bend, first, **fixed,
        **spline_entries(knots, [knot_mm] * 3, [-3 * knot_mm] * 3),
    )  # fmt: skip
    return [first, last]


def write_job(folder: Path, voxels: NDArray[Any]) -> list[Path]:
    """A job that publishes only the warped volume, and the files of its chain."""
    folder.mkdir()
    header = {"encoding": "raw", "spacings": [VOXEL_MM] * 3, "units": ["mm"] * 3}
    nrrd.write(str(folder / "volume.nrrd"), voxels.T, header)
    first, last = write_chain(folder, voxels.shape)
    (folder / "job.toml").write_text(
        'output = "out"\n[volume]\nsource = "volume.nrrd"\n'
        f'[transform]\nelastix = "{last.name}"\n[publish]\nvolumes = ["registered"]\n'
    )
    return [first, last]
