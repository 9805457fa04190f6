"""Compile the kernels of the main job by running a tiny one, while the image is built."""

import subprocess
import tempfile
from pathlib import Path

from teravox.simulation.acquisition import Faults, Setup
from teravox.simulation.ellipsoids import body_of_cells
from teravox.simulation.recording import write_scan

SETUP = Setup(annuli=2, heights=2, columns=64, rows=48, frames=360, distance_mm=10)
JOB = """
output = "out"
[scan]
files = ["scan/*"]
energy_kev = 20
distance_mm = 10
[phase]
method = "paganin"
delta_beta = 100
[transform]
elastix = "shift.txt"
interpolation = "{interpolation}"
"""
SHIFT = """
(Transform "TranslationTransform")
(NumberOfParameters 3)
(TransformParameters 0.002 0.003 0.001)
(FixedImageDimension 3)
(Size 160 160 80)
(Spacing 0.005 0.005 0.005)
(Origin 0 0 0)
"""


def write_job(folder: Path, interpolation: str = "linear") -> Path:
    """A mosaic that passes through every heavy stage but the registration, in seconds."""
    if not (folder / "scan").exists():
        write_scan(folder / "scan", body_of_cells(SETUP), SETUP, Faults(slip_px=2, photons=1e5))
    (folder / "shift.txt").write_text(SHIFT)
    (folder / "job.toml").write_text(JOB.format(interpolation=interpolation))
    return folder / "job.toml"


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        for way in ("linear", "cubic"):
            job = write_job(Path(scratch), way)
            subprocess.run(["teravox", "run", job, "--workers", "1", "--memory", "2GB"], check=True)
