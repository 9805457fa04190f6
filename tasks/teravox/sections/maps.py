"""Atlas maps: oblique slices by QuickNII's rule, bent by VisuAlign's, and the `.flat` format."""

import struct
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from teravox.errors import InputError
from teravox.sections.atlas import Labels, Region, T, sample
from teravox.sections.bending import Bending
from teravox.sections.geometry import vectors
from teravox.sections.series import Anchoring, Section
from teravox.sections.targets import Target

_FLAT_HEADER = struct.Struct(">Bii")
_BAND_PIXELS = 2**18
"""Coordinates take a hundred bytes a pixel, so large maps are made in bands."""


def native_size(anchoring: Anchoring) -> tuple[int, int]:
    """The width and height at which a pixel is about a voxel."""
    width, height = np.floor(np.linalg.norm(vectors(anchoring)[1:], axis=1)) + 1
    return int(width), int(height)


def cut(volume: NDArray[T], target: Target, anchoring: Anchoring) -> NDArray[T]:
    """The oblique slice of a volume, at its native size."""
    o, u, v = vectors(anchoring)
    width, height = native_size(anchoring)
    image = np.empty((height, width), dtype=volume.dtype)
    for rows in _bands(width, height):
        points = o + u * np.arange(width)[:, None] / width + v * rows[:, None, None] / height
        image[rows] = sample(volume, target, points)
    return image


def laid_over(
    linear: NDArray[T], section: Section, size: tuple[int, int] | None = None
) -> NDArray[T]:
    """A slice from `cut`, bent by the section's markers and stretched to `size`."""
    native = np.array(linear.shape[::-1])
    width, height = size or native
    if not (section.markers and section.size):
        rows, columns = (
            np.arange(height) * native[1] // height,
            np.arange(width) * native[0] // width,
        )
        return np.asarray(linear[np.ix_(rows, columns)])
    bending = Bending(section.markers, section.size)
    image = np.zeros((height, width), dtype=linear.dtype)
    for rows in _bands(width, height):
        pixels = (
            np.stack(np.meshgrid(np.arange(width), rows), axis=-1) * section.size / (width, height)
        )
        # The tolerance keeps a pixel that no marker moves from falling into its neighbour.
        source = np.trunc(bending.flatten(pixels) * native / section.size + 1e-9).astype(np.int64)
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
    return _FLAT_HEADER.pack(depth, width, height) + labels.astype(f">u{depth}").tobytes()


def decode_flat(data: bytes, name: str = "The map") -> Labels:
    """The palette rows in a `.flat` file, as (row, column)."""
    depth, width, height = _FLAT_HEADER.unpack_from(data.ljust(_FLAT_HEADER.size, b"\0"))
    expected = _FLAT_HEADER.size + depth * width * height
    if depth not in (1, 2) or min(width, height) < 1 or len(data) != expected:
        raise InputError(f"{name} is not a whole .flat file. Export it again.")
    pixels = np.frombuffer(data, f">u{depth}", offset=_FLAT_HEADER.size)
    return pixels.reshape(height, width).astype(np.uint16)


def colours(palette: Sequence[Region]) -> NDArray[np.uint8]:
    return np.array([region.colour for region in palette], dtype=np.uint8)


def palette_json(palette: Sequence[Region]) -> list[dict[str, Any]]:
    """QuickNII's palette file, to which each region's `id` in the annotation is added."""
    return [
        {"index": index, **dict(zip(("red", "green", "blue"), region.colour, strict=True))}
        | {"name": region.name, "id": region.id}
        for index, region in enumerate(palette)
    ]
