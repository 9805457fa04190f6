"""Chosen rows of chosen frames, read in place."""

import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from teravox.arrays import Float64, Indices
from teravox.errors import InputError
from teravox.formats.hdf5 import Hdf5Files
from teravox.scans.angles import as_indices, in_radians
from teravox.scans.description import AngleSource, FrameRun, Frames, MotorLog, Tile
from teravox.scans.files.datasets import list_of
from teravox.scans.files.edf import EdfFile
from teravox.scans.files.hdf5_rows import row_blocks
from teravox.scans.files.lists import read_angles
from teravox.scans.files.motion import read_shifts
from teravox.scans.files.tiff import TiffFile

_ALL = slice(None)


class TileReader(AbstractContextManager["TileReader"]):
    """One tile's files, open within a `with` block. Threads that share it take turns."""

    def __init__(self, tile: Tile) -> None:
        self.tile = tile
        self._hdf5 = Hdf5Files()
        self._image: tuple[str, TiffFile | EdfFile] | None = None
        self._lock = threading.Lock()

    def __exit__(self, *_: object) -> None:
        self._hdf5.close()
        self._close_image()

    @cached_property
    def angles_rad(self) -> Float64:
        """One per projection, in the order recorded, with the job's sense of rotation."""
        source, recorded = self.tile.angles.source, None
        if isinstance(source, AngleSource):
            with self._lock:
                recorded = read_angles(self._hdf5, source.file, source.dataset).values
        return in_radians(self.tile.angles, recorded)

    @cached_property
    def heights_mm(self) -> Float64 | None:
        """The vertical motor at each projection less that at the first, with its own sign.

        None unless the stage travels during the scan.
        """
        rise = self.tile.rise
        if rise is None:
            return None
        if not isinstance(rise, MotorLog):
            return np.asarray(rise * abs(self.angles_rad - self.angles_rad[0]) / (2 * np.pi))
        with self._lock:
            node = self._hdf5.require(self._hdf5.root(rise.file), rise.dataset, "scan.files")
            positions = list_of(node)[as_indices(rise.picked)]
        return np.asarray((positions - positions[0]) * rise.unit_mm)

    @cached_property
    def shifts_px(self) -> Float64 | None:
        """(projection, 2): how far right and down the specimen has moved in each frame as read."""
        table = self.tile.shifts
        return read_shifts(table.file)[as_indices(table.picked)] if table else None

    def projections(self, indices: ArrayLike | None = None, rows: slice = _ALL) -> NDArray[Any]:
        return self.read(self.tile.projections, indices, rows)

    def read(
        self, frames: Frames, indices: ArrayLike | None = None, rows: slice = _ALL
    ) -> NDArray[Any]:
        """Read (frame, row, column), top row first, perhaps as a view.

        The type is the tile's, or a wider one if these frames need it.
        """
        start, stop, step = rows.indices(self.tile.rows)
        if step != 1:
            raise ValueError("rows must be consecutive")
        stop = max(start, stop)
        every = np.arange(frames.count)
        wanted = every if indices is None else every[np.asarray(indices, np.intp).ravel()]
        shape = (len(wanted), stop - start, self.tile.columns)
        if 0 in shape:
            return np.empty(shape, self.tile.dtype)
        order = np.argsort(wanted, kind="stable")
        with self._lock:
            blocks = (
                self._intensities(block, run)
                for run, numbers in frames.spans(wanted[order].tolist())
                for block in self._upright(run, numbers, start, stop)
            )
            return _gathered(blocks, order, self.tile.dtype)

    def _intensities(self, block: NDArray[Any], run: FrameRun) -> NDArray[Any]:
        tile = self.tile
        if tile.unsigned and block.dtype.kind == "i":
            block = block.astype(f"u{block.dtype.itemsize}")
        if tile.line_integral_scale is not None:
            exponents = np.clip(block * -tile.line_integral_scale, -80, 80)
            return np.asarray(np.exp(exponents), np.float32)
        return block if run.summed == 1 else np.divide(block, run.summed, dtype=np.float32)

    def _upright(
        self, run: FrameRun, numbers: range, start: int, stop: int
    ) -> Iterator[NDArray[Any]]:
        """Yield blocks of rows of the frames as they are read: axis vertical, top row first."""
        tile, row_step = self.tile, -1 if self.tile.bottom_row_first else 1
        if run.format == "constant":
            yield np.full((len(numbers), stop - start, tile.columns), run.value, np.float32)
        elif tile.transposed:
            for block in self._blocks(run, numbers, 0, tile.columns):
                yield np.ascontiguousarray(block[:, ::row_step, start:stop].swapaxes(1, 2))
        else:
            if tile.bottom_row_first:
                start, stop = tile.rows - stop, tile.rows - start
            yield from (block[:, ::row_step] for block in self._blocks(run, numbers, start, stop))

    def _blocks(
        self, run: FrameRun, numbers: range, start: int, stop: int
    ) -> Iterator[NDArray[Any]]:
        if run.format == "outline":
            raise InputError("[scan.outline] can be planned but has no frames. Give scan.files.")
        if run.format == "hdf5":
            yield from row_blocks(self._hdf5, run, numbers, slice(start, stop))
        elif run.sinograms:
            for number in numbers:
                image = self._open_image(run, run.file)
                yield np.stack(
                    [image.read(row, number, number + 1) for row in range(start, stop)], 1
                )
        else:
            for url, frame in map(run.locate, numbers):
                yield self._open_image(run, url).read(frame, start, stop)[None]

    def _open_image(self, run: FrameRun, url: str) -> TiffFile | EdfFile:
        """Open a file and close the last, as a series has more files than a process may hold."""
        if self._image is None or self._image[0] != url:
            self._close_image()
            self._image = url, TiffFile(url) if run.format == "tiff" else EdfFile(url)
        return self._image[1]

    def _close_image(self) -> None:
        if self._image is not None:
            self._image[1].close()
            self._image = None


def _gathered(blocks: Iterator[NDArray[Any]], order: Indices, dtype: str) -> NDArray[Any]:
    """Put frame i of the blocks at `order[i]`, without a copy if one block is the result."""
    first = next(blocks)
    is_in_order = len(first) == len(order) and (np.diff(order) == 1).all()
    if is_in_order and first.dtype == dtype and first.flags.writeable:
        return first
    pixels, done = np.empty((len(order), *first.shape[1:]), dtype), 0
    for block in chain([first], blocks):
        if not np.can_cast(block.dtype, pixels.dtype):  # as a float flat of integer frames
            pixels = pixels.astype(np.result_type(block.dtype, pixels.dtype))
        pixels[order[done : done + len(block)]] = block
        done += len(block)
    return pixels
