"""From raw frames to the filtered mosaic: beside algotom, and at the mosaic paper's true size."""

import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path

import h5py
import numpy as np
from algotom.prep import conversion, correction, filtering, removal
from numpy.typing import NDArray
from scipy import ndimage

from benchmarks.harness import Row, cpu_seconds, measured
from benchmarks.paper_scan import PaperScan, plan_stitching, run_stages
from teravox.simulation.acquisition import Faults, Setup
from teravox.simulation.ellipsoids import body_of_cells
from teravox.simulation.recording import write_scan
from teravox.stage import WORKER_BYTES, Stage
from teravox.tomography.files import projections as store
from teravox.tomography.phase.retrieval import Beam, Paganin
from teravox.tomography.settings import RingsSettings

SETUP = Setup(
    annuli=2,
    heights=2,
    columns=640,
    rows=256,
    frames=96,
    annulus_overlap_px=64,
    height_overlap_px=32,
    pixel_size_um=0.65,
)
RING_SIGMA_PX = 4.0
ZINGER_SHARE = 0.1


def run(full: bool) -> Iterable[Row]:
    with tempfile.TemporaryDirectory() as folder:
        yield beside_algotom(Path(folder))
    if full:
        with tempfile.TemporaryDirectory() as folder:
            yield from at_true_size(Path(folder))


def beside_algotom(folder: Path) -> Row:
    """Both read the files, and are given the flats' means and the tiles' positions."""
    body = body_of_cells(SETUP, cell_radius_px=40)
    write_scan(folder / "scan", body, SETUP, Faults(photons=1e4, zingers=1e-6), "dxchange")
    rings = RingsSettings(method="mean-projection", sigma_px=RING_SIGMA_PX)
    stages = plan_stitching(folder, rings)
    run_stages(stages.values())
    timed = [stages[name] for name in ("survey", "ring statistics", "rings", "stitch")]
    ours_s = cpu_seconds(lambda: run_stages(timed), repeats=2)
    theirs: list[NDArray[np.float32]] = []
    their_s = cpu_seconds(lambda: theirs.extend(with_algotom(folder / "scan")))
    stored = store.read_description(stages["stitch"].folder)
    ours = store.read_rows(stages["stitch"].folder, stored, range(stored.rows))[:, 0]
    raw_pixels = SETUP.annuli * SETUP.heights * SETUP.frames * SETUP.rows * SETUP.columns
    return Row(
        f"Raw frames to filtered mosaic, {raw_pixels / 1e6:.0f} Mpixel",
        ours_s,
        peer_name="algotom",
        peer=their_s,
        error=float(np.linalg.norm(ours - theirs[0]) / np.linalg.norm(theirs[0])),
        limit_name="reading twice",
        limit=2 * cpu_seconds(lambda: [read_tile(path) for path in (folder / "scan").iterdir()]),
        goal=3,
        note="flats, zingers, rings, gains, blending, Paganin, log; ours also stores it",
    )


def read_tile(path: Path) -> list[NDArray[np.uint16]]:
    with h5py.File(path) as file:
        return [file[f"exchange/{name}"][()] for name in ("data", "data_white", "data_dark")]


def with_algotom(scan: Path) -> Iterator[NDArray[np.float32]]:
    def corrected(name: str) -> NDArray[np.float32]:
        frames, flats, darks = read_tile(scan / f"{name}.h5")
        flat, dark = (np.median(each, axis=0).astype(np.float32) for each in (flats, darks))
        images = correction.flat_field_correction(frames, flat, dark)
        for image in images:
            image[:] = removal.remove_zinger(image, ZINGER_SHARE)
        mean = images.mean(axis=0)
        images -= mean - ndimage.gaussian_filter(mean, RING_SIGMA_PX, mode="nearest")
        return np.asarray(images)

    tiles = [[corrected(f"z{z}_x{x}") for x in range(SETUP.annuli)] for z in range(SETUP.heights)]
    across = [[SETUP.annulus_overlap_px, 1]] * (2 * SETUP.annuli - 1)
    down = [[SETUP.height_overlap_px, 1]] * (SETUP.heights - 1)
    reach_px = Paganin.of([Beam(38, 50, SETUP.pixel_size_um)], 140).reaches_px[0]
    half, pad_px = SETUP.frames // 2, round(10 * reach_px)
    for view in range(half):
        layers = [
            conversion.stitch_image_multiple(
                [tile[view + half, :, ::-1] for tile in layer[::-1]] + [t[view] for t in layer],
                across,
            ).T
            for layer in tiles
        ]
        mosaic = conversion.stitch_image_multiple(layers, down).T
        ratio = (2 * np.pi * reach_px) ** 2
        yield -np.log(filtering.fresnel_filter(mosaic, ratio, 2, pad=pad_px, apply_log=False))


def at_true_size(folder: Path) -> Iterator[Row]:
    """One task of each heavy stage of 4 annuli × 8 heights of 9,000 frames of 2,048²."""
    for stage, index in PaperScan(folder).ready_tasks():
        yield one_task(stage, index)


def one_task(stage: Stage, index: int) -> Row:
    estimate = stage.estimate()
    with measured() as usage:
        stage.run(index)
    core_hours = usage.cpu_seconds * estimate.tasks / 3600
    planned_bytes = estimate.memory_bytes + WORKER_BYTES
    return Row(
        f"One task of {stage.title} at the paper's size",
        usage.cpu_seconds,
        peer_name="the plan",
        peer=estimate.cpu_seconds / estimate.tasks,
        note=f"peak {usage.peak_bytes / 1e9:.2f} GB of {planned_bytes / 1e9:.2f} planned; "
        f"{estimate.tasks} tasks, a projected {core_hours:.2f} core-hours",
    )
