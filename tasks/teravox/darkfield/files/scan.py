"""Phase steps and poses, from either kind of input."""

from collections.abc import Iterator
from itertools import repeat
from typing import Any

from numpy.typing import NDArray

from teravox.darkfield.description import SteppingScan
from teravox.darkfield.files import hdf5, tiffs
from teravox.darkfield.poses import Poses, validate_poses
from teravox.darkfield.settings import DarkfieldSettings
from teravox.darkfield.stepping import MIN_STEPS, binned
from teravox.errors import InputError


def describe_scan(settings: DarkfieldSettings) -> SteppingScan:
    """Check all that can be checked without reading frames."""
    if settings.poses:
        source = tiffs.describe(settings.steps, settings.reference, settings.poses)
    else:
        source = hdf5.describe(str(settings.file))
    if source.steps < MIN_STEPS:
        raise InputError(
            f"{settings.file or settings.steps[0]}: a view has {source.steps} phase steps. "
            f"A cosine needs at least {MIN_STEPS}, spread evenly over one period."
        )
    read_poses(source)
    return source


def read_poses(source: SteppingScan) -> Poses:
    vectors = tiffs.read_table(source.poses_url) if source.series else hdf5.read_vectors(source)
    return validate_poses(vectors, source.poses_url)


def read_binned(
    source: SteppingScan, views: range, binning: int
) -> Iterator[tuple[NDArray[Any], NDArray[Any]]]:
    """Yield the binned steps and reference of each view."""
    reader = tiffs if source.series else hdf5

    def series(name: str, wanted: range) -> Iterator[NDArray[Any]]:
        return (binned(frames, binning) for frames in reader.read_views(source, name, wanted))

    if source.has_reference_per_view:
        return zip(series("steps", views), series("reference", views), strict=True)
    (reference,) = series("reference", range(1))
    return zip(series("steps", views), repeat(reference))
