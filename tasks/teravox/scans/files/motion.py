"""Motion during a scan: the rise of a helical scan, and tables of per-frame shifts."""

import re

import numpy as np

from teravox.arrays import Float64, Indices
from teravox.errors import InputError
from teravox.formats import text
from teravox.formats.series import split_number
from teravox.scans.angles import as_ranges
from teravox.scans.description import MotorLog, ShiftTable
from teravox.scans.files.found import AmbiguousScan, FoundTile
from teravox.scans.files.lists import counts_frames, read_text
from teravox.scans.settings import ScanSettings

_SHIFT_TITLES = (r"d?x|u|horizontal|col(umn)?s?", r"d?[yz]|v|vertical|rows?")
_COUNTER_TITLE = r"(frame|proj(ection)?|image|view)?(number|no|nr|index|id)|frame|proj(ection)?"
_SHIFT_FILLERS = r"shifts?|offsets?|delta|px|pix(els?)?|[\W_]|\bin\b"
_SHIFT_CURE = "Give it a row for each projection, with the columns x_px and y_px."


def rise_of(found: FoundTile, kept: Indices, settings: ScanSettings) -> MotorLog | float | None:
    """Find the vertical motor that travels during the projections, unless the job says how far."""
    if settings.rise_mm_per_turn is not None:
        return settings.rise_mm_per_turn or None
    pixel_mm = (settings.pixel_size_um or found.pixel_size_um or 1) / 1e3
    moving = []
    for motor in found.vertical_motors:
        if (entries := found.entries_in(len(motor.values))) is None:
            continue
        values = motor.values[entries[kept]]
        travel = _travel(values[np.isfinite(values)])
        place = f"{motor.file}: {motor.dataset} moves during the scan"
        if travel and motor.unit_mm is None:
            raise AmbiguousScan(
                f"{place} but has no unit. Set scan.rise_mm_per_turn, to 0 if it is not helical."
            )
        if motor.unit_mm is None or travel * motor.unit_mm < pixel_mm / 2:
            continue
        if not np.isfinite(values).all():
            raise InputError(
                f"{place} but is not a number at projection {kept[np.isfinite(values).argmin()]}. "
                "Leave that out with scan.exclude_frames, or set scan.rise_mm_per_turn."
            )
        picked = as_ranges(entries[kept])
        log = MotorLog(file=motor.file, dataset=motor.dataset, unit_mm=motor.unit_mm, picked=picked)
        moving.append((travel * motor.unit_mm, log))
    if moving:
        return max(moving, key=lambda each: each[0])[1]
    return found.rise_px_per_turn * pixel_mm if found.rise_px_per_turn else None


def _travel(positions: Float64) -> float:
    """Measure a motor's range, or return 0 if its encoder's noise explains that."""
    if len(positions) < 4:
        return 0.0
    travel = float(np.ptp(np.percentile(positions, [2, 98])))
    return travel if travel > 8 * np.diff(positions).std() / 2**0.5 else 0.0


def shifts_of(found: FoundTile, kept: Indices) -> ShiftTable | None:
    """Match a table's rows to the projections. It may list the excluded ones or not."""
    if found.shifts is None:
        return None
    shifts_px, stack = read_shifts(found.shifts), found.projections
    entries = found.entries_in(len(shifts_px))
    if entries is None and len(shifts_px) != len(kept):
        raise InputError(
            f"{found.shifts} has {len(shifts_px)} shifts, but {stack.place} has "
            f"{stack.frames.count} projections. {_SHIFT_CURE}"
        )
    picked = np.arange(len(kept)) if entries is None else entries[kept]
    if (largest := abs(shifts_px[picked]).max()) >= max(stack.rows, stack.columns):
        raise InputError(
            f"{found.shifts} has a shift of {largest:g} px, which is more than a frame of "
            f"{stack.columns} × {stack.rows}. Give the shifts in pixels."
        )
    return ShiftTable(file=found.shifts, picked=as_ranges(picked))


def read_shifts(url: str) -> Float64:
    """Read (frame, 2) pixels from titled columns, or from x and y after an optional counter."""
    table = text.parse_table(read_text(url), url)
    titles = [re.sub(_SHIFT_FILLERS, "", title.casefold()) for title in table.header]
    columns = [
        next((i for i, title in enumerate(titles) if re.fullmatch(pattern, title)), None)
        for pattern in _SHIFT_TITLES
    ]
    if not table.header and table.width == 2 + (table.width > 2 and counts_frames(table.texts(0))):
        columns = [table.width - 2, table.width - 1]
    for counter in (i for i, title in enumerate(titles) if re.fullmatch(_COUNTER_TITLE, title)):
        if (np.diff([int(split_number(cell)[1] or 0) for cell in table.texts(counter)]) < 0).any():
            raise InputError(f"{url}: its frames are out of order. {_SHIFT_CURE}")
    # A column that is left over may be the other direction, under a title that is not known.
    unused = set(range(table.width)) - set(columns)
    if None in columns and (
        columns == [None, None] or not all(counts_frames(table.texts(i)) for i in unused)
    ):
        raise table.header_fault(_SHIFT_CURE)
    zeros = [0.0] * len(table.rows)
    return np.transpose([zeros if i is None else table.numbers(i, "px") for i in columns])
