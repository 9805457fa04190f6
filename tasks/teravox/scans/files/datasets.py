"""Frames, angles and numbers in HDF5 datasets, checked before anything is read."""

import math

import h5py
import numpy as np

from teravox import urls
from teravox.arrays import Float64, Indices
from teravox.errors import InputError
from teravox.formats import units
from teravox.formats.hdf5 import Hdf5Files, Node, input_errors, linked_file
from teravox.scans.description import FrameRun, Frames
from teravox.scans.files.found import MAX_FRAMES, AngleList, Stack, check_size

_MAX_CHUNK_BYTES = 2**31
_MAX_NESTING = 4


def stack_of(files: Hdf5Files, node: Node, nesting: int = 0) -> Stack:
    """Describe a dataset of frames, or of one frame."""
    if len(node.shape) not in (2, 3):
        raise InputError(
            f"{node} has the shape {node.shape}, where (frame, row, column) is expected. "
            "Name the right dataset in scan.datasets."
        )
    sinograms = len(node.shape) == 3 and node.attribute("axes").startswith("y:theta")
    count, rows, columns = (1, *node.shape)[-3:]
    if sinograms:
        count, rows = rows, count
    check_size(str(node), (count, rows, columns), node.object.dtype)
    whole = FrameRun(
        format="hdf5", file=node.file, dataset=node.path, sinograms=sinograms, stop=count
    )
    with input_errors(node.file):
        if node.object.is_virtual:
            frames = _virtual_frames(files, node, whole, nesting)
        else:
            check_stored(node)
            frames = Frames(runs=(whole,))
    return Stack(str(node), frames, rows, columns, node.object.dtype.name)


def check_stored(node: Node) -> None:
    """Refuse an unreadable or incomplete dataset, which HDF5 would fill with zeros."""
    dataset = node.object
    layout = dataset.id.get_create_plist()
    for number, _, _, name in map(layout.get_filter, range(layout.get_nfilters())):
        if not h5py.h5z.filter_avail(number):
            raise InputError(
                f"{node} is compressed by the unknown filter {number} {name.decode()!r}. Set "
                "HDF5_PLUGIN_PATH to a folder that holds it, or rewrite the file with h5repack."
            )
    if dataset.chunks and math.prod(dataset.chunks) * dataset.dtype.itemsize > _MAX_CHUNK_BYTES:
        raise InputError(f"{node} has chunks of over 2 GB. Rewrite the file with h5repack.")
    if not _is_complete(dataset, count_chunks=urls.is_local(node.file)):
        raise InputError(
            f"{node} claims the shape {node.shape}, but not all of that was ever written. "
            "The scan was cut off: copy or take it again."
        )


def _is_complete(dataset: h5py.Dataset, count_chunks: bool) -> bool:
    if dataset.chunks is None:
        return bool(dataset.id.get_storage_size() >= dataset.nbytes)
    counts = -(-np.array(dataset.shape) // dataset.chunks)
    if count_chunks:
        return bool(dataset.id.get_num_chunks() >= counts.prod())
    try:  # Counting walks the whole index, which is hundreds of requests to a bucket.
        dataset.id.read_direct_chunk(tuple((counts - 1) * dataset.chunks))
    except (OSError, RuntimeError):
        return False
    return True


def _virtual_frames(files: Hdf5Files, node: Node, whole: FrameRun, nesting: int) -> Frames:
    """Resolve a virtual dataset to its sources, since HDF5 shows missing files as blank frames."""
    if nesting > _MAX_NESTING:
        raise InputError(f"{node}: virtual datasets refer to each other in a circle.")
    runs: list[FrameRun] = []
    order, offset, by_frames = np.full(whole.stop, -1), 0, not whole.sinograms
    for source in node.object.virtual_sources():
        own = source.file_name == "."
        url = node.file if own else linked_file(node.file, node.path, source.file_name)
        part = files.require(files.root(url), source.dset_name, "scan.datasets.frames")
        stack = stack_of(files, part, nesting + 1)
        targets = _whole_frames(source.vspace, node.shape)
        origins = _whole_frames(source.src_space, part.shape)
        if targets is None or origins is None or part.shape[-2:] != node.shape[-2:]:
            by_frames = False
            continue
        origins = origins[origins < stack.frames.count][: len(targets)]
        order[targets[: len(origins)]] = offset + origins
        runs += stack.frames.runs
        offset += stack.frames.count
    if not by_frames and not urls.is_local(node.file):
        raise InputError(
            f"{node} is a virtual dataset made of parts of frames, which can be read from a disk "
            "only. Copy the scan to one, or rewrite the file with h5repack."
        )
    if by_frames and (order < 0).any():
        raise InputError(
            f"{node}: no file holds frame {order.argmin()} of this virtual dataset. "
            "The scan was cut off: copy or take it again."
        )
    return Frames(runs=tuple(runs)).pick(order) if by_frames else Frames(runs=(whole,))


def _whole_frames(space: h5py.h5s.SpaceID, shape: tuple[int, ...]) -> Indices | None:
    """List the frames that a selection covers; None if it takes parts of frames."""
    frames = np.arange((1, *shape)[-3])
    if space.get_select_type() == h5py.h5s.SEL_ALL:
        return frames
    if space.get_select_type() != h5py.h5s.SEL_HYPERSLABS or not space.is_regular_hyperslab():
        return None
    start, stride, count, block = space.get_regular_hyperslab()
    if (count[-2] * block[-2], count[-1] * block[-1]) != shape[-2:]:
        return None
    if len(start) == 2:
        return frames
    # An unlimited count or block is the largest 64-bit number.
    repeats, length = min(count[0], len(frames)), min(block[0], len(frames))
    period = stride[0] if repeats > 1 else len(frames)
    turn, within = np.divmod(frames - start[0], period)
    return np.flatnonzero((turn >= 0) & (turn < repeats) & (within < length))


def is_list(node: Node) -> bool:
    """Tell whether a dataset is a 1D list of numbers, apart from axes of length 1."""
    size = math.prod(node.shape)
    return bool(node.shape) and size == max(node.shape) and node.object.dtype.kind in "uif"


def list_of(node: Node) -> Float64:
    if not is_list(node) or max(node.shape) > MAX_FRAMES:
        raise InputError(
            f"{node} has the shape {node.shape}, where one number for each of at most "
            f"{MAX_FRAMES:,} frames is expected. Name the right dataset in scan.datasets."
        )
    with input_errors(node.file):
        return np.asarray(node.object[()], np.float64).ravel()


def angles_of(node: Node) -> AngleList:
    unit = units.angle_unit(node.attribute("units", "unit"))
    return AngleList(node.file, node.path, list_of(node), unit)
