"""Reading a user's landmarks and manual alignment into the volumes' own millimetres."""

import re

import numpy as np

from teravox import storage, urls
from teravox.arrays import Float64, Mask
from teravox.atlas.planned import AtlasImage
from teravox.errors import InputError
from teravox.formats import text
from teravox.registration.files.point_files import PointList, read_points
from teravox.registration.landmarks import Landmarks
from teravox.registration.settings import LandmarkSettings
from teravox.volumes import PlannedVolume
from teravox.warping.transforms import Affine

PlacedVolume = AtlasImage | PlannedVolume

_USUAL_UNITS_UM = (1000.0, 1.0)
"""ITK's programs take a header's lengths as they come, and Allen's are micrometres."""


def read_landmarks(
    settings: LandmarkSettings, atlas: AtlasImage, sample: PlannedVolume
) -> Landmarks:
    if settings.pairs:
        first, second = (read_points(settings.pairs, side) for side in ("atlas", "sample"))
    else:
        first, second = read_points(str(settings.atlas)), read_points(str(settings.sample))
    atlas_mm = _in_volume(first, atlas, settings.atlas_unit_um, "atlas")
    sample_mm = _in_volume(second, sample, settings.sample_unit_um, "sample")
    if len(atlas_mm) != len(sample_mm):
        raise InputError(
            f"{first.url} has {len(atlas_mm)} landmarks and {second.url} has {len(sample_mm)}. "
            "List the same points in both."
        )
    # Slicer numbers its points after the name of each list, so names need not agree.
    keys, others = ([name.casefold() for name in points.names] for points in (first, second))
    if len(set(keys)) == len(atlas_mm) and set(keys) == set(others):
        sample_mm = sample_mm[[others.index(key) for key in keys]]
    given = first.names or second.names or ("",) * len(atlas_mm)
    names = tuple(name or str(number) for number, name in enumerate(given, 1))
    return Landmarks(names=names, atlas_mm=atlas_mm.tolist(), sample_mm=sample_mm.tolist())


def _to_volume_mm(points: PointList, volume: PlacedVolume, unit_um: float) -> Float64:
    voxel_mm = np.array(volume.voxel_size_um) / 1000
    if points.space == "index":
        return np.asarray(points.values * voxel_mm)
    lengths_mm = points.values * unit_um / 1000
    if points.space == "physical":
        return _to_physical(volume).inverse()(lengths_mm)
    return lengths_mm - voxel_mm / 2 if points.space == "viewer" else lengths_mm


def _in_volume(
    points: PointList, volume: PlacedVolume, unit_um: float | None, side: str
) -> Float64:
    if unit_um or points.unit_um:
        units_um = [unit_um or points.unit_um or 0]
    elif points.space == "viewer":
        units_um = [min(volume.voxel_size_um)]
    else:
        units_um = list(_USUAL_UNITS_UM if points.space == "physical" else _USUAL_UNITS_UM[:1])
    candidates = [_to_volume_mm(points, volume, unit) for unit in units_um]
    for candidate in candidates:
        if _inside(candidate, volume).all() and _spans(candidate, volume):
            return candidate
    outside = np.flatnonzero(~_inside(candidates[0], volume))
    extent = " × ".join(f"{length:.3g}" for length in _extent_mm(volume))
    found = "the landmarks all lie in one spot of"
    if len(outside):
        place = ", ".join(f"{value:.4g}" for value in candidates[0][outside[0]])
        found = f"landmark {outside[0] + 1}, at ({place}) mm, lies outside"
    raise InputError(
        f"{points.url}: {found} the {side}, which spans {extent} mm. Check the order of x, y and "
        f"z, and set registration.landmarks.{side}_unit_um if the unit is another."
    )


def _extent_mm(volume: PlacedVolume) -> Float64:
    return np.divide(volume.extent_um, 1000)


def _inside(points_mm: Float64, volume: PlacedVolume) -> Mask:
    # A scan's size is only foreseen when the job is planned.
    slack = 0.1 if isinstance(volume, PlannedVolume) else 0.0
    shares = (points_mm + np.array(volume.voxel_size_um) / 2000) / _extent_mm(volume)
    return np.asarray((np.abs(shares - 0.5) <= 0.5 + slack).all(axis=-1))


def _spans(points_mm: Float64, volume: PlacedVolume) -> bool:
    return len(points_mm) < 2 or np.ptp(points_mm, axis=0).max() > 0.01 * _extent_mm(volume).min()


def _to_physical(volume: PlacedVolume) -> Affine:
    return Affine(np.array(volume.placement.axes).T, np.array(volume.placement.origin_mm))


def read_start(url: str, unit_um: float | None, atlas: AtlasImage, sample: PlannedVolume) -> Affine:
    """Read an ITK transform file or a Convert3D matrix, as ITK-SNAP saves them."""
    physical = _parse_transform(text.decode(storage.read(url), url), url)
    middle_mm = _extent_mm(atlas) / 2
    candidates = [
        _to_physical(atlas)
        .then(Affine(physical.matrix, physical.offset * unit / 1000))
        .then(_to_physical(sample).inverse())
        for unit in ([unit_um] if unit_um else _USUAL_UNITS_UM)
    ]
    best = min(candidates, key=lambda r: np.linalg.norm(r(middle_mm) - _extent_mm(sample) / 2))
    if not _inside(best(middle_mm), sample):
        raise InputError(
            f"{url} carries the atlas's middle to outside the sample. Align with the atlas as "
            "ITK-SNAP's main image, and set registration.start_unit_um if the unit is neither "
            "millimetres nor micrometres."
        )
    return best


def _parse_transform(content: str, url: str) -> Affine:
    def numbers(words: str) -> Float64:
        return np.array([text.to_number(word) for word in words.split()], float)

    lines = re.findall(r"^\s*(\w+)\s*:(.*)$", content, re.MULTILINE)
    entries = {key.lower(): value for key, value in lines}
    values, centre = numbers(entries.get("parameters", content)), np.zeros(3)
    if len(values) == 16 and not entries:
        from_ras = np.diag([-1.0, -1, 1, 1])
        matrix = (from_ras @ values.reshape(4, 4) @ from_ras)[:3]
        values = np.concatenate([matrix[:, :3].ravel(), matrix[:, 3]])
    elif len(lines) == len(entries):
        centre = numbers(entries.get("fixedparameters", "0 0 0"))
    else:
        values = np.empty(0)
    if len(values) != 12 or len(centre) != 3 or not np.isfinite([*values, *centre]).all():
        raise InputError(
            f"{url} is not one affine transform in three dimensions. Save the alignment from "
            f"ITK-SNAP's registration tool as an ITK transform file, in place of {urls.name(url)}."
        )
    matrix = values[:9].reshape(3, 3)
    return Affine(matrix, centre + values[9:] - matrix @ centre)
