"""A user's volume as its headers describe it."""

from typing import Any, Literal

import numpy as np

from teravox.errors import InputError
from teravox.volumes.headers import HeaderGeometry
from teravox.volumes.pyramid import Voxels

# Neuroglancer shows every other type as it is.
_CONVERTED_TO = {"bool": "uint8", "int64": "int32", "float16": "float32", "float64": "float32"}


class VolumeFile(HeaderGeometry):
    url: str
    kind: Literal["raw", "gzip", "bzip2", "text", "tiff", "zarr", "zarr3", "precomputed"]
    """The first four are one contiguous array, as in NRRD, NIfTI and ImageJ's large stacks."""
    shape: tuple[int, int, int]
    stored_dtype: str
    """With its byte order."""
    files: tuple[str, ...]
    """The files that hold the voxels, in order."""
    offset: int = 0
    """Bytes of the file before the voxels, or before their compressed stream."""
    skip: int = 0
    """Bytes of the stream before the voxels."""
    pages: tuple[int, ...] = ()
    """The slices in each TIFF file."""
    chunk: tuple[int, ...] = ()
    """The block that a chunked array is stored in."""
    axes: tuple[int, int, int] = (0, 1, 2)
    """Where z, y and x are among that array's axes."""
    absent_chunks: int = 0
    slope: float = 1.0
    intercept: float = 0.0
    fingerprint: str = ""

    @property
    def dtype(self) -> str:
        """The type in which the volume is worked on and published."""
        name = np.dtype(self.stored_dtype).name
        return _CONVERTED_TO.get(name, name)

    @property
    def is_sequential(self) -> bool:
        return self.kind in ("gzip", "bzip2", "text")

    def convert(self, stored: Voxels) -> Voxels:
        """Convert stored voxels to `dtype`. Integers keep their values; NaN and inf become 0."""
        voxels = stored.astype(self.dtype, copy=False)
        if voxels.dtype.kind == "f":
            for plane in voxels:
                if (self.slope, self.intercept) != (1, 0):
                    plane[...] = plane * self.slope + self.intercept
                plane[~np.isfinite(plane)] = 0
        elif voxels.itemsize < stored.itemsize and not np.array_equal(voxels, stored):
            raise InputError(
                f"{self.url}: its 64-bit integers do not fit 32 bits, and Neuroglancer shows no "
                "signed ones that large. Save it as uint32, uint64 or float32."
            )
        return voxels


def spatial_shape(url: str, shape: tuple[int, ...]) -> tuple[int, int, int]:
    """Drop singleton time and channel axes, and refuse a shape that does not leave three."""
    sizes = [int(count) for count in shape]
    while len(sizes) > 3 and 1 in sizes:
        sizes.remove(1)
    if len(sizes) != 3 or min(sizes) < 1:
        raise InputError(
            f"{url}: it holds an array of {' × '.join(map(str, shape[::-1]))}, which is not one "
            "volume. Save a single channel with three axes."
        )
    return sizes[0], sizes[1], sizes[2]


def checked_dtype(url: str, dtype: Any) -> str:
    if dtype is None or np.dtype(dtype).kind not in "biuf" or np.dtype(dtype).itemsize > 8:
        raise InputError(f"{url}: its voxels are {dtype}, not grey values. Save a single channel.")
    return str(np.dtype(dtype).str)
