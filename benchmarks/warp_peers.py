"""The tools that the paper warps and shards with: transformix and Igneous."""

from collections.abc import Sequence
from contextlib import redirect_stdout
from io import StringIO
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from benchmarks.harness import cpu_now, cpu_seconds
from tests.warping.elastix_files import transformix


def warp(
    voxels: NDArray[Any], voxel_mm: float, chain: Sequence[Path]
) -> tuple[NDArray[Any], float]:
    """The warped volume and its CPU seconds, from memory to memory and without loading ITK."""
    import itk

    itk.TransformixFilter  # noqa: B018
    itk.MultiThreaderBase.SetGlobalDefaultNumberOfThreads(1)
    image = itk.image_from_array(voxels.astype(np.float32))
    image.SetSpacing([voxel_mm] * 3)
    start = cpu_now()
    warped = transformix(image, chain)
    return warped, cpu_now() - start


def publish(voxels: NDArray[Any], folder: Path, levels: int) -> float:
    """Shards in folder/shards and their CPU seconds, starting from plain chunks on the disk."""
    import igneous.task_creation as tasks
    from cloudvolume import CloudVolume

    plain, shards = f"file://{folder}/plain", f"file://{folder}/shards"
    CloudVolume.from_numpy(
        voxels.T, plain, resolution=(1, 1, 1), chunk_size=(128,) * 3, compress=False,
        layer_type="image", progress=False,
    )  # fmt: skip

    def work() -> None:
        for task in tasks.create_image_shard_transfer_tasks(plain, shards, chunk_size=(64,) * 3):
            task()
        for level in range(levels - 1):
            for task in tasks.create_image_shard_downsample_tasks(
                shards, mip=level, factor=(2, 2, 2), chunk_size=(64,) * 3, num_mips=1
            ):
                task()

    with redirect_stdout(StringIO()):
        return cpu_seconds(work)


def shard_bytes(folder: Path) -> int:
    return sum(file.stat().st_size for file in folder.rglob("*.shard"))
