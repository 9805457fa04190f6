"""Rows of the frames in an HDF5 dataset."""

import gc
from collections.abc import Iterator
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from teravox import storage, urls
from teravox.errors import InputError
from teravox.formats import matlab
from teravox.formats.hdf5 import Hdf5Files, input_errors
from teravox.parallel import in_threads
from teravox.scans.description import FrameRun

_BLOCK_PIXELS = 2**20
_REQUESTS_AT_ONCE = 4


def row_blocks(
    files: Hdf5Files, run: FrameRun, numbers: range, rows: slice
) -> Iterator[NDArray[Any]]:
    """Yield (frame, row, column) blocks that hold the frames `numbers` in order."""
    with input_errors(run.file):
        if run.numbering:
            for number in numbers:
                dataset = files.dataset(run.file, run.dataset_of(number))
                yield dataset[rows][None] if dataset.ndim == 2 else dataset[:, rows]
            return
        dataset = files.dataset(run.file, run.dataset)
        is_remote = not urls.is_local(run.file) and not matlab.is_matlab(run.file)
        if run.sinograms and dataset.ndim == 2:
            yield dataset[numbers.start : numbers[-1] + 1 : numbers.step][:, None]
        elif dataset.ndim == 2:
            yield dataset[rows][None]
        elif is_remote and not run.sinograms and _is_plain(dataset):
            yield from _by_ranges(run.file, dataset, numbers, rows)
        else:
            yield from _by_library(dataset, numbers, rows, run.sinograms)


def _by_library(
    dataset: h5py.Dataset, numbers: range, rows: slice, sinograms: bool
) -> Iterator[NDArray[Any]]:
    """Read through h5py, in blocks that fit the cache but decode no compressed chunk twice."""
    depth = dataset.chunks[sinograms] if dataset.chunks else 1
    depth *= max(1, _BLOCK_PIXELS // ((rows.stop - rows.start) * dataset.shape[2] * depth))
    while numbers:
        part = numbers[: -(-(depth - numbers.start % depth) // numbers.step)]
        numbers = numbers[len(part) :]
        frames = slice(part.start, part[-1] + 1, part.step)
        if sinograms:
            yield np.ascontiguousarray(dataset[rows, frames].swapaxes(0, 1))
        else:
            yield dataset[frames, rows]


def _is_plain(dataset: h5py.Dataset) -> bool:
    """Tell whether each frame is contiguous in the file, in numpy's layout."""
    if dataset.file.userblock_size or dataset.id.get_type() != h5py.h5t.py_create(dataset.dtype):
        return False
    if dataset.chunks is None:
        return dataset.id.get_offset() is not None
    return (
        dataset.chunks[1:] == dataset.shape[1:] and not dataset.id.get_create_plist().get_nfilters()
    )


def _by_ranges(
    url: str, dataset: h5py.Dataset, numbers: range, rows: slice
) -> Iterator[NDArray[Any]]:
    """Read byte ranges directly, since h5py's lock allows only one request at a time."""
    dtype, (count, height, width) = dataset.dtype, dataset.shape
    row_bytes, depth = width * dtype.itemsize, (dataset.chunks or (count,))[0]
    wanted = rows.stop - rows.start

    def offset_of(number: int) -> int:
        if dataset.chunks is None:
            first = dataset.id.get_offset()
        else:
            first = dataset.id.get_chunk_info_by_coord((number - number % depth, 0, 0)).byte_offset
        if first is None:
            raise InputError(f"{url}: frame {number} was never written. Exclude it, or scan again.")
        return int(first + (number % depth * height + rows.start) * row_bytes)

    def fetch(span: tuple[int, int]) -> NDArray[Any]:
        return np.frombuffer(storage.read(url, *span), dtype).reshape(-1, wanted, width)

    # The open file has paused the collector, and these requests do not pass through that file.
    gc.collect(1)
    spans: list[tuple[int, int]] = []
    for start in map(offset_of, numbers):
        stop = start + wanted * row_bytes
        if spans and spans[-1][1] == start and stop - spans[-1][0] <= 8 * _BLOCK_PIXELS:
            start = spans.pop()[0]
        spans.append((start, stop))
    return in_threads(fetch, spans, min(len(spans), _REQUESTS_AT_ONCE))
