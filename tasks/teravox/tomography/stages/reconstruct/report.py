"""The statistics of each slab, and the report's figures that are made of them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from teravox import figures, storage
from teravox.boxes import Box, Grid
from teravox.parallel import read_ahead
from teravox.summary import Figure
from teravox.tomography.reconstruction.rescale import WHITE

_PICTURE_PX = 800
_BINS = 512
_SAMPLES_A_SLAB = 2**20


def _picture_step(shape: tuple[int, ...]) -> int:
    return -(-max(shape) // _PICTURE_PX)


def binned_picture(image: NDArray[Any], step: int) -> NDArray[Any]:
    """Average squares of `step` pixels, and what is left at the far edges."""
    starts = [np.arange(0, side, step) for side in image.shape]
    counts = np.outer(*(np.diff(s, append=n) for s, n in zip(starts, image.shape, strict=True)))
    rows = [image[start : start + step].sum(axis=0, dtype=np.float32) for start in starts[0]]
    return np.asarray(np.add.reduceat(rows, starts[1], axis=1) / counts, image.dtype)


def write_statistics(
    url: str, slab: NDArray[np.uint16], box: Box, shape: tuple[int, ...], clipped: NDArray[Any]
) -> None:
    """Store a slab's histogram, its clipped voxels' counts and its part of the middle planes."""
    step, planes = _picture_step(shape), {}
    for axis, middle in enumerate(side // 2 for side in shape):
        if box.start[axis] <= middle < box.stop[axis]:
            corner = [start for other, start in enumerate(box.start) if other != axis]
            plane = slab[(slice(None),) * axis + (middle - box.start[axis],)]
            plane = plane[-corner[0] % step :, -corner[1] % step :]
            if plane.size:
                planes[f"plane{axis}"] = binned_picture(plane, step)
    every = slab.size // _SAMPLES_A_SLAB | 1
    counts = np.bincount(slab.reshape(-1)[::every] // ((WHITE + 1) // _BINS), minlength=_BINS)
    storage.write_npz(url, counts=counts * every, clipped=clipped, **planes)


@dataclass
class SlabStatistics:
    counts: NDArray[np.int64]
    clipped: NDArray[np.int64]
    """Voxels below and above the range."""
    planes: list[NDArray[np.uint16]]
    """Through the middle, square to z, y and x."""


def gather_statistics(urls: list[str], slabs: Grid) -> SlabStatistics:
    step = _picture_step(slabs.shape)
    sides = -(-np.array(slabs.shape) // step)
    planes = [np.zeros(np.delete(sides, axis), np.uint16) for axis in range(3)]
    stats = SlabStatistics(np.zeros(_BINS, np.int64), np.zeros(2, np.int64), planes)
    for box, stored in zip(slabs, read_ahead(storage.read_npz, urls, 32), strict=True):
        stats.counts += stored["counts"]
        stats.clipped += stored["clipped"]
        for axis, plane in enumerate(planes):
            if (part := stored.get(f"plane{axis}")) is not None:
                corner = np.delete(-(-np.array(box.start) // step), axis).tolist()
                plane[Box.of(part.shape, corner).slices] = part
    return stats


def write_figures(
    folder: str, stats: SlabStatistics, value_range: tuple[float, float]
) -> list[Figure]:
    low, high = value_range
    black, white = np.percentile(np.concatenate([p.ravel() for p in stats.planes]), (0.5, 99.8))
    window = " to ".join(f"{low + (high - low) * grey / WHITE:.3g}" for grey in (black, white))
    made, zoom = [], max(1, _PICTURE_PX // 2 // max(max(plane.shape) for plane in stats.planes))
    for axes, plane in zip(("xy", "xz", "yz"), stats.planes, strict=True):
        pixels = figures.grey(plane, (black, white)).repeat(zoom, 0).repeat(zoom, 1)
        storage.write(f"{folder}/slice_{axes}.png", figures.png(pixels))
        caption = f"The middle slice, {axes[0]} to the right and {axes[1]} down; {window} /mm."
        made.append(Figure(file=f"slice_{axes}.png", caption=caption))
    values = low + (high - low) * (np.arange(_BINS) + 0.5) / _BINS
    curve = {"voxels": (values, np.log10(np.maximum(stats.counts, 1)))}
    storage.write(f"{folder}/histogram.svg", figures.plot_svg(curve, "1/mm", "log₁₀ voxels"))
    caption = "The histogram over the whole grey range. Clipped voxels are in the bins at its ends."
    return [*made, Figure(file="histogram.svg", caption=caption)]
