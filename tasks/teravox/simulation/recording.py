"""Scan a specimen tile by tile, and save the frames as a beamline would."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, Protocol

import h5py
import numpy as np
from numpy.typing import NDArray

from teravox.arrays import Float32, Float64
from teravox.parallel import in_threads
from teravox.simulation.acquisition import Faults, Setup, TilePlacement, place_tiles
from teravox.simulation.detector import Detector

Counts = NDArray[np.uint16]
_BLOCK_PIXELS = 2**19


class Specimen(Protocol):
    def transmission(
        self, setup: Setup, tile: TilePlacement, angles_deg: Float64, tilt_deg: float
    ) -> Float32:
        """Compute what an ideal detector sees, as (angle, row, column)."""


@dataclass(frozen=True)
class Recording:
    """One tile's frames, top row first. The projections come once, in blocks."""

    setup: Setup
    tile: TilePlacement
    darks: Counts
    flats_before: Counts
    flats_after: Counts
    blocks: Iterator[Counts]

    @property
    def motors_mm(self) -> tuple[float, float]:
        """Across and along the axis."""
        pixel_mm = self.setup.pixel_size_um / 1e3
        across_px = self.tile.motor_axis_px - (self.setup.columns - 1) / 2
        return across_px * pixel_mm, self.tile.motor_top_px * pixel_mm


def record(specimen: Specimen, setup: Setup, faults: Faults) -> list[Recording]:
    def blocks(tile: TilePlacement, detector: Detector) -> Iterator[Counts]:
        angles_deg = setup.angles()
        times = (np.arange(len(angles_deg)) + 0.5) / len(angles_deg)
        count = max(1, _BLOCK_PIXELS // (setup.rows * setup.columns))
        for start in range(0, len(angles_deg), count):
            block = slice(start, start + count)
            seen = specimen.transmission(setup, tile, angles_deg[block], faults.tilt_deg)
            yield detector.projections(seen, times[block])

    recordings = []
    for number, tile in enumerate(place_tiles(setup, faults)):
        detector = Detector(setup, faults, number)
        references = detector.darks(), detector.flats(0), detector.flats(1)
        recordings.append(Recording(setup, tile, *references, blocks(tile, detector)))
    return recordings


def write_scan(
    folder: Path,
    specimen: Specimen,
    setup: Setup,
    faults: Faults | None = None,
    layout: Literal["anatomix", "dxchange"] = "anatomix",
    threads: int = 1,
) -> list[TilePlacement]:
    """Fill `folder` with one folder or file per tile, and tell where the tiles truly lie."""

    def write(recording: Recording) -> TilePlacement:
        {"anatomix": _write_anatomix, "dxchange": _write_dxchange}[layout](folder, recording)
        return recording.tile

    folder.mkdir(parents=True, exist_ok=True)
    return list(in_threads(write, record(specimen, setup, faults or Faults()), threads))


def _write_frames(file: h5py.File, path: str, recording: Recording, row_step: int) -> None:
    setup = recording.setup
    shape = (len(setup.angles()), setup.rows, setup.columns)
    frames = file.create_dataset(path, shape, np.uint16)
    start = 0
    for block in recording.blocks:
        frames[start : start + len(block)] = block[:, ::row_step]
        start += len(block)


def _write_anatomix(folder: Path, recording: Recording) -> None:
    name = recording.tile.name
    (folder / name).mkdir(exist_ok=True)
    with h5py.File(folder / name / f"{name}.nxs", "w") as file:
        _write_frames(file, "flyscan_00001/scan_data/orca_image", recording, row_step=-1)
        file["flyscan_00001/scan_data/tomo1Rz1"] = recording.setup.angles()
    for stem, dataset, frames in (
        ("pre_ref", "ref_0", recording.flats_before),
        ("post_ref", "ref_0", recording.flats_after),
        ("post_dark", "dark_0", recording.darks),
    ):
        with h5py.File(folder / name / f"{stem}.nxs", "w") as file:
            file[dataset] = frames[:, ::-1]
    across_mm, along_mm = recording.motors_mm
    (folder / name / f"{name}.par").write_text(
        f"IMAGE_PIXEL_SIZE_1 = {recording.setup.pixel_size_um} # Pixel size in microns\n"
        f"#tomo1tx = {across_mm:.7f} mm\n#tomo1tz = {along_mm:.7f} mm\n",
        encoding="ascii",
    )


def _write_dxchange(folder: Path, recording: Recording) -> None:
    setup = recording.setup
    across_mm, along_mm = recording.motors_mm
    with h5py.File(folder / f"{recording.tile.name}.h5", "w") as file:
        file["implements"] = "exchange:measurement"
        _write_frames(file, "exchange/data", recording, row_step=1)
        file["exchange/data_white"] = np.vstack([recording.flats_before, recording.flats_after])
        file["process/acquisition/flat_fields/flat_field_mode"] = "Both"
        file["exchange/data_dark"] = recording.darks
        file["exchange/theta"] = setup.angles()
        file["exchange/theta"].attrs["units"] = "degrees"
        instrument = file.create_group("measurement/instrument")
        for path, value, unit in (
            ("detection_system/objective/resolution", setup.pixel_size_um, "um"),
            ("monochromator/energy", setup.energy_kev, "keV"),
            ("detector_motor_stack/setup/z", setup.distance_mm, "mm"),
            ("sample_motor_stack/setup/x", across_mm, "mm"),
            ("sample_motor_stack/setup/y", along_mm, "mm"),
        ):
            instrument.create_dataset(path, data=[value]).attrs["units"] = unit
