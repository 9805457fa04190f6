"""Give each projection its angle: from the job, a list, the names, the metadata or the frames."""

import numpy as np

from teravox.arrays import Float64, Indices, spread
from teravox.errors import InputError
from teravox.scans import angles
from teravox.scans.description import Angles, AngleSource, Frames, ListedAngles, Tile
from teravox.scans.files.decoding import sample
from teravox.scans.files.found import AmbiguousScan, FoundTile
from teravox.scans.files.reader import TileReader
from teravox.scans.rotation_range import Closure, closure, unlikeness
from teravox.scans.settings import ScanSettings

_ANGLE_KEYS = "Name the right list in scan.angles or scan.datasets, or set scan.angle_range_deg."
_ROWS = 64
_LEAST_FRAMES = 12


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
        if (planned := found.stated.get("projection_count", count)) != count:
            found.warnings.append(
                f"{planned:g} projections were planned, but scan.angle_range_deg is spread over "
                f"the {count} that are there. It has to name the angles of their first and last."
            )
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
        if _difference_in_angle(tile, named[kept]) < _difference_in_angle(tile, angles_deg) / 2:
            raise InputError(
                f"{place}: these angles differ from those in the names of the frames, which fit "
                "the frames far better. List them in the order of the frames' numbers, or remove "
                "them."
            )
        found.warnings.append("The angles in use differ from those in the names of the frames.")
    covered_deg, step_deg = angles.coverage_deg(angles_deg)
    if step_deg == 0:
        raise InputError(f"{place}: all projections have the same angle. {_ANGLE_KEYS}")
    if _are_stored_by_angle(found, tile, angles_deg, step_deg):
        source = ListedAngles(degrees=tuple(np.sort(angles_deg).tolist()))
        entries = np.arange(len(kept))
        found.warnings.append(
            "The recorded angles jump about, but the frames show one steady rotation. The angles "
            "are assumed to belong to the frames in rising order. If they fall, the volume is "
            "mirrored: change scan.rotation_sense."
        )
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
    seen = _closure(tile, found.projections.frames) if found.layout and planned == count else None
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


def _are_stored_by_angle(found: FoundTile, tile: Tile, degrees: Float64, step_deg: float) -> bool:
    """Tell whether the frames of an interlaced or golden-angle scan were sorted, but not its list.

    Frames between which the list leaps then look more alike than its neighbours in angle. They also
    do if the sample or the beam changes with time, but then the last frame does not close the turn.
    """
    if len(degrees) < _LEAST_FRAMES or np.ptp(degrees) > 361:
        return False
    order = np.argsort(degrees)
    steps_deg = abs((np.diff(degrees) + 180) % 360 - 180)
    leaps = np.flatnonzero(steps_deg > max(20, steps_deg.max() / 2))
    if np.median(abs(np.diff(order))) < 4 or step_deg > 10 or not leaps.size:
        return False
    if _difference(tile, leaps, leaps + 1) >= _difference_in_angle(tile, degrees) / 2:
        return False
    seen = _closure(tile, tile.projections)
    if seen and abs(np.ptp(degrees) - seen.span_deg) < 3 * step_deg:
        return True
    found.warnings.append(
        "Frames that follow each other look more alike than those at neighbouring angles. Either "
        "the specimen changed, or the angles are not listed in the order of the frames."
    )
    return False


def _difference_in_angle(tile: Tile, degrees: Float64) -> float:
    order = np.argsort(degrees)
    return _difference(tile, order[:-1], order[1:])


def _difference(tile: Tile, firsts: Indices, seconds: Indices) -> float:
    """Measure how much the frames of a pair usually differ."""
    chosen = spread(len(firsts), 8)
    views = _line_integrals(tile, tile.projections, [*firsts[chosen], *seconds[chosen]])
    return float(np.median(list(map(unlikeness, *np.split(views, 2)))))


def _closure(tile: Tile, frames: Frames) -> Closure | None:
    if frames.count < _LEAST_FRAMES or tile.columns < 8:
        return None
    last = frames.count - 1
    between = [round(last * share) for share in (1 / 4, 1 / 3, 1 / 2, 2 / 3)]
    chosen = [0, 1, 2, last, last - 1, last - 2, last - last // 90, *between]
    views = _line_integrals(tile, frames, chosen)
    return closure(views[:3], views[3:6], views[6], views[7:])


def _line_integrals(tile: Tile, frames: Frames, chosen: list[int]) -> Float64:
    """Roughly correct the middle rows of a few projections."""
    top = max(0, (tile.rows - _ROWS) // 2)
    with TileReader(tile) as reader:
        counts = reader.read(frames, chosen, slice(top, top + _ROWS)).astype(np.float64)
    dark = sample(tile, tile.darks, 5, _ROWS).mean(axis=0) if tile.darks else 0.0
    flats = [sample(tile, each.frames, 20, _ROWS).mean(axis=0) - dark for each in tile.flats[:2]]
    counts = np.nan_to_num(counts - dark)
    with np.errstate(all="ignore"):
        views: Float64 = -np.log(counts / (np.mean(flats, axis=0) if flats else counts.max()))
    views[:, ~np.isfinite(views).all(axis=0)] = 0
    return views
