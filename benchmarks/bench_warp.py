"""Warping and publishing as a whole job, beside transformix and Igneous."""

import multiprocessing
import shutil
import tempfile
from collections.abc import Iterable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
from isal import isal_zlib

from benchmarks import warp_peers, warp_small_memory, warp_true_size
from benchmarks.harness import Row, cpu_seconds
from benchmarks.warp_inputs import VOXEL_MM, tissue, write_job
from teravox.boxes import Grid
from teravox.publishing.files import open_precomputed
from tests.support.jobs import run_job


def run(full: bool) -> Iterable[Row]:
    with tempfile.TemporaryDirectory(prefix="teravox-") as scratch:
        yield from _beside_peers(Path(scratch), (512, 512, 512) if full else (256, 384, 384))
    for part in (warp_true_size, warp_small_memory) if full else ():
        # A process of its own, whose peak memory owes nothing to the peers.
        with (
            tempfile.TemporaryDirectory(prefix="teravox-") as scratch,
            ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool,
        ):
            yield from pool.submit(part.rows, scratch).result()


def _job_seconds(folder: Path) -> float:
    """The least of three runs from nothing, since the first also compiles kernels."""
    times = []
    for _ in range(3):
        shutil.rmtree(folder / "out", ignore_errors=True)
        times.append(cpu_seconds(partial(run_job, folder / "job.toml", "4GB")))
    return min(times)


def _beside_peers(folder: Path, shape: tuple[int, int, int]) -> Iterable[Row]:
    voxels = tissue(shape)
    chain = write_job(folder / "job", voxels)
    # Start-up is what the same job takes for a few thousandths of the voxels.
    write_job(folder / "start-up", tissue((32, 32, 272)))
    start_up = _job_seconds(folder / "start-up")
    seconds = _job_seconds(folder / "job") - start_up
    published = open_precomputed(f"{folder}/job/out/public/registered")
    ours = published.read()

    theirs, warp_seconds = warp_peers.warp(voxels, VOXEL_MM, chain)
    both = (ours > 0) & (theirs > 0)
    worst = float(np.abs(ours - theirs)[both].max())
    publish_seconds = warp_peers.publish(
        np.rint(theirs).astype(np.uint16), folder, len(published.grids)
    )

    chunks = [ours[box.slices].tobytes() for box in Grid(shape, (64,) * 3)]
    copy = np.ones_like(ours)
    copy_seconds = cpu_seconds(lambda: np.copyto(copy, ours), repeats=3)
    per_voxel = 1e9 / voxels.size
    yield Row(
        f"warp and publish {' × '.join(map(str, shape[::-1]))}, whole job",
        seconds * per_voxel,
        "ns/voxel",
        "transformix + Igneous",
        (warp_seconds + publish_seconds) * per_voxel,
        error=worst / float(theirs.max()),
        limit_name="isal alone",
        limit=cpu_seconds(lambda: [isal_zlib.compress(chunk, 1) for chunk in chunks]) * per_voxel,
        goal=10,
        note=f"transformix {warp_seconds * per_voxel:.0f}, "
        f"Igneous {publish_seconds * per_voxel:.0f}, a memory copy {copy_seconds * per_voxel:.2f}, "
        f"start-up {start_up:.1f} s; at most {worst:.1f} grey levels apart",
    )
    yield Row(
        "size of the shards",
        warp_peers.shard_bytes(Path(published.url)) / 1e6,
        "MB",
        "Igneous",
        warp_peers.shard_bytes(folder / "shards") / 1e6,
        goal=1 / 1.03,
    )
