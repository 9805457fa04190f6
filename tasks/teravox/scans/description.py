"""What a scan holds and where, in a form small enough to be a field of a stage."""

from bisect import bisect_right
from collections.abc import Iterable
from itertools import accumulate
from typing import Literal

from teravox.frozen import Frozen


class FrameRun(Frozen):
    """Evenly spaced frames of one file, or evenly numbered files of one frame each."""

    format: Literal["hdf5", "tiff", "edf", "outline", "constant"]
    file: str
    """A URL. Of a numbered series, the part before the number."""
    dataset: str = ""
    """Inside an HDF5 file, with every link resolved. If numbered, the part before the number."""
    numbering: tuple[int, str] | None = None
    """Of a numbered series: the least number of digits, and what follows them."""
    sinograms: bool = False
    """The file is ordered (row, frame, column) and not (frame, row, column)."""
    start: int = 0
    stop: int
    step: int = 1
    summed: float = 1.0
    """How many exposures of a projection's length each frame sums. Readers divide by it."""
    value: float = 0.0
    """Of every pixel of a constant frame."""

    @property
    def numbers(self) -> range:
        return range(self.start, self.stop, self.step)

    def locate(self, number: int) -> tuple[str, int]:
        """Return the file of one of `numbers`, and the frame's index in it."""
        if self.numbering is None:
            return self.file, number
        return self.file + ("" if self.format == "hdf5" else self._ending(number)), 0

    def dataset_of(self, number: int) -> str:
        return self.dataset + self._ending(number)

    def _ending(self, number: int) -> str:
        return f"{number:0{self.numbering[0]}d}{self.numbering[1]}" if self.numbering else ""


class Frames(Frozen):
    """A sequence of frames, wherever they lie."""

    runs: tuple[FrameRun, ...]

    @property
    def count(self) -> int:
        return sum(len(run.numbers) for run in self.runs)

    def files(self) -> list[str]:
        found: dict[str, None] = {}
        for run in (run for run in self.runs if run.format != "constant"):
            numbers = run.numbers if run.numbering else run.numbers[:1]
            found |= {run.locate(number)[0]: None for number in numbers}
        return list(found)

    def spans(self, indices: Iterable[int]) -> list[tuple[FrameRun, range]]:
        """Group the frames at these indices into rising, evenly spaced numbers of their runs."""
        starts = [0, *accumulate(len(run.numbers) for run in self.runs)]
        spans: list[tuple[FrameRun, range]] = []
        for index in indices:
            which = bisect_right(starts, index) - 1
            run = self.runs[which]
            number = run.numbers[index - starts[which]]
            if spans and spans[-1][0] is run and (longer := extended(spans[-1][1], number)):
                spans[-1] = run, longer
            else:
                spans.append((run, range(number, number + 1)))
        return spans

    def pick(self, indices: Iterable[int]) -> "Frames":
        """Select the frames at these indices, in as few runs as they allow."""
        runs = (
            run.model_copy(update={"start": span.start, "stop": span.stop, "step": span.step})
            for run, span in self.spans(indices)
        )
        return Frames(runs=tuple(runs))


def extended(numbers: range, number: int) -> range | None:
    """Append a number to a rising range, if the steps stay even."""
    step = number - numbers[-1]
    if step < 1 or (len(numbers) > 1 and step != numbers.step):
        return None
    return range(numbers.start, number + 1, step)


class FlatSet(Frozen):
    """Flats that were taken in one go."""

    frames: Frames
    at_frame: int
    """How many projections came before them: 0 before the scan, all of them after it."""


class AngleSource(Frozen):
    """Where a tile's angles are recorded."""

    file: str
    dataset: str | None = None
    """None: the file is text."""
    unit: Literal["degrees", "radians"]


class ListedAngles(Frozen):
    """Angles that no file lists, such as those in the names of the frames."""

    degrees: tuple[float, ...]


Ranges = tuple[tuple[int, int], ...]
"""The [start, stop) ranges of a list's entries that belong to the projections."""


class MotorLog(Frozen):
    """Where a motor's position is recorded frame by frame."""

    file: str
    dataset: str
    unit_mm: float
    picked: Ranges


class ShiftTable(Frozen):
    file: str
    picked: Ranges


class Angles(Frozen):
    """One angle per projection, in brief. `TileReader.angles_rad` has them all."""

    source: AngleSource | ListedAngles | tuple[float, float]
    """Or the first angle and the step, in degrees."""
    picked: Ranges
    reversed: bool = False
    covered_deg: float
    """The part of the circle that the views stand for: 180 for a half turn, 360 at most."""
    step_deg: float
    """The typical gap between neighbouring distinct views, whatever their order in time."""


class Tile(Frozen):
    """One rotation of the sample at one position of the stage."""

    name: str
    """Unique in the scan and free of any path, so fit for the report."""
    rows: int
    columns: int
    dtype: str
    """These three are of the frames as they are read."""
    projections: Frames
    """Without the frames that the job excludes, as are `angles` and `FlatSet.at_frame`."""
    angles: Angles
    flats: tuple[FlatSet, ...]
    """In the order taken. Empty if the frames are already normalised or the job says "none"."""
    darks: Frames | None
    bottom_row_first: bool = False
    """As stored. Readers always return the top row first."""
    transposed: bool = False
    """The axis is horizontal in the stored frames, so readers swap rows and columns."""
    unsigned: bool = False
    """The counts are stored in a signed type, which they may overflow."""
    line_integral_scale: float | None = None
    """The frames hold line integrals p, and readers return exp(−scale · p)."""
    axis_offset_mm: float | None = None
    """By the motor, the axis lies near column (columns − 1)/2 + axis_offset_mm/pixel size."""
    height_mm: float | None = None
    """By the motor. Beamlines differ in its sign, so the overlap has to decide that."""
    rise: MotorLog | float | None = None
    """Of a helical scan: its motor, or millimetres per turn. See `TileReader.heights_mm`."""
    shifts: ShiftTable | None = None
    """See `TileReader.shifts_px`."""
    saturation: float | None = None
    """The count at which the camera saturates, if the job says so."""
    fingerprint: str = ""
    """Changes whenever one of the tile's files does."""

    @property
    def frame_count(self) -> int:
        return self.projections.count


class Scan(Frozen):
    """All tiles, which share one frame size, and the beam. The job's values override the files'."""

    format: str
    """As the report names it, such as "ANATOMIX" or "DXchange"."""
    tiles: tuple[Tile, ...]
    """At the first distance. Of several, all have a height, and all or none an axis offset."""
    further_tiles: tuple[tuple[Tile, ...], ...] = ()
    """For each further distance, the same positions in the same order."""
    pixel_size_um: float | None = None
    """On the detector. Known wherever there are several tiles."""
    energy_kev: float | None = None
    distances_mm: tuple[float, ...] = ()
    """From sample to detector, one per set of tiles; empty if unknown."""
    source_distances_mm: tuple[float, ...] = ()
    """From source to sample, one per distance; empty for a parallel beam."""
    is_outline: bool = False
    """There are no files. Angles can be read, frames cannot."""
    warnings: tuple[str, ...] = ()
    """What was assumed, for the report. They name no path."""
