"""The `[volume]` section of a job, and the kinds of value that other sections share with it."""

from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, PositiveFloat

from teravox.settings import Settings, Url


def checked_orientation(letters: str) -> str:
    letters = letters.strip().upper()
    if len(letters) != 3 or any(len(set(pair) & set(letters)) != 1 for pair in ("RL", "AP", "SI")):
        raise ValueError(
            f"{letters!r} is no orientation. Give one of R or L, A or P, and S or I for each of "
            'x, y and z, saying where it increases to, as in "RIA"'
        )
    return letters


def _for_all_axes(value: Any) -> Any:
    return [value] * 3 if isinstance(value, int | float) else value


Orientation = Annotated[str, AfterValidator(checked_orientation)]
"""Where x, y and z increase to, in capitals."""

VoxelSize = Annotated[
    tuple[PositiveFloat, PositiveFloat, PositiveFloat], BeforeValidator(_for_all_axes)
]
"""x, y, z; one number stands for all three."""


class VolumeSettings(Settings):
    """A finished volume to start from."""

    source: Url
    """An NRRD, NIfTI or TIFF file, a folder or glob of TIFF slices, Zarr, or precomputed."""
    voxel_size_um: VoxelSize | None = None
    orientation: Orientation | None = None
