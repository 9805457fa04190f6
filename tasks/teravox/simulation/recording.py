"""Scan a specimen tile by tile, and save the frames as a beamline would."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, Protocol

import h5py
import numpy as np
from numpy.typing import NDArray

from teravox.arrays import Float32, Float64
from teravox.parallel import in_threads
from teravox.simulation.acquisition import Faults, Setup, TilePlacement, place_tiles, true_views
from teravox.simulation.detector import DARK_COUNTS, Detector

Counts = NDArray[np.uint16]
Layout = Literal["anatomix", "dxchange", "nxtomo", "edf"]
_BLOCK_PIXELS = 2**19


class Specimen(Protocol):
    def transmission(
        self,
        setup: Setup,
        tile: TilePlacement,
        angles_deg: Float64,
        tilt_deg: float,
        shifts_px: Float64,
        distortion: float,
    ) -> Float32:
        """Compute what a noiseless detector sees, as (angle, row, column)."""


@dataclass(frozen=True)
class Recording:
    """One tile's frames, top row first. The projections come once, in blocks."""

    setup: Setup
    tile: TilePlacement
    darks: Counts
    flats_before: Counts
    flats_after: Counts
    blocks: Iterator[Counts]
    faults: Faults

    @property
    def angles_deg(self) -> Float64:
        """As the files state them."""
        true_deg, stated_deg = self.setup.rotation_deg, self.faults.stated_deg
        return self.setup.angles(self.tile.annulus) * ((stated_deg or true_deg) / true_deg)

    @property
    def motors_mm(self) -> tuple[float, float]:
        """Across and along the axis."""
        pixel_mm = self.setup.pixel_size_um / 1e3
        across_px = self.tile.motor_axis_px - (self.setup.columns - 1) / 2
        return across_px * pixel_mm, self.tile.motor_top_px * pixel_mm


def record(specimen: Specimen, setup: Setup, faults: Faults) -> list[Recording]:
    def blocks(tile: TilePlacement, detector: Detector) -> Iterator[Counts]:
        angles_deg, shifts_px = true_views(setup, faults, tile)
        times = (np.arange(len(angles_deg)) + 0.5) / len(angles_deg)
        count = max(1, _BLOCK_PIXELS // (setup.rows * setup.columns))
        for start in range(0, len(angles_deg), count):
            block = slice(start, start + count)
            seen = specimen.transmission(
                setup, tile, angles_deg[block], faults.tilt_deg, shifts_px[block], faults.distortion
            )
            yield detector.projections(seen, times[block])

    recordings = []
    for number, tile in enumerate(place_tiles(setup, faults)):
        detector = Detector(setup, faults, number)
        references = detector.darks(), detector.flats(0), detector.flats(1)
        recordings.append(Recording(setup, tile, *references, blocks(tile, detector), faults))
    return [one for one in recordings if one.tile.name not in faults.missing]


def write_scan(
    folder: Path,
    specimen: Specimen,
    setup: Setup,
    faults: Faults | None = None,
    layout: Layout = "anatomix",
    threads: int = 1,
) -> list[TilePlacement]:
    """Fill `folder` with one folder or file per tile, and tell where the tiles truly lie.

    Only NXtomo records the rise of a helical scan, and EDF records no angles and no motors.
    """
    faults = faults or Faults()
    if (needed := {"summed": "edf", "numeric": "dxchange"}.get(faults.darks, layout)) != layout:
        raise ValueError(f"{faults.darks} darks need the {needed} layout")

    def write(recording: Recording) -> TilePlacement:
        _WRITERS[layout](folder, recording)
        return recording.tile

    folder.mkdir(parents=True, exist_ok=True)
    return list(in_threads(write, record(specimen, setup, faults), threads))


def _write_frames(file: h5py.File, path: str, recording: Recording, row_step: int) -> None:
    setup = recording.setup
    shape = (len(recording.angles_deg), setup.rows, setup.columns)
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
        file["flyscan_00001/scan_data/tomo1Rz1"] = recording.angles_deg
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
        is_numeric = recording.faults.darks == "numeric"
        file["exchange/data_dark"] = 0 * recording.darks[:1] if is_numeric else recording.darks
        if is_numeric:
            file["process/acquisition/dark_fields/dark_field_mode"] = "None"
            file["process/acquisition/dark_fields/dark_field_value"] = [float(DARK_COUNTS)]
        file["exchange/theta"] = recording.angles_deg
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


def _write_nxtomo(folder: Path, recording: Recording) -> None:
    setup, (across_mm, along_mm) = recording.setup, recording.motors_mm
    projections = np.concatenate(list(recording.blocks))
    stacks = (recording.darks, recording.flats_before, projections, recording.flats_after)
    references = (2 * setup.flats, setup.flats)
    heights_mm = along_mm + setup.helix_px(recording.tile.annulus) * setup.pixel_size_um / 1e3
    with h5py.File(folder / f"{recording.tile.name}.nx", "w") as file:
        entry = file.create_group("entry")
        entry["definition"] = "NXtomo"
        entry["instrument/detector/data"] = np.concatenate(stacks)
        entry["instrument/detector/image_key"] = np.repeat([2, 1, 0, 1], [*map(len, stacks)])
        for path, value, unit in (
            ("instrument/detector/x_pixel_size", setup.pixel_size_um, "um"),
            ("instrument/detector/distance", setup.distance_mm, "mm"),
            ("instrument/beam/incident_energy", setup.energy_kev, "keV"),
            ("sample/rotation_angle", np.pad(recording.angles_deg, references, "edge"), "degree"),
            ("sample/x_translation", across_mm, "mm"),
            ("sample/z_translation", np.pad(heights_mm, references, "edge"), "mm"),
        ):
            entry.create_dataset(path, data=value).attrs["units"] = unit


def _write_edf(folder: Path, recording: Recording) -> None:
    """Write a folder as the ESRF does, whose dark is one mean or one sum."""
    name, darks = recording.tile.name, recording.darks
    (folder / name).mkdir(exist_ok=True)

    def write(stem: str, image: Counts, more: str = "") -> None:
        header = (
            "{\nHeaderID = EH:000001:000000:000000 ;\nByteOrder = LowByteFirst ;\n"
            f"DataType = UnsignedShort ;\nDim_1 = {image.shape[1]} ;\nDim_2 = {image.shape[0]} ;\n"
            f"Size = {image.nbytes} ;\n{more}"
        )
        content = f"{header:<1022}}}\n".encode() + image.astype("<u2").tobytes()
        (folder / name / f"{stem}.edf").write_bytes(content)

    for number, image in enumerate(itertools.chain.from_iterable(recording.blocks)):
        write(f"{name}_{number:04}", image)
    for at, flats in ((0, recording.flats_before), (number + 1, recording.flats_after)):
        for index, image in enumerate(flats):
            write(f"ref{index:04}_{at:04}", image)
    if recording.faults.darks == "summed":
        write("darkend0000", darks.sum(axis=0, dtype=np.uint16), f"no_summed = {len(darks)} ;\n")
    else:
        write("dark", np.rint(darks.mean(axis=0)).astype(np.uint16))


_WRITERS = {
    "anatomix": _write_anatomix,
    "dxchange": _write_dxchange,
    "nxtomo": _write_nxtomo,
    "edf": _write_edf,
}
