"""What a format's reader finds, before the job's settings override it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from teravox.arrays import Float64, Indices, Mask
from teravox.errors import InputError
from teravox.scans.angles import Unit
from teravox.scans.description import Frames
from teravox.scans.layouts import Layout, Quantity

MAX_FRAMES = 1_000_000
MAX_SIDE_PX = 65_536
MAX_FRAME_PIXELS = 2**28
PROJECTION, FLAT, DARK = 0, 1, 2
"""The image keys of NeXus."""


class AmbiguousScan(InputError):
    """The files are valid, but a key of the job has to resolve what they leave open."""


class UnknownLayout(AmbiguousScan):
    """It is not clear which frames are which. A list of what was found is added to the message."""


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

    def as_sum(self, exposures: float) -> "Stack":
        runs = (run.model_copy(update={"summed": exposures}) for run in self.frames.runs)
        return replace(self, frames=Frames(runs=tuple(runs)))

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
    named_angles: Float64 | None = None
    """In degrees, from the names of the frames."""
    layout: Layout | None = None
    stated: dict[Quantity, float] = field(default_factory=dict)
    """The metadata that the layout lists."""
    flats: list[tuple[Stack, int]] = field(default_factory=list)
    """Each set, with the number of projections before it."""
    darks: list[Stack] = field(default_factory=list)
    bottom_row_first: bool = False
    transposed: bool = False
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
    source_distance_mm: float | None = None
    rise_px_per_turn: float | None = None
    gap: str | None = None
    """The first file that a numbered series skips."""
    related: set[str] = field(default_factory=set)
    """Files that belong to this tile, and so are no tiles themselves."""
    warnings: list[str] = field(default_factory=list)

    @property
    def is_images(self) -> bool:
        return self.projections.frames.runs[0].format != "hdf5"

    def sort_by_keys(self, keys: NDArray[Any]) -> None:
        """Move the frames that these image keys mark as flats and darks out of the projections."""
        stack, self.keys = self.projections, keys == PROJECTION
        if not self.keys.any():
            raise InputError(f"{self.url}: no projection is left beside the darks and flats.")
        self.projections = stack.pick(np.flatnonzero(self.keys))
        before = np.cumsum(self.keys)
        for at_frame in np.unique(before[keys == FLAT]):
            in_set = np.flatnonzero((keys == FLAT) & (before == at_frame))
            self.flats.append((stack.pick(in_set), int(at_frame)))
        if (keys == DARK).any():
            self.darks.append(stack.pick(np.flatnonzero(keys == DARK)))
        if self.named_angles is not None:
            self.named_angles = self.named_angles[self.keys]

    def entries_in(self, length: int) -> Indices | None:
        """Find the projections in a list of them, or of all frames; None if it is neither."""
        if self.keys is not None and length == len(self.keys):
            return np.flatnonzero(self.keys)
        return np.arange(length) if length == self.projections.frames.count else None
