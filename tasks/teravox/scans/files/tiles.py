"""Apply the job's settings to what was found of one tile, and refuse what stays ambiguous."""

import numpy as np

from teravox.arrays import Indices
from teravox.errors import InputError
from teravox.scans.description import Angles, FlatSet, Tile
from teravox.scans.files.angle_sources import angles_of
from teravox.scans.files.decoding import decoded
from teravox.scans.files.found import DARK, FLAT, PROJECTION, FoundTile, joined
from teravox.scans.files.motion import rise_of, shifts_of
from teravox.scans.files.series import as_sinograms
from teravox.scans.settings import ScanSettings

_MOST_RETURN_VIEWS = 10
_NO_ANGLES = Angles(source=(0, 0), picked=(), covered_deg=0, step_deg=0)
"""Frames are looked at before their angles are known."""


def split_series(found: FoundTile, settings: ScanSettings) -> None:
    """Take the darks and flats that the job numbers out of the projections."""
    if not (settings.dark_frames or settings.flat_frames):
        return
    if found.keys is not None:
        raise InputError(
            f"{found.url} marks its own darks and flats. Remove scan.dark_frames and "
            "scan.flat_frames."
        )
    keys = np.full(found.projections.frames.count, PROJECTION)
    for key, ranges in ((DARK, settings.dark_frames), (FLAT, settings.flat_frames)):
        for first, last in ranges:
            if last >= len(keys) or (keys[first : last + 1] != PROJECTION).any():
                raise InputError(
                    f"{found.url} has the frames 0 to {len(keys) - 1}, so [{first}, {last}] lies "
                    "outside or is named twice. Correct scan.dark_frames and scan.flat_frames."
                )
            keys[first : last + 1] = key
    found.sort_by_keys(keys)


def resolve_tile(found: FoundTile, name: str, settings: ScanSettings) -> Tile:
    _detect_sinograms(found)
    _drop_return_views(found, settings)
    stack = found.projections
    for reference in [stack for stack, _ in found.flats] + found.darks:
        reference.check_matches(stack)
    kept = _kept(found, settings)
    flats = [
        FlatSet(
            frames=joined([stack for stack, at in found.flats if at == at_frame]).frames,
            at_frame=int(np.searchsorted(kept, at_frame)),
        )
        for at_frame in sorted({at for _, at in found.flats})
    ]
    order = settings.row_order
    transposed = settings.axis == "horizontal" if settings.axis else found.transposed
    tile = Tile(
        name=name,
        rows=stack.columns if transposed else stack.rows,
        columns=stack.rows if transposed else stack.columns,
        dtype=stack.dtype,
        projections=stack.frames.pick(kept) if settings.exclude_frames else stack.frames,
        angles=_NO_ANGLES,
        flats=tuple(flats),
        darks=joined(found.darks).frames if found.darks else None,
        bottom_row_first=order == "bottom-first" if order else found.bottom_row_first,
        transposed=transposed,
        axis_offset_mm=found.axis_offset_mm,
        height_mm=found.height_mm,
        saturation=settings.saturation,
    )
    tile = decoded(tile, found, settings)
    motion = {
        "angles": angles_of(found, tile, kept, settings),
        "rise": rise_of(found, kept, settings),
        "shifts": shifts_of(found, kept),
    }
    return tile.model_copy(update=motion)


def _detect_sinograms(found: FoundTile) -> None:
    """Take for sinograms a single image, or a file whose rows and not pages match the angles."""
    stack = found.projections
    if found.flats or len(stack.frames.files()) > 1 or stack.frames.runs[0].sinograms:
        return
    listed = len(found.angles.values) if found.angles else None
    if stack.frames.count == 1 or (found.is_images and stack.frames.count != listed == stack.rows):
        found.projections = as_sinograms(stack)
        found.warnings.append("The image is read as a sinogram, with one row per angle.")


def _drop_return_views(found: FoundTile, settings: ScanSettings) -> None:
    """Where the metadata gives the angles, leave out the frames after those that it counts."""
    count, planned = found.projections.frames.count, int(found.stated.get("projection_count", 0))
    if 0 < count - planned <= _MOST_RETURN_VIEWS < planned and not (
        found.angles or settings.angle_range_deg
    ):
        found.projections = found.projections.pick(range(planned))
        found.warnings.append(f"{count - planned} frames after the {planned} planned are left out.")


def _kept(found: FoundTile, settings: ScanSettings) -> Indices:
    count = found.projections.frames.count
    keep = np.ones(count, bool)
    for first, last in settings.exclude_frames:
        if last >= count:
            raise InputError(
                f"{found.url} has the projections 0 to {count - 1}, but scan.exclude_frames names "
                f"{last}. Count from 0, without flats and darks."
            )
        keep[first : last + 1] = False
    if keep.sum() < 2:
        raise InputError(
            f"{found.url} leaves {keep.sum()} projections, too few for a scan. "
            "Check scan.files and scan.exclude_frames."
        )
    return np.flatnonzero(keep)
