"""The mosaic demo: a scan of a small simulated brain, its atlas, and the job that joins them."""

import os
from pathlib import Path

from teravox.simulation import brain
from teravox.simulation.acquisition import Faults, Setup
from teravox.simulation.atlas import write_atlas
from teravox.simulation.recording import write_scan
from teravox.simulation.voxels import Radiographs

SETUP = Setup(
    annuli=2,
    heights=3,
    columns=136,
    rows=192,
    frames=1080,
    annulus_overlap_px=32,
    height_overlap_px=28,
    flats=12,
    pixel_size_um=2.5,
    energy_kev=15,
    distance_mm=30,
    delta_beta=140,
)
FAULTS = Faults(slip_px=3, photons=4e5, gain_error=0.001, zingers=2e-6, drift=0.004, seed=1)
MOUNT = brain.Mount(width=448, rows=520, voxel_size_um=SETUP.pixel_size_um)

_JOB = f"""\
# A simulated brain 1 mm wide, scanned in {SETUP.annuli} annuli and {SETUP.heights} heights.
# The motors have slipped by up to {FAULTS.slip_px:g} pixels, and the detector has gain errors.
output = "out"

[scan]
files = ["scan/*"]
energy_kev = {SETUP.energy_kev:g}
distance_mm = {SETUP.distance_mm:g}
orientation = "{brain.ORIENTATION}"

[flats]
mode = "interpolated"

[phase]
method = "paganin"
delta_beta = {SETUP.delta_beta:g}

[atlas]
template = "atlas/template.nrrd"
annotation = "atlas/annotation.nrrd"
ontology = "atlas/ontology.json"
orientation = "PIR"
voxel_size_um = 10
"""


def write_demo(folder: Path) -> None:
    """Write scan/, atlas/ and job.toml, about 400 MB in all."""
    threads = min(4, os.cpu_count() or 1)
    write_atlas(folder / "atlas")
    radiographs = Radiographs(brain.brain(MOUNT), SETUP, threads)
    write_scan(folder / "scan", radiographs, SETUP, FAULTS, threads=threads)
    (folder / "job.toml").write_text(_JOB, encoding="utf-8")
