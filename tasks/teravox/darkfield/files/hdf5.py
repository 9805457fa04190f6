"""A scan in one HDF5 file: `steps`, `reference`, and four vectors for each view."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from teravox import storage
from teravox.darkfield.description import SteppingScan
from teravox.darkfield.poses import NAMES
from teravox.darkfield.sphere import Vectors
from teravox.errors import InputError
from teravox.formats.hdf5 import Hdf5Files, Node, input_errors
from teravox.scans.files.datasets import check_stored
from teravox.scans.files.found import check_size


def describe(url: str) -> SteppingScan:
    if storage.is_folder(url):
        raise InputError(f"{url} is a folder. For TIFF files, give steps, reference and poses.")
    with Hdf5Files() as files, input_errors(url):
        steps, reference = _dataset(files, url, "steps"), _dataset(files, url, "reference")
        if len(steps.shape) != 4:
            raise InputError(
                f"{steps} has the shape {steps.shape}. Write it as (view, step, row, column)."
            )
        views, count, rows, columns = steps.shape
        check_size(str(steps), (views * count, rows, columns), steps.object.dtype)
        if reference.shape not in (steps.shape, steps.shape[1:], (1, *steps.shape[1:])):
            raise InputError(
                f"{url}: the counts disagree: steps has the shape {steps.shape} and reference "
                f"{reference.shape}. Give the reference as {steps.shape[1:]}, or one for each view."
            )
        vectors = [_dataset(files, url, name) for name in NAMES]
        for node in vectors:
            if node.shape != (views, 3):
                raise InputError(
                    f"{url}: the counts disagree: steps has {views} views, but {node.path} has the "
                    f"shape {node.shape}. Give x, y and z for each view, as ({views}, 3)."
                )
        nodes = [steps, reference, *vectors]
        for node in nodes:
            if not node.object.is_virtual:
                check_stored(node)
        return SteppingScan(
            views=views,
            steps=count,
            rows=rows,
            columns=columns,
            pixel_bytes=steps.object.dtype.itemsize,
            has_reference_per_view=reference.shape == steps.shape,
            poses_url=url,
            fingerprint=storage.fingerprint(sorted({url, *(node.file for node in nodes)})),
        )


def read_vectors(source: SteppingScan) -> Vectors:
    with Hdf5Files() as files, input_errors(source.poses_url):
        vectors = [_dataset(files, source.poses_url, name).object[()] for name in NAMES]
    return np.stack(vectors, axis=1, dtype=np.float64)


def read_views(source: SteppingScan, name: str, views: range) -> Iterator[NDArray[Any]]:
    with Hdf5Files() as files, input_errors(source.poses_url):
        dataset = _dataset(files, source.poses_url, name).object
        for view in views:
            yield dataset[view] if dataset.ndim == 4 else dataset[()]


def _dataset(files: Hdf5Files, url: str, name: str) -> Node:
    root = files.root(url)
    spelled = name if name in root.object else {k.lower(): k for k in root.object}.get(name, name)
    node = files.find(root, spelled)
    if node is None or node.is_group:
        raise InputError(
            f"{url}: no dataset /{name}. A dark-field scan needs steps, reference, "
            f"{', '.join(NAMES)}."
        )
    if node.object.dtype.kind not in "uif":
        raise InputError(f"{node} holds {node.object.dtype}. Write it as integers or floats.")
    return node
