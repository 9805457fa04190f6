"""The vectors of the conjugate gradients: each stage keeps one for each problem, with its norm."""

import math
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from teravox import storage
from teravox.boxes import Box
from teravox.frozen import Frozen
from teravox.storage.arrays import Array, create_array, open_array


class Norms(Frozen):
    format_version: Literal[1] = 1
    series: dict[str, tuple[float, ...]]
    """For each problem, the norm of every vector so far."""


def create_planes(url: str, shape: tuple[int, ...], per_task: int) -> Array:
    """An array that tasks write by the third axis from the end, and read by the plane."""
    *channels, _, rows, columns = shape
    chunk = (*[1] * len(channels), 1, rows, columns)
    return create_array(url, shape, np.float32, (*channels, per_task, rows, columns), chunk)


def read_piece(folder: str, problem: str, box: Box) -> NDArray[np.float32]:
    return open_array(f"{folder}/{problem}").read(box)


def write_piece(folder: str, problem: str, task: int, box: Box, piece: NDArray[np.float32]) -> None:
    """NaN marks a masked pixel, which counts for nothing."""
    open_array(f"{folder}/{problem}").write(box, piece)
    planes = piece.reshape(-1, *piece.shape[-2:])
    squares = math.fsum(np.nansum(np.square(plane, dtype=np.float64)) for plane in planes)
    storage.write_json(f"{folder}/squares/{problem}-{task}.json", squares)


def seal(folder: str, tasks: int, before: dict[str, tuple[float, ...]]) -> None:
    series = {}
    for problem, norms in before.items():
        squares = (storage.read_json(f"{folder}/squares/{problem}-{n}.json") for n in range(tasks))
        series[problem] = (*norms, math.sqrt(math.fsum(squares)))
    storage.write_model(f"{folder}/norms.json", Norms(series=series))


def read_norms(folder: str) -> dict[str, tuple[float, ...]]:
    return storage.read_model(f"{folder}/norms.json", Norms).series
