"""Resample an overlapping tile's mean projection onto this tile."""

from collections.abc import Callable

import numpy as np
from scipy import ndimage

from teravox.arrays import Float32
from teravox.tomography.alignment.poses import FramePose
from teravox.tomography.preprocessing.rings import OverlapReference

_LEAST_COLUMNS = 8
_SAME_PIXELS_PX = 2


def overlap_reference(
    poses: tuple[FramePose, FramePose],
    rows: tuple[range, range],
    other_mean: Callable[[], Float32],
    is_full_turn: bool,
) -> OverlapReference | None:
    """Resample the other tile's log mean onto this one; None if they do not overlap.

    `poses` and `rows` are this tile's, then the other's.
    """
    own, other = poses
    apart_px = max(abs(own.axis_px - other.axis_px), abs(own.top_px - other.top_px))
    if other.side > 0 and apart_px < _SAME_PIXELS_PX:
        return None
    corners = np.meshgrid([rows[1].start, rows[1].stop - 1.0], [0, other.shape[1] - 1.0])
    seen = np.sort(np.reshape(own.to_frame(*other.from_frame(*corners)), (2, 4)))[:, 1:3]
    top, left = np.maximum(np.ceil(seen[:, 0] - 0.5), [rows[0].start, 0]).astype(int)
    bottom, right = np.minimum(seen[:, 1] + 1.5, [rows[0].stop, own.shape[1]]).astype(int)
    if bottom <= top or right - left < _LEAST_COLUMNS:
        return None
    grid = np.meshgrid(np.arange(top, bottom, 1.0), np.arange(left, right, 1.0), indexing="ij")
    down, across = other.to_frame(*own.from_frame(*grid))
    log_mean = ndimage.map_coordinates(
        np.log(other_mean()), [down - rows[1].start, across], mode="nearest"
    )
    return OverlapReference(
        slice(top - rows[0].start, bottom - rows[0].start),
        slice(left, right),
        log_mean,
        is_full_turn or other.side > 0,
    )
