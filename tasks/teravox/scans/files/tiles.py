"""Apply the job's settings to what was found of one tile, and refuse what stays ambiguous."""

import numpy as np

from teravox import urls
from teravox.arrays import Float64, Indices
from teravox.errors import InputError
from teravox.scans import angles
from teravox.scans.description import Angles, AngleSource, FlatSet, Tile
from teravox.scans.files.found import AmbiguousScan, FoundTile, joined
from teravox.scans.files.motion import rise_of, shifts_of
from teravox.scans.files.reader import TileReader
from teravox.scans.files.series import as_sinograms
from teravox.scans.settings import ScanSettings

_ANGLE_KEYS = "Name the right list in scan.angles or scan.datasets, or set scan.angle_range_deg."


def resolve_tile(found: FoundTile, name: str, settings: ScanSettings) -> Tile:
    _detect_sinograms(found)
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
    tile = Tile(
        name=name,
        rows=stack.rows,
        columns=stack.columns,
        dtype=stack.dtype,
        projections=stack.frames.pick(kept) if settings.exclude_frames else stack.frames,
        angles=_angles(found, kept, settings),
        flats=tuple(flats),
        darks=joined(found.darks).frames if found.darks else None,
        bottom_row_first=order == "bottom-first" if order else found.bottom_row_first,
        axis_offset_mm=found.axis_offset_mm,
        height_mm=found.height_mm,
        rise=rise_of(found, kept, settings),
        shifts=shifts_of(found, kept),
        saturation=settings.saturation,
    )
    if not flats and settings.flats is None:
        _check_normalised(found, tile)
    elif flats and not found.darks and settings.darks is None:
        found.warnings.append("No darks were found, so the dark level is taken as 0.")
    return tile


def _detect_sinograms(found: FoundTile) -> None:
    """Take for sinograms a single image, or a file whose rows and not pages match the angles."""
    stack = found.projections
    if found.format not in ("TIFF", "EDF") or len(stack.frames.files()) > 1 or found.flats:
        return
    listed = len(found.angles.values) if found.angles else None
    if stack.frames.count == 1 or stack.frames.count != listed == stack.rows:
        found.projections = as_sinograms(stack)
        found.warnings.append("The image is read as a sinogram, with one row per angle.")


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


def _angles(found: FoundTile, kept: Indices, settings: ScanSettings) -> Angles:
    count, listed = found.projections.frames.count, found.angles
    if found.gap and (listed is None or len(listed.values) != count):
        raise InputError(
            f"{found.gap}: missing from its series. Put it back, or give scan.angles a list with "
            f"one angle for each of the {count} frames that are there."
        )
    source: AngleSource | tuple[float, float]
    if settings.angle_range_deg:
        first_deg, last_deg = settings.angle_range_deg
        source, entries = (first_deg, (last_deg - first_deg) / (count - 1)), kept
        angles_deg, place = first_deg + source[1] * kept, "scan.angle_range_deg"
    elif listed is None:
        raise AmbiguousScan(f"{found.url}: no angles were found in or beside it. {_ANGLE_KEYS}")
    else:
        entries, place = _entries(found, listed.values)[kept], listed.file
        values = listed.values[entries]
        if not np.isfinite(values).all():
            raise InputError(
                f"{place}: the angle of projection {kept[np.isfinite(values).argmin()]} is not a "
                "number. Leave it out with scan.exclude_frames, or set scan.angle_range_deg."
            )
        unit = settings.angle_unit or angles.likely_unit(values, listed.unit)
        if settings.angle_unit is None and listed.unit not in (None, unit):
            found.warnings.append(f"The angles are labelled {listed.unit} but read as {unit}.")
        source = AngleSource(file=listed.file, dataset=listed.dataset, unit=unit)
        angles_deg = values if unit == "degrees" else np.degrees(values)
    covered_deg, step_deg = angles.coverage_deg(angles_deg)
    if step_deg == 0:
        raise InputError(f"{place}: all projections have the same angle. {_ANGLE_KEYS}")
    return Angles(
        source=source,
        picked=angles.as_ranges(entries),
        reversed=settings.rotation_sense == "reversed",
        covered_deg=round(covered_deg, 6),
        step_deg=round(step_deg, 9),
    )


def _entries(found: FoundTile, recorded: Float64) -> Indices:
    """Find each projection's entry in the angle list, which may count flats and darks too."""
    count = found.projections.frames.count
    if (entries := found.entries_in(len(recorded))) is not None:
        return entries
    entries = angles.entries_of_frames(recorded, count)
    if entries is None:
        assert found.angles is not None
        raise AmbiguousScan(
            f"{found.angles.file} has {len(recorded)} angles, but {found.projections.place} has "
            f"{count} projections, and it is not clear which belong together. {_ANGLE_KEYS}"
        )
    if len(recorded) > count:
        found.warnings.append(
            f"Of {len(recorded)} angles for {count} projections, entries {entries[0] + 1} to "
            f"{entries[-1] + 1} are used."
        )
    return entries


def _check_normalised(found: FoundTile, tile: Tile) -> None:
    """Refuse a tile without flats, unless its frames are transmissions already."""
    if np.dtype(tile.dtype).kind == "f":
        with TileReader(tile) as reader:
            row = reader.projections([0], slice(tile.rows // 2, tile.rows // 2 + 1))
        if 0.5 < np.percentile(np.nan_to_num(row), 95) < 1.5 and (row < 0).mean() < 0.02:
            found.warnings.append("There are no flats. The frames are taken as transmissions.")
            return
    place = urls.join(found.url, "pre_ref.nxs") if found.format == "ANATOMIX" else found.url
    raise AmbiguousScan(
        f"{place}: no flats were found. Name their files in scan.flats or their dataset in "
        'scan.datasets.flats, or set scan.flats = "none" to normalise by the air beside the sample.'
    )
