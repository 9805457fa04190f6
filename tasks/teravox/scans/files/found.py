"""What a format's reader finds, before the job's settings override it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import DTypeLike

from teravox.arrays import Float64, Indices, Mask
from teravox.errors import InputError
from teravox.scans.angles import Unit
from teravox.scans.description import Frames

MAX_FRAMES = 1_000_000
MAX_SIDE_PX = 65_536
MAX_FRAME_PIXELS = 2**28


class AmbiguousScan(InputError):
    """The files are valid, but a key of the job has to resolve what they leave open."""


def check_size(place: str, shape: Sequence[int], dtype: DTypeLike) -> None:
    """Validate a header's (frames, rows, columns) before anything is allocated for it."""
    count, rows, columns = shape
    claim = f"{place}: the header claims {count:,} frames of {columns:,} × {rows:,} pixels"
    if min(shape) < 1:
        raise InputError(f"{claim}, which is nothing. Copy the file again.")
    if count > MAX_FRAMES or max(rows, columns) > MAX_SIDE_PX or rows * columns > MAX_FRAME_PIXELS:
        raise InputError(
            f"{claim}. The limits are {MAX_FRAMES:,} frames, {MAX_SIDE_PX:,} pixels a side and "
            f"{MAX_FRAME_PIXELS:,} a frame, so the file is probably damaged. Copy it again."
        )
    if np.dtype(dtype).kind not in "uif":
        raise InputError(f"{place}: holds {np.dtype(dtype)}. Frames must be integers or floats.")


@dataclass(frozen=True)
class Stack:
    """Frames of one size."""

    place: str
    """The file, and the dataset if there is one, for messages."""
    frames: Frames
    rows: int
    columns: int
    dtype: str

    def pick(self, indices: Iterable[int]) -> "Stack":
        return replace(self, frames=self.frames.pick(indices))

    def check_matches(self, other: "Stack") -> None:
        if (self.rows, self.columns) != (other.rows, other.columns):
            raise InputError(
                f"{self.place}: frames of {self.columns} × {self.rows} pixels, but "
                f"{other.place} has {other.columns} × {other.rows}. Name only the files of one "
                "scan in scan.files, scan.flats and scan.darks."
            )


def joined(stacks: Sequence[Stack]) -> Stack:
    for stack in stacks:
        stack.check_matches(stacks[0])
    runs = tuple(run for stack in stacks for run in stack.frames.runs)
    dtype = np.result_type(*{stack.dtype for stack in stacks}).name
    return replace(stacks[0], frames=Frames(runs=runs), dtype=dtype)


@dataclass(frozen=True)
class AngleList:
    file: str
    dataset: str | None
    values: Float64
    unit: Unit | None = None
    """As the file states it."""


@dataclass(frozen=True)
class MotorList:
    file: str
    dataset: str
    values: Float64
    unit_mm: float | None


@dataclass
class FoundTile:
    format: str
    url: str
    """The file or folder that stands for the tile."""
    label: str
    """A path whose last parts make the tile's name."""
    projections: Stack
    keys: Mask | None = None
    """Where projections are recorded among other frames: which of those they are."""
    angles: AngleList | None = None
    flats: list[tuple[Stack, int]] = field(default_factory=list)
    """Each set, with the number of projections before it."""
    darks: list[Stack] = field(default_factory=list)
    bottom_row_first: bool = False
    axis_offset_mm: float | None = None
    height_mm: float | None = None
    third_motor_mm: float | None = None
    """NeXus puts it along the beam, but some beamlines upright."""
    vertical_motors: list[MotorList] = field(default_factory=list)
    """Those two, where they are logged frame by frame."""
    shifts: str | None = None
    """The table of per-frame shifts."""
    pixel_size_um: float | None = None
    energy_kev: float | None = None
    distance_mm: float | None = None
    gap: str | None = None
    """The first file that a numbered series skips."""
    related: set[str] = field(default_factory=set)
    """Files that belong to this tile, and so are no tiles themselves."""
    warnings: list[str] = field(default_factory=list)

    def entries_in(self, length: int) -> Indices | None:
        """Find the projections in a list of them, or of all frames; None if it is neither."""
        if self.keys is not None and length == len(self.keys):
            return np.flatnonzero(self.keys)
        return np.arange(length) if length == self.projections.frames.count else None
