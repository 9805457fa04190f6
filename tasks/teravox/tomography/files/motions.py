"""The stored geometry and motion of the tiles, and their frames as samples for the alignment."""

import numpy as np

from teravox import storage
from teravox.arrays import Float64, Mask
from teravox.frozen import Versioned
from teravox.scans.files import TileReader
from teravox.tomography.alignment.angles import Turn
from teravox.tomography.alignment.layout import MosaicGeometry
from teravox.tomography.alignment.poses import FramePose, Patch
from teravox.tomography.alignment.samples import Frames, Sampler
from teravox.tomography.alignment.trajectory import Trajectory
from teravox.tomography.files.frames import FlatField, Transmissions
from teravox.tomography.stitching.resampling import FrameResampler

_TINY_PIXELS = 2**14


class MotionRecord(Versioned):
    """What a few frames show of a tile."""

    is_helical: bool
    richest_row: int
    """Around which the most detail moves."""
    attenuations: tuple[float, ...]
    """The largest mean line integral of a view in each of some bands of columns."""
    jitter_px: float
    jitter_left_px: float
    roughness: float | None


def write_motion(folder: str, tile: int, trajectory: Trajectory, record: MotionRecord) -> None:
    tables = {"angles_rad": trajectory.angles_rad, "shifts_px": trajectory.shifts_px}
    storage.write_npz(f"{folder}/{tile}.npz", **tables)
    storage.write_model(f"{folder}/{tile}.json", record)


def read_motion(folder: str, tile: int) -> tuple[Trajectory, MotionRecord]:
    tables = storage.read_npz(f"{folder}/{tile}.npz")
    record = storage.read_model(f"{folder}/{tile}.json", MotionRecord)
    return Trajectory(tables["angles_rad"], tables["shifts_px"], record.is_helical), record


def read_geometry(folder: str) -> MosaicGeometry:
    return storage.read_model(f"{folder}/geometry.json", MosaicGeometry)


def write_shifts(folder: str, tile: int, shifts_px: Float64) -> None:
    storage.write_npz(f"{folder}/shifts-{tile}.npz", shifts_px=shifts_px)


def read_shifts(folder: str, geometry: MosaicGeometry, tile: int, frames: int) -> Float64:
    """Read all that the geometry in `folder` knows of how a tile's pictures move."""
    if not geometry.travels_px:
        return np.zeros((frames, 2))
    return storage.read_npz(f"{folder}/shifts-{tile}.npz")["shifts_px"]


def fitted_trajectory(
    folder: str,
    geometry: MosaicGeometry,
    tile: int,
    recorded_rad: Float64,
    left_out: Mask | None = None,
) -> Trajectory:
    shifts_px = read_shifts(folder, geometry, tile, len(recorded_rad))
    angles_rad = recorded_rad + geometry.lag_rad(tile)
    return Trajectory(angles_rad, shifts_px, bool(geometry.turns), left_out)


def sampler_of(
    reader: TileReader, flats: str, tile: int, trajectory: Trajectory, zoom: float = 1.0
) -> Sampler:
    """Open a tile for scattered views, scaled to pixels `zoom` times as large."""
    shape = reader.tile.rows, reader.tile.columns
    field = FlatField.read(flats, tile, range(shape[0]))

    # Of tiny frames in one file, a run costs less than a request for each that is wanted.
    batched = shape[0] * shape[1] <= _TINY_PIXELS and not reader.tile.projections.runs[0].numbering

    def frames(turn: Turn, rows: range) -> Frames:
        read = rows if zoom == 1 else range(shape[0])
        own = slice(read.start, read.stop)
        part = FlatField(
            field.record, read, field.dark[own], field.flat[own], field.variations[:, own]
        )
        source = Transmissions(reader, part, turn, zingers=True, batched=batched)
        if zoom == 1:
            return source.frame
        scaled = FrameResampler(FramePose(shape, 0, 0, zoom=zoom), Patch(rows, 0, shape[1]))
        return lambda place: np.asarray(scaled(source.frame(place)[None])[0])

    return Sampler(trajectory, frames)
