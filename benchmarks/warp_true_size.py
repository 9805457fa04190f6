"""One real task of the paper's warp: 0.65 µm over the whole Allen atlas, in a 16 GB worker."""

from pathlib import Path

import numpy as np

from benchmarks.harness import Row, measured
from benchmarks.warp_inputs import TURN, VOXEL_MM, tissue, write_job
from teravox import storage
from teravox.boxes import Box
from teravox.publishing.settings import PublishSettings
from teravox.stage import WORKER_BYTES, Draft
from teravox.volumes import PlannedVolume, VoxelGrid
from teravox.volumes.files import create_volume
from teravox.volumes.layout import VolumeMetadata
from teravox.volumes.pyramid import split_box
from teravox.warping.files import load_transform, save_transform
from teravox.warping.lattice import sample_lattice
from teravox.warping.planning import Warp, plan_warp
from teravox.warping.stages import WarpVolume
from teravox.warping.transforms import Affine, BSpline, Transform
from tests.support.jobs import run_job

SOURCE = VoxelGrid(shape=(14800, 14982, 14982), voxel_size_um=(1000 * VOXEL_MM,) * 3)
ATLAS = VoxelGrid(shape=(456, 320, 528), voxel_size_um=(25, 25, 25))
_PIECE = (16, 256, 256)
"""Narrower than the real slabs, with the same chunks, so that only what is read need exist."""


def rows(folder: str) -> list[Row]:
    """Takes about 9 GB of scratch."""
    volume = create_volume(f"{folder}/source", SOURCE, "uint16", _PIECE)
    description = VolumeMetadata(grid=SOURCE, dtype="uint16", window=(0, 1))
    storage.write_model(f"{volume.url}/volume.json", description)
    stage = _planned(folder, PlannedVolume(**dict(SOURCE), url=volume.url, dtype="uint16"))
    stage.begin()
    shards = stage.expected.scales()[0].shards
    index = int(np.ravel_multi_index([count // 2 for count in shards.counts], shards.counts))
    block = tissue((130, 386, 386))
    for piece in _pieces_under(stage, shards[index]):
        volume.write(
            piece, block[Box.of(_PIECE, np.mod(piece.start, (112, 130, 130))).slices].copy()
        )
    write_job(Path(folder, "warm-up"), tissue((64, 64, 272)))
    run_job(Path(folder, "warm-up/job.toml"))

    with measured() as usage:
        stage.run(index)
    estimate, made = stage.estimate(), shards[index].size
    hours = usage.cpu_seconds / made * stage.expected.grid.voxels / 3600
    files = sum(len(scale.shards) for scale in stage.expected.scales())
    return [
        Row(
            f"one task of the paper's warp, {' × '.join(map(str, shards[index].shape[::-1]))}",
            usage.cpu_seconds / made * 1e9,
            "ns/voxel",
            "the plan",
            estimate.cpu_seconds / stage.expected.grid.voxels * 1e9,
            note=f"projected, nothing skipped: {hours:.1f} "
            f"core-hours in {len(shards):,} tasks, {files:,} files",
        ),
        Row(
            "its peak memory",
            usage.peak_bytes / 1e9,
            "GB",
            "the plan",
            (estimate.memory_bytes + WORKER_BYTES) / 1e9,
            goal=1,
        ),
    ]


def _planned(folder: str, volume: PlannedVolume) -> WarpVolume:
    """Shrunk by a tenth, turned, and bent by some 0.1 mm between knots 1 mm apart."""
    coefficients = np.random.default_rng(0).normal(0, 0.1, (16, 12, 18, 3))
    middles = [np.multiply(grid.size, grid.voxel_size_um) / 2000 for grid in (ATLAS, SOURCE)]
    bend = BSpline(coefficients, Affine(offset=np.full(3, -1.5)))
    turn = Affine(0.9 * TURN, middles[1] - 0.9 * TURN @ middles[0])
    save_transform(f"{folder}/transform.npz", Transform((bend, turn)))
    draft = Draft(f"{folder}/out", 16 * 10**9)
    warp = Warp(fixed=ATLAS, transform_url=f"{folder}/transform.npz")
    plan_warp(draft, volume, warp, PublishSettings())
    assert isinstance(draft.stages[0], WarpVolume)
    return draft.stages[0]


def _pieces_under(stage: WarpVolume, box: Box) -> list[Box]:
    to_source = load_transform(f"{stage.folder}/to_source.npz")
    lattice = sample_lattice(to_source, box.start, tuple(side // 64 for side in box.shape))
    lows, highs = (
        ends.reshape(-1, 3)[:, ::-1].astype(int) for ends in (lattice.lowest, lattice.highest)
    )
    starts = {
        part.start[:1] + tuple(side - side % _PIECE[1] for side in part.start[1:])
        for low, high in zip(lows // 32 * 32 - 32, highs + 48, strict=True)
        for part in split_box(Box(tuple(low.tolist()), tuple(high.tolist())), _PIECE)
    }
    return [Box.of(_PIECE, start) for start in sorted(starts)]
