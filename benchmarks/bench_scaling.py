"""Whole jobs through the real command: is time in proportion, memory flat, and the plan right?"""

import json
import shutil
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from benchmarks.harness import Row
from teravox.simulation.acquisition import Faults, Setup, TilePlacement
from teravox.simulation.recording import write_scan
from teravox_orchestrator import api
from teravox_orchestrator.jobs.job import load_job
from teravox_orchestrator.resources import CLOUD_BYTES

MEMORY = "2GB"
PIXEL_UM = 5
DEMO_SIZE, TENFOLD, LARGE = (448, 520), (1024, 1024), (1600, 1600)
"""The volume's width and height."""

_JOB = """
output = "out"
[scan]
files = ["scan/*"]
energy_kev = 20
distance_mm = 50
[phase]
method = "paganin"
delta_beta = 100
[transform]
elastix = "turn.txt"
[publish]
volumes = ["registered"]
"""
_TURN = """
(Transform "EulerTransform")
(NumberOfParameters 6)
(TransformParameters 0.05 0.03 0.2 0 0 0)
(CenterOfRotationPoint {middle})
(FixedImageDimension 3)
(Size {size})
(Spacing {mm} {mm} {mm})
(Origin 0 0 0)
"""
_LOOP = "sum(i * i for i in range(60_000_000))"


class Rods:
    """Upright rods whose density varies with height: analytic, and quick to project."""

    def __init__(self, width: int, height: int) -> None:
        rng = np.random.default_rng(0)
        away, around = 0.42 * width * np.sqrt(rng.random(80)), rng.uniform(0, 2 * np.pi, 80)
        self.x, self.y = away * np.cos(around), away * np.sin(around)
        self.radius = rng.uniform(0.01, 0.04, 80) * width
        waves = ndimage.gaussian_filter1d(rng.normal(size=(80, height + 64)), 3)
        self.density = ((1 + 2 * waves) / width).astype(np.float32)

    def transmission(
        self, setup: Setup, tile: TilePlacement, angles_deg: NDArray[np.float64], tilt_deg: float
    ) -> NDArray[np.float32]:
        turn = np.radians(angles_deg)[:, None]
        centres = tile.axis_px + self.x * np.cos(turn) + self.y * np.sin(turn)
        off = np.arange(setup.columns) - centres[..., None]
        chords = 2 * np.sqrt(np.maximum(self.radius[:, None] ** 2 - off**2, 0), dtype=np.float32)
        top = round(tile.top_px)
        return np.asarray(np.exp(-self.density[:, top : top + setup.rows].T @ chords))


@dataclass
class Job:
    folder: Path
    voxels: int

    @classmethod
    def simulated(cls, folder: Path, width: int, height: int) -> "Job":
        """2 annuli × 2 heights, with as many views for each column as in the paper."""
        overlap = width // 16
        setup = Setup(
            annuli=2,
            heights=2,
            columns=(width + 3 * overlap) // 4,
            rows=(height + overlap) // 2,
            frames=2 * round(0.3 * width),
            annulus_overlap_px=overlap,
            height_overlap_px=overlap,
            pixel_size_um=PIXEL_UM,
        )
        write_scan(folder / "scan", Rods(width, height), setup, Faults(photons=2e4))
        mm = PIXEL_UM / 1000
        middle = " ".join(str(side * mm / 2) for side in (width, width, height))
        size = f"{width} {width} {height}"
        (folder / "turn.txt").write_text(_TURN.format(middle=middle, size=size, mm=mm))
        (folder / "job.toml").write_text(_JOB)
        return cls(folder, width * width * height)

    def _teravox(self, *words: str) -> str:
        command = [sys.executable, "-m", "teravox_orchestrator", *words, "--memory", MEMORY]
        return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout

    def planned_seconds(self) -> float:
        return (
            float(json.loads(self._teravox("plan", str(self.folder), "--json"))["core_hours"])
            * 3600
        )

    def run(self, workers: int) -> "Run":
        start = time.monotonic()
        self._teravox("run", str(self.folder), "--workers", str(workers))
        wall_seconds = time.monotonic() - start
        log = (self.folder / "out" / "work" / "log.jsonl").read_text().splitlines()
        shutil.rmtree(self.folder / "out")
        return Run(wall_seconds, [one for one in map(json.loads, log) if one["event"] == "task"])


@dataclass
class Run:
    wall_seconds: float
    tasks: list[dict[str, Any]]

    @property
    def cpu_seconds(self) -> float:
        return float(sum(task["cpu_seconds"] for task in self.tasks))

    @property
    def note(self) -> str:
        by_stage: dict[str, float] = defaultdict(float)
        for task in self.tasks:
            by_stage[task["stage"]] += task["cpu_seconds"]
        heavy = sorted(by_stage, key=by_stage.__getitem__, reverse=True)[:3]
        peak_gb = max(task["peak_bytes"] for task in self.tasks) / 1e9
        return f"peak {peak_gb:.2f} GB of {MEMORY}; " + ", ".join(
            f"{name} {by_stage[name]:.0f} s" for name in heavy
        )


def _loops_seconds(at_once: int) -> float:
    """Wall time of two pure computing loops."""
    start = time.monotonic()
    for _ in range(2 // at_once):
        for loop in [subprocess.Popen([sys.executable, "-c", _LOOP]) for _ in range(at_once)]:
            loop.wait()
    return time.monotonic() - start


def _per_gigavoxel(job: Job, done: Run, planned_seconds: float, peer_name: str) -> Row:
    gigavoxels = job.voxels / 1e9
    return Row(
        f"Whole job, {gigavoxels:.2g} gigavoxels",
        done.cpu_seconds / gigavoxels,
        "s/gigavoxel",
        peer_name,
        planned_seconds / gigavoxels,
        note=done.note,
    )


def _projected() -> Row:
    """The plan's rates are those of the true-size tasks of `stitch`, `reconstruct` and `warp`."""
    job = load_job(Path(__file__).parents[1] / "examples" / "whole-brain.toml")
    whole = api.estimate(job, CLOUD_BYTES, 500)
    return Row(
        "The paper's whole job, projected",
        whole["core_hours"],
        "core-hours",
        "the paper's tools, projected",
        300,
        goal=300 / 50,
        note=f"longest chain {whole['longest_chain_seconds'] / 60:.0f} min; "
        f"500 workers {whole['busy_share']:.0%} busy",
    )


def run(full: bool) -> Iterator[Row]:
    yield _projected()
    with tempfile.TemporaryDirectory() as scratch:
        small = Job.simulated(Path(scratch, "small"), *DEMO_SIZE)
        small.run(workers=2)  # compiles the kernels
        yield _per_gigavoxel(small, small.run(workers=1), small.planned_seconds(), "the plan")
        if not full:
            return
        tenfold = Job.simulated(Path(scratch, "tenfold"), *TENFOLD)
        alone, planned_seconds = tenfold.run(workers=1), tenfold.planned_seconds()
        yield _per_gigavoxel(tenfold, alone, planned_seconds, "the plan")
        pair = tenfold.run(workers=2)
        yield Row("That job, two workers, wall", pair.wall_seconds, "s", "one", alone.wall_seconds)
        yield Row(
            "Two pure loops at once, wall", _loops_seconds(2), "s", "in turn", _loops_seconds(1)
        )
        slowness = pair.cpu_seconds / planned_seconds
        large = Job.simulated(Path(scratch, "large"), *LARGE)
        calibrated = f"the plan with slowness = {slowness:.2f}"
        yield _per_gigavoxel(
            large, large.run(workers=2), large.planned_seconds() * slowness, calibrated
        )
