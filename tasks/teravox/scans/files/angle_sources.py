"""Give each projection its angle: from the job, a list, the names, the metadata or the frames."""

import numpy as np

from teravox.arrays import Float64, Indices
from teravox.errors import InputError
from teravox.scans import angles
from teravox.scans.description import Angles, AngleSource, ListedAngles, Tile
from teravox.scans.files.decoding import sample
from teravox.scans.files.found import AmbiguousScan, FoundTile
from teravox.scans.files.reader import TileReader
from teravox.scans.rotation_range import Closure, closure
from teravox.scans.settings import ScanSettings

_ANGLE_KEYS = "Name the right list in scan.angles or scan.datasets, or set scan.angle_range_deg."
_ROWS = 64


def angles_of(found: FoundTile, tile: Tile, kept: Indices, settings: ScanSettings) -> Angles:
    count, listed, named = found.projections.frames.count, found.angles, found.named_angles
    is_named = named is not None and not (listed or settings.angle_range_deg)
    if found.gap and not is_named and (listed is None or len(listed.values) != count):
        raise InputError(
            f"{found.gap}: missing from its series. Put it back, or give scan.angles a list with "
            f"one angle for each of the {count} frames that are there."
        )
    source: AngleSource | ListedAngles | tuple[float, float]
    entries, place = kept, found.url
    if settings.angle_range_deg:
        first_deg, last_deg = settings.angle_range_deg
        source = first_deg, (last_deg - first_deg) / (count - 1)
        angles_deg, place = first_deg + source[1] * kept, "scan.angle_range_deg"
    elif listed is not None:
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
    elif named is not None:
        source, angles_deg = ListedAngles(degrees=tuple(named.tolist())), named[kept]
        found.warnings.append("The decimals in the frames' names are assumed to be degrees.")
        found.warnings += ["Frames are missing from the numbering."] * bool(found.gap)
    else:
        source = _even_angles(found, tile)
        angles_deg = source[0] + source[1] * kept
    if named is not None and abs((angles_deg - named[kept] + 180) % 360 - 180).max() > 0.1:
        found.warnings.append("The angles in use differ from those in the names of the frames.")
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


def _even_angles(found: FoundTile, tile: Tile) -> tuple[float, float]:
    """Derive the first angle and the step from the metadata or, failing that, from the frames."""
    stated, count = found.stated, found.projections.frames.count
    planned = int(stated.get("projection_count", count))
    if planned < count:
        raise AmbiguousScan(
            f"{found.url} has {count} projections and no angles, but {planned} were planned. "
            f"{_ANGLE_KEYS}"
        )
    if planned > count:
        found.warnings.append(
            f"Of {planned} projections that were planned, {count} are there. They are taken to "
            "be the first."
        )
    first_deg = stated.get("first_angle_deg", 0.0)
    if step_deg := stated.get("angle_step_deg"):
        return first_deg, step_deg
    span_deg = stated.get("angle_span_deg") or stated.get("last_angle_deg", first_deg) - first_deg
    seen = _closure(found, tile) if found.layout and planned == count else None
    if found.layout is None or planned < 2 or not (span_deg or seen):
        raise AmbiguousScan(f"{found.url}: no angles were found in or beside it. {_ANGLE_KEYS}")
    basis = "Only the range of the angles is recorded."
    habit = found.layout.includes_last_angle
    if seen and not span_deg:
        span_deg, habit = seen.span_deg, None
        basis = "No angles are recorded, so the last projections were compared with the first."
    # An odd number of views usually means that both ends were taken.
    opinions = (
        seen.includes_last_angle if seen and seen.span_deg == abs(span_deg) else None,
        habit,
        planned % 2 == 1 or span_deg % 180 != 0,
    )
    step_deg = span_deg / (planned - next(each for each in opinions if each is not None))
    found.warnings.append(
        f"{basis} Even steps from {first_deg:g}° to {first_deg + step_deg * (count - 1):g}° are "
        "assumed. If that is wrong, set scan.angle_range_deg."
    )
    return first_deg, step_deg


def _closure(found: FoundTile, tile: Tile) -> Closure | None:
    every = found.projections.frames
    if every.count < 12 or tile.columns < 8:
        return None
    last, top = every.count - 1, max(0, (tile.rows - _ROWS) // 2)
    chosen = [0, 1, 2, last, last - 1, last - 2, last // 4, last // 3, 2 * last // 3]
    with TileReader(tile) as reader:
        views = reader.read(every, chosen, slice(top, top + _ROWS)).astype(np.float64)
    dark = sample(tile, tile.darks, 5, _ROWS).mean(axis=0) if tile.darks else 0.0
    flats = [sample(tile, each.frames, 20, _ROWS).mean(axis=0) - dark for each in tile.flats[:2]]
    views = np.nan_to_num(views - dark)
    with np.errstate(all="ignore"):
        views = -np.log(views / (np.mean(flats, axis=0) if flats else views.max()))
    views[:, ~np.isfinite(views).all(axis=0)] = 0
    return closure(views[:3], views[3:6], views[6:])
