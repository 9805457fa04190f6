"""The Lanczos vectors of LSQR: each stage stores one for each problem, with its norm."""

import math
from collections.abc import Mapping

import numpy as np

from teravox import storage
from teravox.arrays import Float32
from teravox.boxes import Box, Grid
from teravox.frozen import Versioned
from teravox.storage.arrays import create_array, open_array
from teravox.storage.arrays.ranges import stage_path


class Norms(Versioned):
    series: dict[str, tuple[float, ...]]
    """For each problem, the norm of every vector so far."""


def create_arrays(folder: str, channels: Mapping[str, int | None], tasks: Grid) -> int:
    """Create an array by each name, sharded by task and chunked by plane, and count the tasks.

    An array has a leading axis of so many channels, or none for None.
    """
    for name, count in channels.items():
        lead = () if count is None else (count,)
        shard, chunk = (*lead, *tasks.block), (*[1] * len(lead), 1, *tasks.shape[1:])
        url = f"{folder}/{name}"
        create_array(url, (*lead, *tasks.shape), np.float32, shard, chunk, name=stage_path(url))
    return len(tasks)


def read_block(folder: str, problem: str, box: Box) -> Float32:
    return open_array(f"{folder}/{problem}").read(box)


def write_block(folder: str, problem: str, task: int, box: Box, block: Float32) -> None:
    """Write a task's block and its sum of squares, which leaves out masked (NaN) pixels."""
    open_array(f"{folder}/{problem}").write(box, block)
    planes = block.reshape(-1, *block.shape[-2:])
    squares = math.fsum(np.nansum(np.square(plane, dtype=np.float64)) for plane in planes)
    storage.write_json(f"{folder}/squares/{problem}-{task}.json", squares)


def write_norms(folder: str, tasks: int, before: dict[str, tuple[float, ...]]) -> None:
    """Append this stage's norms, from the tasks' sums of squares, to those `before`."""
    series = {}
    for problem, norms in before.items():
        squares = (storage.read_json(f"{folder}/squares/{problem}-{n}.json") for n in range(tasks))
        series[problem] = (*norms, math.sqrt(math.fsum(squares)))
    storage.write_model(f"{folder}/norms.json", Norms(series=series))


def read_norms(folder: str) -> dict[str, tuple[float, ...]]:
    return storage.read_model(f"{folder}/norms.json", Norms).series
