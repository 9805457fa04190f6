"""The mosaic paper's scan at its true size, in a few hundred megabytes.

Every tile's 9,000 frames are the same 31, as HDF5 external storage. They are their own mirror
images about the inner axis, and half a turn repeats them, so opposite views match. The stages are
planned and run as for any scan; only what the many other tasks would have written is stood in for.
"""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any
from unittest.mock import patch

import h5py
import numpy as np
from scipy import ndimage

from teravox import storage
from teravox.scans.settings import ScanSettings
from teravox.stage import Draft, Stage
from teravox.tomography.alignment.layout import MosaicGeometry
from teravox.tomography.files.planes import write_planes
from teravox.tomography.planning import plan_projections
from teravox.tomography.settings import (
    FlatsSettings,
    PhaseSettings,
    ReconstructionSettings,
    RingsSettings,
)
from teravox.tomography.stages.row_range import RowRange
from teravox.tomography.stitching.gains import ends_in, find_seams

SIDE, FRAMES, REAL_FRAMES, FLATS = 2048, 9000, 31, 18
ANNULI, HEIGHTS = 4, 8
ANGLES_DEG = np.arange(FRAMES) * 180 / 4495
TILT_RAD = 7e-5


def plan_stitching(folder: Path, rings: RingsSettings) -> dict[str, Any]:
    """The stages for `folder`/scan with the paper's optics and 16 GB workers, by their titles."""
    draft = Draft(str(folder / "out"), 16 * 10**9)
    scan = ScanSettings(files=(str(folder / "scan/*"),), energy_kev=38, distance_mm=(50,))
    phase = PhaseSettings(method="paganin", delta_beta=140)
    plan_projections(draft, scan, FlatsSettings(), rings, phase, ReconstructionSettings())
    return {stage.title: stage for stage in draft.stages}


def run_stages(stages: Iterable[Stage]) -> None:
    for stage in stages:
        for index in range(stage.begin()):
            stage.run(index)


class PaperScan:
    def __init__(self, folder: Path) -> None:
        self._rng = np.random.default_rng(0)
        self._write_frames(folder)
        for height, annulus in np.ndindex(HEIGHTS, ANNULI):
            self._write_tile(folder, height, annulus)
        self.stages = plan_stitching(folder, RingsSettings())

    def ready_tasks(self) -> Iterator[tuple[Stage, int]]:
        """Each is a typical task, whose input is there once the one before it has been run."""
        # Checksums cover a file's name, and here one file stands for every tile's.
        with patch("teravox.tomography.files.planes.stage_path", lambda url: "any"):
            yield from self._tasks()

    def _tasks(self) -> Iterator[tuple[Stage, int]]:
        row_range: RowRange = self.stages["stitch"].row_range
        yield self.stages["flats"], 0
        self._share(self.stages["flats"], ("planes", "json", "npz"))
        yield self.stages["motion"], 0
        self._share(self.stages["motion"], ("json", "npz"))
        yield self.stages["matching"], 0
        geometry = self._geometry()
        storage.write_model(f"{row_range.geometry}/geometry.json", geometry)
        yield self.stages["agreement"], 0
        self.stages["exposure"].run(0)
        yield self.stages["survey"], 0
        self._write_means(geometry)
        yield self.stages["rings"], 0
        self._share(self.stages["rings"], ("planes",))
        self.stages["stitch"].begin()
        yield self.stages["stitch"], self.stages["stitch"].blocks.bands * 3 // 2

    def _write_frames(self, folder: Path) -> None:
        white = self._rng.standard_normal((2, SIDE, SIDE), np.float32)
        textures = ndimage.gaussian_filter(white, (0, 3, 3))[..., np.abs(np.arange(SIDE) - 100)]
        for name, count in (("frames", REAL_FRAMES), ("flats", FLATS), ("darks", FLATS)):
            with open(folder / name, "wb") as file:
                for frame in range(count):
                    phase = np.float32(2 * np.pi * frame / count)
                    mean = {"flats": 30_000.0, "darks": 100.0}.get(name) or (
                        20_000 + 5000 * (np.cos(phase) * textures[0] + np.sin(phase) * textures[1])
                    )
                    noise = self._rng.standard_normal((SIDE, SIDE), np.float32)
                    counts = (mean + np.sqrt(mean) * noise).astype(np.uint16)
                    counts.flat[self._rng.integers(counts.size, size=8)] = 65535
                    file.write(counts.tobytes())

    def _write_tile(self, folder: Path, height: int, annulus: int) -> None:
        name = f"z{height}_x{annulus}"
        tile = folder / "scan" / name
        tile.mkdir(parents=True)
        for stem, dataset, source, count, frames in (
            (name, "flyscan_1/scan_data/orca_image", "frames", REAL_FRAMES, FRAMES),
            ("pre_ref", "ref_0", "flats", FLATS, FLATS),
            ("post_ref", "ref_0", "flats", FLATS, FLATS),
            ("post_dark", "dark_0", "darks", FLATS, FLATS),
        ):
            with h5py.File(tile / f"{stem}.nxs", "w") as file:
                parts = [(str(folder / source), 0, 2 * count * SIDE**2)] * -(-frames // count)
                file.create_dataset(dataset, (frames, SIDE, SIDE), "<u2", external=parts)
                if stem == name:
                    file["flyscan_1/scan_data/tomo1Rz1"] = ANGLES_DEG
        (tile / f"{name}.par").write_text(
            f"IMAGE_PIXEL_SIZE_1 = 0.65\n"
            f"#tomo1tx = {-0.6 - 1.2 * annulus}\n#tomo1tz = {1.2 * height}\n"
        )

    def _geometry(self) -> MosaicGeometry:
        motors = self.stages["matching"].motors
        axes_px, tops_px = self._rng.uniform(-4, 4, (2, ANNULI * HEIGHTS))
        return MosaicGeometry(
            shape=motors.shape,
            axes_px=tuple(axes_px + motors.axes_px),
            tops_px=tuple(tops_px + motors.heights_px),
            tilt_rad=TILT_RAD,
            folded=True,
        ).from_reference()

    def _write_means(self, geometry: MosaicGeometry) -> None:
        stage, seams = self.stages["ring statistics"], find_seams(geometry, geometry.canvas().v)
        mean = self._rng.normal(0.7, 0.003, (SIDE, SIDE)).astype(np.float32)
        write_planes(f"{stage.folder}/0.planes", [mean, np.full_like(mean, 1e-4)])
        self._share(stage, ("planes",))
        for tile in range(ANNULI * HEIGHTS):
            order = np.argsort(ANGLES_DEG % 360, kind="stable")
            storage.write_npz(
                f"{stage.folder}/{tile}.npz",
                frames=order,
                angles_rad=np.radians(ANGLES_DEG[order]),
                blocked=np.zeros(FRAMES, bool),
                eigen_weights=np.zeros((FRAMES, 0)),
                air=np.full((FRAMES, 2), np.nan),
                window_means=self._rng.normal(0.7, 0.003, (FRAMES, len(ends_in(seams, tile)))),
            )

    def _share(self, stage: Stage, suffixes: tuple[str, ...]) -> None:
        """Let the first tile's output stand for every tile's."""
        for tile in range(1, ANNULI * HEIGHTS):
            for suffix in suffixes:
                Path(f"{stage.folder}/{tile}.{suffix}").hardlink_to(f"{stage.folder}/0.{suffix}")
