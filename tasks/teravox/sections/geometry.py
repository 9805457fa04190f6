"""Section planes in atlas voxels. A position on a section is a pair of fractions of its edges."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from teravox.arrays import Float64
from teravox.sections.series import Anchoring
from teravox.sections.settings import Plane
from teravox.sections.targets import Points

CUTTING_AXIS: dict[Plane, int] = {"sagittal": 0, "coronal": 1, "horizontal": 2}

UPRIGHT: dict[Plane, Float64] = {
    "coronal": np.array([[1.0, 0, 0], [0, 0, -1]]),
    "sagittal": np.array([[0.0, -1, 0], [0, 0, -1]]),
    "horizontal": np.array([[1.0, 0, 0], [0, -1, 0]]),
}
"""Where u and v point in an image that is neither turned nor flipped."""


def vectors(anchoring: ArrayLike) -> Points:
    """Reshape an anchoring into the rows o, u and v."""
    return np.asarray(anchoring, dtype=np.float64).reshape(3, 3)


def as_anchoring(o: Points, u: Points, v: Points) -> Anchoring:
    return tuple(float(number) for number in (*o, *u, *v))


def to_atlas(anchoring: ArrayLike, fractions: ArrayLike) -> Points:
    plane = vectors(anchoring)
    return np.asarray(plane[0] + np.asarray(fractions, dtype=np.float64) @ plane[1:])


def to_section(anchoring: ArrayLike, point: ArrayLike) -> Points:
    """Project a point onto the unbounded plane, as fractions of the section's edges."""
    plane = vectors(anchoring)
    return np.asarray((np.asarray(point) - plane[0]) @ np.linalg.pinv(plane[1:]), dtype=np.float64)


def unit(vector: Points) -> Points:
    return vector / float(np.linalg.norm(vector))


def normal(anchoring: ArrayLike) -> Points:
    _, u, v = vectors(anchoring)
    return unit(np.cross(u, v).astype(np.float64))


def plane_of(anchorings: Iterable[Anchoring]) -> Plane:
    """Find the standard plane nearest to these anchorings; coronal if there are none."""
    direction = sum((np.abs(normal(one)) for one in anchorings), np.array([0, 1e-9, 0]))
    return next(plane for plane, axis in CUTTING_AXIS.items() if axis == direction.argmax())


def tilts_deg(anchoring: ArrayLike, plane: Plane) -> tuple[float, float]:
    """Measure the tilt from the standard plane along an upright image's width and height."""
    direction = normal(anchoring)
    towards = direction[CUTTING_AXIS[plane]]
    across, down = np.degrees(
        np.arctan2(-UPRIGHT[plane] @ direction * np.sign(towards), abs(towards))
    )
    return float(across), float(down)


def pixel_centres(width: int, height: int) -> Points:
    """Return the centre of each pixel as fractions of the edges, shaped (row, column, 2)."""
    across, down = (np.arange(width) + 0.5) / width, (np.arange(height) + 0.5) / height
    return np.stack(np.meshgrid(across, down), axis=-1)
