"""A compressed volume of 3 GB, published and warped by a worker of 1 GB."""

from pathlib import Path

import numpy as np

from benchmarks.harness import Row
from benchmarks.warp_inputs import VOXEL_MM, tissue, write_chain
from teravox.volumes import VoxelGrid
from teravox.volumes.files.writers import Heading, write_volume
from tests.support.jobs import run_job

GRID = VoxelGrid(shape=(1024, 1152, 1280), voxel_size_um=(1000 * VOXEL_MM,) * 3)


def rows(folder: str) -> list[Row]:
    """Takes about 12 GB of scratch."""
    slab = tissue((16, *GRID.shape[1:]))
    slabs = (slab for _ in range(GRID.shape[0] // 16))
    write_volume(f"{folder}/volume.nrrd", Heading(GRID, np.dtype("uint16")), slabs)
    del slab
    last = write_chain(Path(folder), GRID.shape)[-1]
    job = Path(folder, "job.toml")
    job.write_text(
        f'output = "out"\n[volume]\nsource = "volume.nrrd"\n[transform]\nelastix = "{last.name}"\n'
    )
    peaks: dict[str, float] = {}
    seconds: dict[str, float] = {}

    def log(entry: dict) -> None:
        if entry["event"] == "task":
            peaks[entry["stage"]] = max(peaks.get(entry["stage"], 0), entry["peak_bytes"])
            seconds[entry["stage"]] = seconds.get(entry["stage"], 0) + entry["cpu_seconds"]

    run_job(job, "1GB", log)
    return [
        Row(
            f"3 GB with --memory 1GB: {stage}",
            peak / 1e9,
            "GB",
            "allowed",
            1,
            goal=1,
            note=f"{seconds[stage] / GRID.voxels * 1e9:.1f} ns/voxel",
        )
        for stage, peak in peaks.items()
        if stage.startswith(("read", "publish", "warp", "pyramid"))
    ]
