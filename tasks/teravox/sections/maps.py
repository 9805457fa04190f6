"""Atlas maps: oblique slices as in QuickNII, warped as in VisuAlign, and the `.flat` format."""

import struct
from typing import Any

import numpy as np
from numpy.typing import NDArray

from teravox.sections.atlas import Labels, Palette, T, sample
from teravox.sections.geometry import vectors
from teravox.sections.nonlinear import NonlinearWarp
from teravox.sections.series import Anchoring, SerialSection
from teravox.sections.targets import TargetAtlas

_BAND_PIXELS = 2**18
"""Coordinates take a hundred bytes a pixel, so large maps are made in bands."""


def native_size(anchoring: Anchoring) -> tuple[int, int]:
    """Return the width and height at which a pixel is about a voxel."""
    width, height = np.floor(np.linalg.norm(vectors(anchoring)[1:], axis=1)) + 1
    return int(width), int(height)


def oblique_slice(volume: NDArray[T], target: TargetAtlas, anchoring: Anchoring) -> NDArray[T]:
    """Sample a volume in the plane of an anchoring, at its native size."""
    o, u, v = vectors(anchoring)
    width, height = native_size(anchoring)
    image = np.empty((height, width), dtype=volume.dtype)
    for rows in _bands(width, height):
        points = o + u * np.arange(width)[:, None] / width + v * rows[:, None, None] / height
        image[rows] = sample(volume, target, points)
    return image


def section_map(
    volume: NDArray[T], target: TargetAtlas, section: SerialSection, size: tuple[int, int] | None
) -> NDArray[T]:
    """Slice a volume in a section's plane and warp it onto the image, at `size` if given."""
    return warp_to_image(oblique_slice(volume, target, section.known_anchoring), section, size)


def warp_to_image(
    linear: NDArray[T], section: SerialSection, size: tuple[int, int] | None = None
) -> NDArray[T]:
    """Warp an `oblique_slice` by the section's markers, and stretch it to `size`."""
    native = np.array(linear.shape[::-1])
    width, height = size or native
    if not (section.markers and section.size):
        rows = np.arange(height) * native[1] // height
        columns = np.arange(width) * native[0] // width
        return np.asarray(linear[np.ix_(rows, columns)])
    warp = NonlinearWarp(section.markers, section.size)
    image = np.zeros((height, width), dtype=linear.dtype)
    for rows in _bands(width, height):
        grid = np.stack(np.meshgrid(np.arange(width), rows), axis=-1)
        pixels = grid * section.size / (width, height)
        # The tolerance keeps a pixel that no marker moves from falling into its neighbour.
        source = np.trunc(warp.to_plane(pixels) * native / section.size + 1e-9).astype(np.int64)
        inside = ((source >= 0) & (source < native)).all(axis=-1)
        source[~inside] = 0
        image[rows] = np.where(inside, linear[source[..., 1], source[..., 0]], 0)
    return image


def _bands(width: int, height: int) -> list[NDArray[np.int64]]:
    step = max(1, _BAND_PIXELS // width)
    return [np.arange(top, min(top + step, height)) for top in range(0, height, step)]


def encode_flat(labels: Labels, palette_rows: int) -> bytes:
    depth = 1 if palette_rows <= 256 else 2
    height, width = labels.shape
    return struct.pack(">Bii", depth, width, height) + labels.astype(f">u{depth}").tobytes()


def colours(palette: Palette) -> NDArray[np.uint8]:
    return np.array([region.rgb for region in palette], dtype=np.uint8)


def palette_json(palette: Palette) -> list[dict[str, Any]]:
    """Build QuickNII's palette file, with each region's `id` in the annotation added."""
    return [
        {"index": index, **dict(zip(("red", "green", "blue"), region.rgb, strict=True))}
        | {"name": region.name, "id": region.id}
        for index, region in enumerate(palette)
    ]
