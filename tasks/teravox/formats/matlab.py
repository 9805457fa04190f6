"""MATLAB files from before version 7.3, which began to write HDF5."""

import io
import zlib

import h5py
import numpy as np

from teravox import storage
from teravox.errors import InputError

_MAX_BYTES = 2**28


def is_matlab(url: str) -> bool:
    return url.lower().endswith(".mat")


def is_before_hdf5(url: str) -> bool:
    return is_matlab(url) and storage.read(url, 0, min(10, storage.size(url))) == b"MATLAB 5.0"


def as_hdf5(url: str) -> io.BytesIO:
    """Convert the numeric variables in memory, with their axes reversed as version 7.3 has them."""
    from scipy.io import matlab

    too_large = InputError(f"{url} holds over 256 MB. Save it with -v7.3, which is read in parts.")
    if storage.size(url) > _MAX_BYTES:
        raise too_large
    content, converted = io.BytesIO(storage.read(url)), io.BytesIO()
    try:
        sizes = [np.prod(shape, dtype=float) for _, shape, _ in matlab.whosmat(content)]
        variables = matlab.loadmat(content) if 4 * sum(sizes) <= _MAX_BYTES else None
    except (OSError, ValueError, TypeError, IndexError, zlib.error, matlab.MatReadError) as error:
        raise InputError(f"{url}: cut off or damaged ({error}). Copy it again.") from error
    if variables is None:
        raise too_large
    with h5py.File(converted, "w") as file:
        for name, value in variables.items():
            if isinstance(value, np.ndarray) and value.dtype.kind in "uif" and name[0] != "_":
                file[name] = value.T
    return converted
